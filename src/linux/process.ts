import { closeSync, openSync, readFileSync } from 'node:fs';
import koffi from 'koffi';
import { hasCode } from '../util/errors.js';
import { checked, libc, SystemError } from './libc.js';
import { openSocket, SOCK_DGRAM } from './socket.js';

const LOCK_EX = 2;
const LOCK_NB = 4;
const F_SETFD = 2;
const AF_UNIX = 1;

export interface Lock {
  release(): void;
}

/** Locks an existing file or directory until the process ends, however it ends. Undefined if it is locked. */
export function tryLock(path: string): Lock | undefined {
  const fd = openSync(path, 'r');
  try {
    checked(libc.flock(fd, LOCK_EX | LOCK_NB), `lock ${path}`);
    return { release: () => closeSync(fd) };
  } catch (error) {
    closeSync(fd);
    if (hasCode(error, 'EAGAIN')) return undefined;
    throw error;
  }
}

/** Locks a name within this network namespace, by binding an abstract socket. Unlike a file, it cannot be deleted. */
export function tryLockName(name: string): Lock | undefined {
  const fd = openSocket(AF_UNIX, SOCK_DGRAM, 0);
  const address = Buffer.concat([Buffer.of(AF_UNIX, 0, 0), Buffer.from(name)]);
  try {
    checked(libc.bind(fd, address, address.length), `lock ${name}`);
    return { release: () => closeSync(fd) };
  } catch (error) {
    closeSync(fd);
    if (hasCode(error, 'EADDRINUSE')) return undefined;
    throw error;
  }
}

/** Runs another program in this process, with the same standard streams. */
export function replaceProcess(path: string, args: readonly string[]): never {
  // Node has set close-on-exec on the standard streams.
  for (const fd of [0, 1, 2]) libc.fcntl(fd, F_SETFD, 0);
  libc.execv(path, [path, ...args, null]);
  throw new SystemError(`run ${path}`, koffi.errno());
}

const CAPABILITY_BITS = {
  CAP_NET_BIND_SERVICE: 10n,
  CAP_NET_ADMIN: 12n,
  CAP_NET_RAW: 13n,
  CAP_SYS_ADMIN: 21n,
  CAP_PERFMON: 38n,
  CAP_BPF: 39n,
};
export type Capability = keyof typeof CAPABILITY_BITS;

export function hasCapability(capability: Capability): boolean {
  const effective = /^CapEff:\s*(\w+)$/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? '0';
  return ((BigInt(`0x${effective}`) >> CAPABILITY_BITS[capability]) & 1n) === 1n;
}

/** The capabilities that bierd needs and this process lacks. */
export function missingCapabilities(): Capability[] {
  const forBpf: Capability[] = hasCapability('CAP_SYS_ADMIN') ? [] : ['CAP_BPF', 'CAP_PERFMON'];
  const needed: Capability[] = ['CAP_NET_ADMIN', 'CAP_NET_RAW', ...forBpf];
  return needed.filter((capability) => !hasCapability(capability));
}
