import koffi from 'koffi';
import { checked, libc } from '../../../src/linux/libc.js';
import { AF_INET, AF_INET6, openSocket, SOCK_RAW } from '../../../src/linux/socket.js';
import { addressBytes, familyOf } from '../../../src/net/address.js';

const sendto = koffi.load('libc.so.6').func('long sendto(int, void *, size_t, int, void *, int)');

/** One packet of any IP protocol, which the kernel routes and fragments. Call it through `lab.inside`. */
export function sendIp(destination, protocol, payload) {
  const [domain, offset] = familyOf(destination) === 4 ? [AF_INET, 4] : [AF_INET6, 8];
  const address = Buffer.alloc(28); // struct sockaddr_in or sockaddr_in6
  address.writeUInt16LE(domain);
  addressBytes(destination).copy(address, offset);
  const fd = openSocket(domain, SOCK_RAW, protocol);
  try {
    checked(sendto(fd, payload, payload.length, 0, address, address.length), `send to ${destination}`);
  } finally {
    libc.close(fd);
  }
}
