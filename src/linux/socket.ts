// Constants and helpers for every kind of socket. Kernel structures are written little-endian.
import koffi from 'koffi';
import { type Address, addressBytes, familyOf } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { addressOf, checked, libc, SystemError } from './libc.js';

export const AF_INET = 2;
export const AF_INET6 = 10;
export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;
export const SOCK_RAW = 3;
export const SOL_SOCKET = 1;
export const SO_REUSEADDR = 2;
const SO_BINDTOIFINDEX = 62;
export const IPPROTO_IP = 0;
/** IPv6 sockets accept this option too. */
export const IP_FREEBIND = 15;
export const IPV6_V6ONLY = 26;

const EINTR = 4;
const EAGAIN = 11;
const SOCK_CLOEXEC = 0x80000;
const SO_SNDBUF = 7;
const SO_RCVBUF = 8;
const SO_ATTACH_FILTER = 26;
const SO_SNDBUFFORCE = 32;
const SO_RCVBUFFORCE = 33;
export const MSG_DONTWAIT = 0x40;

export function addressFamily(address: Address): number {
  return familyOf(address) === 4 ? AF_INET : AF_INET6;
}

/** struct sockaddr_in or sockaddr_in6. A link-local address takes its scope from the socket's interface. */
export function socketAddress(address: Address, port: number): Buffer {
  const bytes = Buffer.alloc(28);
  bytes.writeUInt16LE(addressFamily(address), 0);
  bytes.writeUInt16BE(port, 2);
  addressBytes(address).copy(bytes, familyOf(address) === 4 ? 4 : 8);
  return bytes;
}

/** A socket stays in the network namespace that it was opened in. */
export function openSocket(domain: number, type: number, protocol: number): number {
  return checked(libc.socket(domain, type | SOCK_CLOEXEC, protocol), 'open a socket');
}

/** Opens a temporary socket, for requests such as ioctls that work on any socket. */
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

/** Goes past `net.core.rmem_max` or `wmem_max` where the process is allowed to. */
function setBuffer(fd: number, bytes: number, forced: number, plain: number): void {
  try {
    setOption(fd, SOL_SOCKET, forced, bytes);
  } catch (error) {
    if (!hasCode(error, 'EPERM')) throw error;
    setOption(fd, SOL_SOCKET, plain, bytes);
  }
}

export function setReceiveBuffer(fd: number, bytes: number): void {
  setBuffer(fd, bytes, SO_RCVBUFFORCE, SO_RCVBUF);
}

export function setSendBuffer(fd: number, bytes: number): void {
  setBuffer(fd, bytes, SO_SNDBUFFORCE, SO_SNDBUF);
}

/** To an interface or a VRF; 0 undoes that. */
export function bindToInterface(fd: number, ifindex: number): void {
  setOption(fd, SOL_SOCKET, SO_BINDTOIFINDEX, ifindex);
}

/** One instruction of classic BPF, as `tcpdump -dd` prints it. */
export type FilterInstruction = readonly [code: number, ifTrue: number, ifFalse: number, operand: number];

export function attachFilter(fd: number, filter: readonly FilterInstruction[]): void {
  // struct sock_fprog, then the instructions that it points at.
  const program = Buffer.alloc(16 + 8 * filter.length);
  program.writeUInt16LE(filter.length, 0);
  program.writeBigUInt64LE(addressOf(program) + 16n, 8);
  filter.forEach(([code, ifTrue, ifFalse, operand], index) => {
    const offset = 16 + 8 * index;
    program.writeUInt16LE(code, offset);
    program.writeUInt8(ifTrue, offset + 2);
    program.writeUInt8(ifFalse, offset + 3);
    program.writeUInt32LE(operand >>> 0, offset + 4);
  });
  setOption(fd, SOL_SOCKET, SO_ATTACH_FILTER, program.subarray(0, 16));
}

const scratch = Buffer.alloc(1 << 17);

/** One datagram, in a buffer of its own. Undefined if MSG_DONTWAIT found none. `from` gets its address. */
export function receiveDatagram(fd: number, flags: number, from?: Buffer): Buffer | undefined {
  const datagram = receiveTransient(fd, flags, from);
  return datagram && Buffer.from(datagram);
}

/** As `receiveDatagram`, but valid only until the next call of either. */
export function receiveTransient(fd: number, flags: number, from?: Buffer): Buffer | undefined {
  for (;;) {
    const length = from
      ? libc.recvfrom(fd, scratch, scratch.length, flags, from, Uint32Array.of(from.length))
      : libc.recv(fd, scratch, scratch.length, flags);
    if (length >= 0) return scratch.subarray(0, length);
    // Every wake-up ends with EAGAIN, so that case avoids the cost of an Error.
    const errno = koffi.errno();
    if (errno === EAGAIN) return undefined;
    if (errno !== EINTR) throw new SystemError('receive', errno);
  }
}
