// UDP between neighbours on a link. Node's own sockets give neither a datagram's TTL nor its interface.
import { constants } from 'node:os';
import { type Address, addressBytes, addressFromBytes, type Family, familyOf } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { addressOf, checked, libc, loadLibrary } from './libc.js';
import {
  addressFamily,
  bindToInterface,
  IPV6_V6ONLY,
  MSG_DONTWAIT,
  openSocket,
  setOption,
  setReceiveBuffer,
  setSendBuffer,
  SOCK_DGRAM,
  socketAddress,
  SOL_SOCKET,
} from './socket.js';

const bind = loadLibrary(null);
const recvmsg = bind<(fd: number, header: Buffer, flags: number) => number>('long recvmsg(int, void *, int)');
const sendmsg = bind<(fd: number, header: Buffer, flags: number) => number>('long sendmsg(int, void *, int)');

const SO_PRIORITY = 12;
const NETWORK_CONTROL = { trafficClass: 0xc0, priority: 7 };

/** Socket options, and the types of the control messages that they bring. */
const IP = {
  4: {
    level: 0,
    tos: 1,
    ttl: 2,
    wantTtl: 12,
    gotTtl: 2,
    wantInfo: 8,
    gotInfo: 8,
    errors: 11,
  },
  6: {
    level: 41,
    tos: 67,
    ttl: 16,
    wantTtl: 51,
    gotTtl: 52,
    wantInfo: 49,
    gotInfo: 50,
    errors: 25,
  },
} as const;
/** Of the address in sockaddr_in and sockaddr_in6, and of the ifindex and source in in_pktinfo and in6_pktinfo. */
const OFFSETS = {
  4: { address: [4, 8], ifindex: 0, source: 4, infoBytes: 12 },
  6: { address: [8, 24], ifindex: 16, source: 0, infoBytes: 20 },
} as const;

function openBound(address: Address, port: number, prepare: (fd: number) => void): number {
  const fd = openSocket(addressFamily(address), SOCK_DGRAM, 0);
  try {
    prepare(fd);
    const bytes = socketAddress(address, port);
    checked(libc.bind(fd, bytes, bytes.length), `bind to UDP port ${port}`);
    return fd;
  } catch (error) {
    libc.close(fd);
    throw error;
  }
}

/** Listens on every interface. Read the socket with `receiveUdp`. */
export function listenUdp(family: Family, port: number, bufferBytes: number): number {
  const { level, wantTtl, wantInfo } = IP[family];
  return openBound(family === 4 ? '0.0.0.0' : '::', port, (fd) => {
    if (family === 6) setOption(fd, level, IPV6_V6ONLY, 1);
    for (const option of [wantTtl, wantInfo]) setOption(fd, level, option, 1);
    setReceiveBuffer(fd, bufferBytes);
  });
}

/** Sends through one interface, marked as network control. */
export function openUdpSender(ifindex: number, address: Address, port: number, ttl: number): number {
  const options = IP[familyOf(address)];
  return openBound(address, port, (fd) => {
    bindToInterface(fd, ifindex);
    setOption(fd, options.level, options.ttl, ttl);
    setOption(fd, options.level, options.tos, NETWORK_CONTROL.trafficClass);
    setOption(fd, SOL_SOCKET, SO_PRIORITY, NETWORK_CONTROL.priority);
    // Nothing reads this socket.
    setReceiveBuffer(fd, 0);
  });
}

/** Never blocks. Throws a SystemError if the datagram was not taken. */
export function sendUdp(fd: number, payload: Buffer, address: Address, port: number): void {
  const to = socketAddress(address, port);
  checked(libc.sendto(fd, payload, payload.length, MSG_DONTWAIT, to, to.length), 'send a datagram');
}

export interface UdpDatagram {
  readonly ifindex: number;
  readonly source: Address;
  readonly ttl: number;
  /** Truncated to 1,500 bytes. */
  readonly payload: Buffer;
}

const CMSG_HEADER = 16;
const CONTROL_LENGTH_AT = 40;
const MSG_ERRQUEUE = 0x2000;
const ERROR_TYPE_AT = 5;
const name = Buffer.alloc(28);
const data = Buffer.alloc(1500);
const control = Buffer.alloc(256);
const vector = Buffer.alloc(16);
const header = Buffer.alloc(56);

/** struct msghdr and its struct iovec, which point at the buffers above. */
function prepareHeader(payload: Buffer = data, controlLength = control.length): Buffer {
  const fill = (buffer: Buffer, ...values: (bigint | number)[]): void =>
    values.forEach((value, index) => buffer.writeBigUInt64LE(BigInt(value), 8 * index));
  fill(vector, addressOf(payload), payload.length);
  fill(header, addressOf(name), name.length, addressOf(vector), 1, addressOf(control), controlLength, 0);
  return header;
}

