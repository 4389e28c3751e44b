import type { Address } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { checked, libc } from './libc.js';
import {
  addressFamily,
  IP_FREEBIND,
  IPPROTO_IP,
  openSocket,
  setOption,
  SO_REUSEADDR,
  SOCK_DGRAM,
  SOCK_STREAM,
  socketAddress,
  SOL_SOCKET,
} from './socket.js';

/** Whether a bind would not conflict with another socket. The address need not exist yet. */
export function isPortFree(protocol: 'tcp' | 'udp', address: Address, port: number): boolean {
  const fd = openSocket(addressFamily(address), protocol === 'tcp' ? SOCK_STREAM : SOCK_DGRAM, 0);
  try {
    setOption(fd, IPPROTO_IP, IP_FREEBIND, 1);
    if (protocol === 'tcp') setOption(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    const name = socketAddress(address, port);
    checked(libc.bind(fd, name, name.length), `bind to port ${port}`);
    return true;
  } catch (error) {
    return !hasCode(error, 'EADDRINUSE');
  } finally {
    libc.close(fd);
  }
}
