// What every kind of socket here shares. Kernel structures are written little-endian.
import koffi from 'koffi';
import { hasCode } from '../util/errors.js';
import { checked, libc, SystemError } from './libc.js';

export const AF_INET = 2;
export const AF_INET6 = 10;
export const SOCK_DGRAM = 2;
export const SOCK_RAW = 3;
export const SOL_SOCKET = 1;

const EINTR = 4;
const EAGAIN = 11;
const SOCK_CLOEXEC = 0x80000;
const SO_RCVBUF = 8;
const SO_RCVBUFFORCE = 33;
export const MSG_DONTWAIT = 0x40;

/** A socket stays in the network namespace that it was opened in. */
export function openSocket(domain: number, type: number, protocol: number): number {
  return checked(libc.socket(domain, type | SOCK_CLOEXEC, protocol), 'open a socket');
}

/** Lends a socket, for the requests that any socket can carry. */
export function withSocket(use: (fd: number) => void): void {
  const fd = openSocket(AF_INET, SOCK_DGRAM, 0);
  try {
    use(fd);
  } finally {
    libc.close(fd);
  }
}

export function setOption(fd: number, level: number, name: number, value: Buffer | number): void {
  const bytes = typeof value === 'number' ? Buffer.from(Int32Array.of(value).buffer) : value;
  checked(libc.setsockopt(fd, level, name, bytes, bytes.length), `set socket option ${level}/${name}`);
}

/** Goes past `net.core.rmem_max` where the process is allowed to. */
export function setReceiveBuffer(fd: number, bytes: number): void {
  try {
    setOption(fd, SOL_SOCKET, SO_RCVBUFFORCE, bytes);
  } catch (error) {
    if (!hasCode(error, 'EPERM')) throw error;
    setOption(fd, SOL_SOCKET, SO_RCVBUF, bytes);
  }
}

const scratch = Buffer.alloc(1 << 17);

/** One datagram, in a buffer of its own. Undefined if MSG_DONTWAIT found none. */
export function receiveDatagram(fd: number, flags: number): Buffer | undefined {
  for (;;) {
    const length = libc.recv(fd, scratch, scratch.length, flags);
    if (length >= 0) return Buffer.from(scratch.subarray(0, length));
    // Every wake-up ends with EAGAIN, so that must not cost an Error.
    const errno = koffi.errno();
    if (errno === EAGAIN) return undefined;
    if (errno !== EINTR) throw new SystemError('receive', errno);
  }
}
