import { type Address, familyOf } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { checked, libc } from './libc.js';
import { socketAddress } from './link-udp.js';
import { AF_INET, AF_INET6, openSocket, setOption, SOCK_DGRAM, SOL_SOCKET } from './socket.js';

const SOCK_STREAM = 1;
const SO_REUSEADDR = 2;
const IPPROTO_IP = 0;
/** Sockets of both families take it. */
const IP_FREEBIND = 15;

/** Whether no other socket stands in the way of binding. The address need not exist yet. */
export function isPortFree(protocol: 'tcp' | 'udp', address: Address, port: number): boolean {
  const fd = openSocket(
    familyOf(address) === 4 ? AF_INET : AF_INET6,
    protocol === 'tcp' ? SOCK_STREAM : SOCK_DGRAM,
    0,
  );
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