/** The offsets of the control messages that the last call brought. */
function* controlMessages(): Generator<number> {
  for (let at = 0; at < header.readUInt32LE(CONTROL_LENGTH_AT); at += (control.readUInt32LE(at) + 7) & ~7)
    yield at;
}

/** Undefined if no datagram is queued. */
export function receiveUdp(fd: number, family: Family): UdpDatagram | undefined {
  let length: number;
  try {
    length = checked(recvmsg(fd, prepareHeader(), MSG_DONTWAIT), 'receive a datagram');
  } catch (error) {
    if (hasCode(error, 'EAGAIN')) return undefined;
    throw error;
  }
  let [ttl, ifindex] = [0, 0];
  for (const at of controlMessages()) {
    const type = control.readInt32LE(at + 12);
    if (type === IP[family].gotTtl) ttl = control.readInt32LE(at + CMSG_HEADER);
    if (type === IP[family].gotInfo)
      ifindex = control.readInt32LE(at + CMSG_HEADER + OFFSETS[family].ifindex);
  }
  const source = addressFromBytes(name.subarray(...OFFSETS[family].address));
  return { ifindex, source, ttl, payload: Buffer.from(data.subarray(0, length)) };
}

/** Sends with TTL 1 through one interface. Read the resulting errors with `receiveIcmpError`. */
export function openUdpProber(ifindex: number, family: Family): number {
  const { level, ttl, errors } = IP[family];
  return openBound(family === 4 ? '0.0.0.0' : '::', 0, (fd) => {
    bindToInterface(fd, ifindex);
    for (const option of [ttl, errors]) setOption(fd, level, option, 1);
  });
}

/** The ICMP or ICMPv6 type and code of the error that a prober's datagram caused. Undefined if no error is queued. */
export function receiveIcmpError(fd: number): { type: number; code: number } | undefined {
  // The only control message is a struct sock_extended_err.
  const hasError = recvmsg(fd, prepareHeader(), MSG_DONTWAIT | MSG_ERRQUEUE) >= 0;
  const at = CMSG_HEADER + ERROR_TYPE_AT;
  return hasError ? { type: control.readUInt8(at), code: control.readUInt8(at + 1) } : undefined;
}

/**
 * As `listenUdp`, for a socket that also sends, with TTL 255. It queues ICMP errors, which `receiveRefusal` must read.
 * Datagrams that wait for ARP or ND take up the send buffer.
 */
export function openUdpEndpoint(family: Family, port: number, bufferBytes: number): number {
  const { level, ttl, tos, errors } = IP[family];
  const fd = listenUdp(family, port, bufferBytes);
  setOption(fd, level, ttl, 255);
  setOption(fd, level, tos, NETWORK_CONTROL.trafficClass);
  setOption(fd, level, errors, 1);
  setOption(fd, SOL_SOCKET, SO_PRIORITY, NETWORK_CONTROL.priority);
  setSendBuffer(fd, bufferBytes);
  return fd;
}

/** From an address, or through an interface. Never blocks. Returns whether the datagram was taken. */
export function sendUdpFrom(
  fd: number,
  payload: Buffer,
  to: { readonly address: Address; readonly port: number },
  from: { readonly source?: Address; readonly ifindex?: number },
): boolean {
  const family = familyOf(to.address);
  const { ifindex, source, infoBytes } = OFFSETS[family];
  socketAddress(to.address, to.port).copy(name);
  control.fill(0).writeUInt32LE(CMSG_HEADER + infoBytes);
  control.writeInt32LE(IP[family].level, 8);
  control.writeInt32LE(IP[family].gotInfo, 12);
  control.writeInt32LE(from.ifindex ?? 0, CMSG_HEADER + ifindex);
  if (from.source) addressBytes(from.source).copy(control, CMSG_HEADER + source);
  const send = (): boolean => sendmsg(fd, prepareHeader(payload, CMSG_HEADER + infoBytes), MSG_DONTWAIT) >= 0;
  // The first call after an ICMP error only reports that.
  return send() || send();
}

/** Takes one ICMP error from the queue, if there is one. `refusedBy` is set for Port Unreachable. */
export function receiveRefusal(fd: number, family: Family): { refusedBy?: Address } | undefined {
  if (recvmsg(fd, prepareHeader(), MSG_DONTWAIT | MSG_ERRQUEUE) < 0) return undefined;
  for (const at of controlMessages()) {
    const isRefusal = control.readUInt32LE(at + CMSG_HEADER) === constants.errno.ECONNREFUSED;
    if (control.readInt32LE(at + 12) === IP[family].errors && isRefusal)
      return { refusedBy: addressFromBytes(name.subarray(...OFFSETS[family].address)) };
  }
  return {};
}
