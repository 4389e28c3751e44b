// TCP sockets with the options that Node cannot set. Node then takes over their descriptors.
import { type Address, familyOf } from '../net/address.js';
import { NETWORK_CONTROL } from '../net/ip-packet.js';
import { checked, libc, loadLibrary } from './libc.js';
import {
  addressFamily,
  AF_INET6,
  IP_FREEBIND,
  IPPROTO_IP,
  IPV6_V6ONLY,
  openSocket,
  setOption,
  bindToInterface,
  SO_REUSEADDR,
  SOCK_STREAM,
  socketAddress,
  SOL_SOCKET,
} from './socket.js';

const listen = loadLibrary(null)<(fd: number, backlog: number) => number>('int listen(int, int)');

const SO_REUSEPORT = 15;
const IP_TOS = 1;
const IPPROTO_TCP = 6;
const TCP_MD5SIG = 14;
const TCP_MD5SIG_EXT = 32;
const TCP_MD5SIG_FLAG_PREFIX = 1;
const IPPROTO_IPV6 = 41;
const IPV6_TCLASS = 67;

function openTcp(domain: number, prepare: (fd: number) => void): number {
  const fd = openSocket(domain, SOCK_STREAM, 0);
  try {
    setOption(fd, IPPROTO_IP, IP_TOS, NETWORK_CONTROL);
    if (domain === AF_INET6) setOption(fd, IPPROTO_IPV6, IPV6_TCLASS, NETWORK_CONTROL);
    prepare(fd);
    return fd;
  } catch (error) {
    libc.close(fd);
    throw error;
  }
}

/** RFC 2385. An empty password removes the key. Without a length, the key is that of one address. */
function setKey(fd: number, peer: Address, password: string, length?: number): void {
  const request = Buffer.alloc(216); // struct tcp_md5sig
  socketAddress(peer, 0).copy(request);
  if (length !== undefined) request.set([TCP_MD5SIG_FLAG_PREFIX, length], 128);
  request.writeUInt16LE(request.write(password, 136), 130);
  setOption(fd, IPPROTO_TCP, length === undefined ? TCP_MD5SIG : TCP_MD5SIG_EXT, request);
}

function asIpv6(address: Address): Address {
  return familyOf(address) === 4 ? `::ffff:${address}` : address;
}

/** A socket that is ready to connect to `peer`, which is on the interface `ifindex` if it is link-local. */
export function openTcpClient(peer: Address, password: string | undefined, ifindex?: number): number {
  return openTcp(addressFamily(peer), (fd) => {
    if (ifindex !== undefined) bindToInterface(fd, ifindex);
    if (password !== undefined) setKey(fd, peer, password);
  });
}

function bindServer(fd: number, address: Address, port: number): void {
  setOption(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  setOption(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  setOption(fd, IPPROTO_IP, IP_FREEBIND, 1);
  const name = socketAddress(asIpv6(address), port);
  checked(libc.bind(fd, name, name.length), `bind to TCP port ${port}`);
}

/** A bound socket that does not listen yet. `::` takes both families. The address need not exist yet. */
export function openTcpServer(address: Address, port: number): number {
  return openTcp(AF_INET6, (fd) => bindServer(fd, address, port));
}

/**
 * A socket that listens on one link-local address, and takes those calls from `wildcard`, which has the same port.
 * The two share the port only for this moment, or other programs could join them. `prepare` runs before any call.
 */
export function openLinkServer(
  wildcard: number,
  { address, ifindex, port }: { address: Address; ifindex: number; port: number },
  prepare: (fd: number) => void,
): number {
  return openTcp(AF_INET6, (fd) => {
    const share = (isOn: number): void =>
      [fd, wildcard].forEach((each) => setOption(each, SOL_SOCKET, SO_REUSEPORT, isOn));
    bindToInterface(fd, ifindex);
    prepare(fd);
    try {
      share(1);
      bindServer(fd, address, port);
      checked(listen(fd, 1), `listen on TCP port ${port}`);
    } finally {
      share(0);
    }
  });
}

/** Sets or removes the password that a server requires of one peer, or with `length` of an IPv6 prefix. */
export function setServerPassword(
  fd: number,
  peer: Address,
  password: string | undefined,
  length?: number,
): void {
  setKey(fd, asIpv6(peer), password ?? '', length);
}
