// A network namespace belongs to a thread. Sockets, child processes and synchronous file access follow the
// calling thread; Node's asynchronous file access runs on others and does not.
import { closeSync, existsSync, openSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { checked, libc } from './libc.js';
import { SOL_SOCKET, withSocket } from './socket.js';

const CLONE_NEWNET = 0x40000000;
const SO_NETNS_COOKIE = 71;
const NAMED = '/run/netns';
const CURRENT = '/proc/thread-self/ns/net';

/** Runs a synchronous action in the network namespace at a path such as `/run/netns/NAME`. */
export function inNamespace<T>(path: string, action: () => T): T {
  const home = openSync(CURRENT, 'r');
  try {
    const target = openSync(path, 'r');
    try {
      checked(libc.setns(target, CLONE_NEWNET), `enter ${path}`);
    } finally {
      closeSync(target);
    }
    try {
      return action();
    } finally {
      checked(libc.setns(home, CLONE_NEWNET), `leave ${path}`);
    }
  } finally {
    closeSync(home);
  }
}

/** Moves this thread permanently into an empty network namespace, which is destroyed when the process ends. */
export function enterNewNamespace(): void {
  checked(libc.unshare(CLONE_NEWNET), 'make a network namespace');
}

export interface NamespaceIdentity {
  readonly boot: string;
  /** Locates the namespace, but is reused once the namespace is gone. */
  readonly inode: number;
  /** Unique within one boot. */
  readonly cookie: string;
}

export function namespaceIdentity(): NamespaceIdentity {
  const cookie = Buffer.alloc(8);
  withSocket((fd) => {
    const length = Uint32Array.of(cookie.length);
    checked(libc.getsockopt(fd, SOL_SOCKET, SO_NETNS_COOKIE, cookie, length), 'identify the namespace');
  });
  return {
    boot: readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim(),
    inode: statSync(CURRENT).ino,
    cookie: cookie.toString('hex'),
  };
}

function inodeAt(path: string): number | undefined {
  try {
    return statSync(path).ino;
  } catch {
    return undefined; // The process has ended, or access is denied.
  }
}

/** One path for each network namespace that has a name or a process. */
export function namespacePaths(): string[] {
  const named = existsSync(NAMED) ? readdirSync(NAMED).map((name) => `${NAMED}/${name}`) : [];
  const processes = readdirSync('/proc').flatMap((name) =>
    /^\d+$/.test(name) ? `/proc/${name}/ns/net` : [],
  );
  // Reversed, so that the map keeps the paths that are likeliest to last: names first, then the oldest processes.
  const byInode = new Map([...named, ...processes].reverse().map((path) => [inodeAt(path), path]));
  byInode.delete(undefined);
  return [...byInode.values()];
}

/** A path to the namespace, if it still has a name or a process. */
export function findNamespace(identity: NamespaceIdentity): string | undefined {
  const path = namespacePaths().find((each) => inodeAt(each) === identity.inode);
  return path && isDeepStrictEqual(inNamespace(path, namespaceIdentity), identity) ? path : undefined;
}
