// Which process has a socket, from /proc. Sockets are known by their inodes.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';

/** The usual holders of the ports that bierd needs. */
export const ROUTING_DAEMONS = ['bgpd', 'bfdd', 'bird', 'gobgpd', 'bierd'];

export interface SocketId {
  readonly inode: number;
  readonly uid: number;
}

/** A process may end at any time, and another user's descriptors are hidden. */
function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

const textOf = (path: string): string => attempt(() => readFileSync(path, 'utf8')) ?? '';

/** The inodes of a process's sockets. Undefined if its descriptors are hidden. */
export function socketsOf(pid: number | 'self'): Set<number> | undefined {
  const links = attempt(() => readdirSync(`/proc/${pid}/fd`))?.flatMap(
    (fd) => attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? [],
  );
  if (!links?.length) return undefined;
  return new Set(links.flatMap((link) => /^socket:\[(\d+)]$/.exec(link)?.[1] ?? []).map(Number));
}

function nameOf(pid: number): string {
  const isBierd = textOf(`/proc/${pid}/cmdline`)
    .split('\0')
    .some((word, index) => index < 3 && /^bierd(\.js)?$/.test(basename(word)));
  return isBierd ? 'bierd' : textOf(`/proc/${pid}/comm`).trim();
}

/** A process is in the socket's network namespace if its /proc/PID/net, which anyone may read, lists the socket. */
function sharesNamespace(pid: number, table: string, inode: number): boolean {
  return new RegExp(`\\s${inode}\\s`).test(textOf(`/proc/${pid}/net/${table}`));
}

function userName(uid: number): string {
  return new RegExp(`^([^:\\n]+):[^:\\n]*:${uid}:`, 'm').exec(textOf('/etc/passwd'))?.[1] ?? String(uid);
}

/**
 * Names a socket's owner, as `isisd (pid 7)`. If descriptors are hidden, it guesses a process in the namespace that
 * has one of the `usual` names. `table` is the file in /proc/net that lists the socket.
 */
export function describeOwner({ inode, uid }: SocketId, table: string, usual: readonly string[]): string {
  let suspect: number | undefined;
  for (const pid of readdirSync('/proc').map(Number).filter(Number.isInteger)) {
    const sockets = socketsOf(pid);
    if (sockets?.has(inode)) return `${nameOf(pid)} (pid ${pid})`;
    if (!sockets && usual.includes(nameOf(pid)) && sharesNamespace(pid, table, inode)) suspect ??= pid;
  }
  if (suspect !== undefined) return `${nameOf(suspect)} (probably pid ${suspect})`;
  return `a process of user ${userName(uid)}`;
}

export interface PortHolder extends SocketId {
  readonly table: string;
}

const TCP_LISTEN = '0A';

/** The sockets of either family that are bound to a port, on any address. For TCP, only listeners. */
export function holdersOf(protocol: 'tcp' | 'udp', port: number): PortHolder[] {
  return [protocol, `${protocol}6`].flatMap((table) =>
    textOf(`/proc/thread-self/net/${table}`)
      .split('\n')
      .flatMap((row) => {
        const [, local = '', , state, , , , uid, , inode] = row.trim().split(/\s+/);
        if (parseInt(local.split(':')[1] ?? '', 16) !== port) return [];
        return protocol === 'udp' || state === TCP_LISTEN
          ? { table, uid: Number(uid), inode: Number(inode) }
          : [];
      }),
  );
}
