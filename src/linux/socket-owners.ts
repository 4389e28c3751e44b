// Which process has a socket, from /proc. Sockets are known by their inodes.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';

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

/** Undefined if they cannot be seen. */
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

/** Anyone may read a process's tables of sockets, and one that lists this socket is of its namespace. */
function isBeside(pid: number, table: string, inode: number): boolean {
  return new RegExp(`\\s${inode}\\s`).test(textOf(`/proc/${pid}/net/${table}`));
}

function userName(uid: number): string {
  return new RegExp(`^([^:\\n]+):[^:\\n]*:${uid}:`, 'm').exec(textOf('/etc/passwd'))?.[1] ?? String(uid);
}

/**
 * As `isisd (pid 7)`. Where its descriptors are hidden, a process of the namespace that has one of the `usual`
 * names is taken for it. `table` is the file in /proc/net that lists the socket.
 */
export function describeOwner({ inode, uid }: SocketId, table: string, usual: readonly string[]): string {
  let suspect: number | undefined;
  for (const pid of readdirSync('/proc').map(Number).filter(Number.isInteger)) {
    const sockets = socketsOf(pid);
    if (sockets?.has(inode)) return `${nameOf(pid)} (pid ${pid})`;
    if (!sockets && usual.includes(nameOf(pid)) && isBeside(pid, table, inode)) suspect ??= pid;
  }
  if (suspect !== undefined) return `${nameOf(suspect)} (probably pid ${suspect})`;
  return `a process of user ${userName(uid)}`;
}

export interface PortHolder extends SocketId {
  readonly table: string;
}

const TCP_LISTEN = '0A';

/** The sockets of either family that are bound to a port, on any address. Of TCP's, those that listen. */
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
