// TCP sockets with the options that Node cannot set. Node then takes over their descriptors.
import { type Address, familyOf } from '../net/address.js';
import { NETWORK_CONTROL } from '../net/ip-packet.js';
import { checked, libc } from './libc.js';
import {
  addressFamily,
  AF_INET6,
  IPPROTO_IP,
  IPV6_V6ONLY,
  openSocket,
  setOption,
  SO_REUSEADDR,
  SOCK_STREAM,
  socketAddress,
  SOL_SOCKET,
} from './socket.js';

const IP_TOS = 1;
const IPPROTO_TCP = 6;
const TCP_MD5SIG = 14;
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

/** RFC 2385. An empty password removes the key. */
function setKey(fd: number, peer: Address, password: string): void {
  const request = Buffer.alloc(216); // struct tcp_md5sig
  socketAddress(peer, 0).copy(request);
  request.writeUInt16LE(request.write(password, 136), 130);
  setOption(fd, IPPROTO_TCP, TCP_MD5SIG, request);
}

/** A socket that is ready to connect to `peer`. */
export function openTcpClient(peer: Address, password: string | undefined): number {
  return openTcp(addressFamily(peer), (fd) => {
    if (password !== undefined) setKey(fd, peer, password);
  });
}

/** A socket that is bound to the port on every address of both families, and does not listen yet. */
export function openTcpServer(port: number): number {
  return openTcp(AF_INET6, (fd) => {
    setOption(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    setOption(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
    const address = socketAddress('::', port);
    checked(libc.bind(fd, address, address.length), `bind to TCP port ${port}`);
  });
}

/** Sets or removes the password that a server requires of one peer. */
export function setServerPassword(fd: number, peer: Address, password: string | undefined): void {
  setKey(fd, familyOf(peer) === 4 ? `::ffff:${peer}` : peer, password ?? '');
}
