import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { type Address, familyOf } from '../net/address.js';
import { NETWORK_CONTROL } from '../net/ip-packet.js';
import {
  addressFamily,
  bindToInterface,
  openSocket,
  setOption,
  setReceiveBuffer,
  SOCK_DGRAM,
  socketAddress,
} from './socket.js';
import { checked, libc } from './libc.js';

/** Each family's socket options. */
const FAMILIES = {
  4: { level: 0, trafficClass: 1, hops: 2, freeBind: 15 },
  6: { level: 41, trafficClass: 67, hops: 16, freeBind: 78 },
} as const;

/** A socket for a control protocol. Node's own can set neither these options nor a buffer past `rmem_max`. */
export async function openUdp(
  address: Address,
  port: number,
  receiveBufferBytes: number,
  vrf?: number,
): Promise<Socket> {
  const family = familyOf(address);
  const { level, trafficClass, hops, freeBind } = FAMILIES[family];
  const name = socketAddress(address, port);
  const fd = openSocket(addressFamily(address), SOCK_DGRAM, 0);
  try {
    setReceiveBuffer(fd, receiveBufferBytes);
    if (vrf !== undefined) bindToInterface(fd, vrf);
    setOption(fd, level, trafficClass, NETWORK_CONTROL);
    setOption(fd, level, hops, 255);
    // The address may still be tentative.
    setOption(fd, level, freeBind, 1);
    checked(libc.bind(fd, name, name.length), `bind UDP port ${port} of ${address}`);
  } catch (error) {
    libc.close(fd);
    throw error;
  }
  const socket = createSocket(`udp${family}`);
  const listening = once(socket, 'listening');
  socket.bind({ fd });
  await listening;
  return socket;
}
