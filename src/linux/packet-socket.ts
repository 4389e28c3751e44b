import { close } from 'node:fs';
import { type Mac, macBytes } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { SLICE_MS } from '../util/slices.js';
import { checked, libc } from './libc.js';
import {
  attachFilter,
  type FilterInstruction,
  MSG_DONTWAIT,
  openSocket,
  receiveDatagram,
  setOption,
  setReceiveBuffer,
  SOCK_RAW,
} from './socket.js';
import { type Watcher, watchReadable } from './watcher.js';

export const ETH_P_ALL = 0x0003;
/** Frames with a length in place of the EtherType, and an LLC header. */
export const ETH_P_802_2 = 0x0004;

const AF_PACKET = 17;
const SOL_PACKET = 263;
const PACKET_ADD_MEMBERSHIP = 1;
const PACKET_IGNORE_OUTGOING = 23;
const PACKET_MR_MULTICAST = 0;
const PACKET_MR_ALLMULTI = 2;

/** A flood on one socket must leave time for timers and the other sockets. */
const FRAMES_PER_TURN = 64;

export type { FilterInstruction };

export interface PacketSocketOptions {
  /** What to receive: every frame by default, and none with 0. */
  readonly etherType?: number;
  readonly filter?: readonly FilterInstruction[];
  /** Opens the interface's multicast filter for as long as the socket lives. */
  readonly multicast?: readonly Mac[] | 'all';
  readonly receiveBufferBytes?: number;
  /** Also receives what this machine sends. */
  readonly outgoing?: boolean;
}

const IFINDEX_OFFSET = 4;

/** struct sockaddr_ll */
function linkAddress(ifindex: number, etherType: number): Buffer {
  const address = Buffer.alloc(20);
  address.writeUInt16LE(AF_PACKET, 0);
  address.writeUInt16BE(etherType, 2);
  address.writeInt32LE(ifindex, IFINDEX_OFFSET);
  return address;
}

/** Sends and receives whole Ethernet frames on one interface, or with the ifindex 0 on all. Nothing blocks. */
export class PacketSocket {
  private fd = openSocket(AF_PACKET, SOCK_RAW, 0);
  private watcher: Watcher | undefined;

  constructor(
    readonly ifindex: number,
    options: PacketSocketOptions = {},
  ) {
    try {
      if (options.filter) attachFilter(this.fd, options.filter);
      if (options.receiveBufferBytes) setReceiveBuffer(this.fd, options.receiveBufferBytes);
      if (!options.outgoing) setOption(this.fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
      if (options.multicast === 'all') this.join(PACKET_MR_ALLMULTI, Buffer.alloc(0));
      else for (const mac of options.multicast ?? []) this.join(PACKET_MR_MULTICAST, macBytes(mac));
      // Binding comes last: nothing is received before it, so no frame bypasses the filter.
      this.bind(options.etherType ?? ETH_P_ALL);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Throws a SystemError if the link is down, its queue is full, or the frame exceeds its MTU. */
  send(frame: Buffer, ifindex?: number): void {
    // With the EtherType 0 the kernel reads it from the frame.
    const to = ifindex === undefined ? undefined : linkAddress(ifindex, 0);
    const result = to
      ? libc.sendto(this.fd, frame, frame.length, MSG_DONTWAIT, to, to.length)
      : libc.send(this.fd, frame, frame.length, MSG_DONTWAIT);
    checked(result, 'send a frame');
  }

  setFilter(filter: readonly FilterInstruction[]): void {
    attachFilter(this.fd, filter);
  }

  receive(from?: Buffer): Buffer | undefined {
    try {
      return receiveDatagram(this.fd, MSG_DONTWAIT, from);
    } catch (error) {
      // Reported once each time that the interface goes down. The socket works again when it is up.
      if (hasCode(error, 'ENETDOWN')) return this.receive(from);
      throw error;
    }
  }

  /** Replaces the listener; undefined stops listening. */
  listen(onFrame: ((frame: Buffer, ifindex: number) => void) | undefined): void {
    this.watcher?.close();
    this.watcher = undefined;
    if (!onFrame) return;
    const from = this.ifindex === 0 ? linkAddress(0, 0) : undefined;
    const watcher = watchReadable(this.fd, () => {
      const end = performance.now() + SLICE_MS;
      for (let count = 0; count < FRAMES_PER_TURN && this.watcher === watcher; count++) {
        const frame = this.receive(from);
        if (!frame) return;
        onFrame(frame, from?.readInt32LE(IFINDEX_OFFSET) ?? this.ifindex);
        if (performance.now() >= end) return;
      }
    });
    this.watcher = watcher;
  }

  /** The kernel takes tens of milliseconds to release a packet socket, so that is left to another thread. */
  close(): void {
    this.listen(undefined);
    if (this.fd >= 0) close(this.fd, () => undefined);
    this.fd = -1;
  }

  private bind(etherType: number): void {
    const address = linkAddress(this.ifindex, etherType);
    checked(libc.bind(this.fd, address, address.length), `bind to interface ${this.ifindex}`);
  }

  private join(type: number, mac: Buffer): void {
    const request = Buffer.alloc(16); // struct packet_mreq
    request.writeInt32LE(this.ifindex, 0);
    request.writeUInt16LE(type, 4);
    request.writeUInt16LE(mac.length, 6);
    mac.copy(request, 8);
    setOption(this.fd, SOL_PACKET, PACKET_ADD_MEMBERSHIP, request);
  }
}
