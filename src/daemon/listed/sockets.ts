// The sockets of the protocol among listed routers: one for UDP, and one for frames on each core port.
import type { BierConfig } from '../../config/types.js';
import { vrfOfAddress } from '../../linux/interface-monitor.js';
import { libc } from '../../linux/libc.js';
import { openUdpEndpoint, receiveRefusal, receiveUdp, sendUdpFrom } from '../../linux/link-udp.js';
import { bindToInterface, type FilterInstruction } from '../../linux/socket.js';
import { type Watcher, watchReadable } from '../../linux/watcher.js';
import { type Address, type Family, familyOf, type Mac, macBytes, macFromBytes } from '../../net/address.js';
import { ByteWriter, MalformedError } from '../../net/bytes.js';
import type { Arrival } from '../../underlay/listed/listed.js';
import {
  decodeMessage,
  encodeMessage,
  MAGIC,
  type Message,
  PROBE_ETHER_TYPE,
} from '../../underlay/listed/messages.js';
import { hasCode, messageOf, OperatorError } from '../../util/errors.js';
import type { Uses } from '../context/context.js';
import type { OpenLink } from '../kernel/link.js';

const BUFFER_BYTES = 4 << 20;
const DATAGRAMS_PER_TURN = 128;
const ETHERNET_HEADER = 14;
/** Only a neighbour's datagram still has this TTL (RFC 5082 §3). */
const ON_LINK_TTL = 255;
const HAS_MAGIC: readonly FilterInstruction[] = [
  [0x20, 0, 0, ETHERNET_HEADER], // ld [14]
  [0x15, 0, 1, MAGIC], // jeq #MAGIC, accept, drop
  [0x06, 0, 0, -1],
  [0x06, 0, 0, 0],
];

export interface SocketsListener {
  receive(message: Message, arrival: Arrival): void;
  /** A datagram to this address has brought Port Unreachable. */
  refused(address: Address): void;
  count(counter: 'malformed' | 'send-failed'): void;
}

export class ListedSockets {
  private udp: { fd: number; family: Family; port: number; vrf: number; watcher: Watcher } | undefined;
  private prefix: Address = '::';
  private readonly links = new Map<string, OpenLink>();

  constructor(
    private readonly context: Uses<'interfaces' | 'guarded'>,
    private readonly listener: SocketsListener,
  ) {}

  /** If this throws, nothing has changed. `beforeChange` is called while the old address and port still work. */
  configure({ prefix, hello: { port }, interfaces }: BierConfig, beforeChange: () => void): void {
    const family = familyOf(prefix);
    const fd = this.udp?.family === family && this.udp.port === port ? undefined : this.open(family, port);
    if (this.udp && (fd !== undefined || prefix !== this.prefix)) beforeChange();
    this.prefix = prefix;
    if (fd !== undefined) {
      this.closeUdp();
      const read = this.context.guarded(() => this.read(fd, family));
      this.udp = { fd, family, port, vrf: 0, watcher: watchReadable(fd, read) };
    }
    this.followVrf();
    for (const [name, link] of this.links)
      if (!interfaces.includes(name) && this.links.delete(name)) link.close();
    for (const name of interfaces) if (!this.links.has(name)) this.openLink(name);
  }

  /** The UDP socket belongs in the VRF that has the prefix. */
  followVrf(): void {
    const vrf = vrfOfAddress(this.context.interfaces.all(), this.prefix) ?? 0;
    if (!this.udp || vrf === this.udp.vrf) return;
    bindToInterface(this.udp.fd, vrf);
    this.udp.vrf = vrf;
  }

  sendTo(address: Address, message: Message): void {
    this.send(address, message, { source: this.prefix });
  }

  sendOnLink(port: string, address: Address, message: Message): void {
    const ifindex = this.context.interfaces.get(port)?.ifindex;
    if (ifindex && familyOf(address) === this.udp?.family) this.send(address, message, { ifindex });
  }

  sendFrame(port: string, to: Mac, message: Message): void {
    const link = this.links.get(port);
    const header = link && new ByteWriter().bytes(macBytes(to)).bytes(macBytes(link.state.mac));
    if (header) link.send(header.u16(PROBE_ETHER_TYPE).bytes(encodeMessage(message)).finish());
  }

  close(): void {
    this.closeUdp();
  }

  private open(family: Family, port: number): number {
    try {
      return openUdpEndpoint(family, port, BUFFER_BYTES);
    } catch (error) {
      if (!hasCode(error, 'EADDRINUSE', 'EACCES')) throw error;
      throw new OperatorError(`${messageOf(error)}; free the port, or set bier.hello.port on every router`);
    }
  }

  private closeUdp(): void {
    this.udp?.watcher.close();
    if (this.udp) libc.close(this.udp.fd);
    this.udp = undefined;
  }

  private openLink(port: string): void {
    const link = this.context.interfaces.openLink(port, {
      etherTypes: [PROBE_ETHER_TYPE],
      filter: HAS_MAGIC,
    });
    this.links.set(port, link);
    link.listen({
      stateChanged: () => undefined,
      frame: (frame) => {
        // A macvlan's frames pass its parent too, and the data plane takes none but the port's own.
        if (macFromBytes(frame.subarray(0, 6)) !== link.state.mac) return;
        const reply = (message: Message): void =>
          this.sendFrame(port, macFromBytes(frame.subarray(6, 12)), message);
        this.deliver(frame.subarray(ETHERNET_HEADER), { port, reply });
      },
    });
  }

  private send(address: Address, message: Message, from: Parameters<typeof sendUdpFrom>[3]): void {
    if (this.udp && !sendUdpFrom(this.udp.fd, encodeMessage(message), { address, port: this.udp.port }, from))
      this.listener.count('send-failed');
  }

  private read(fd: number, family: Family): void {
    for (let count = 0, error; count < DATAGRAMS_PER_TURN && (error = receiveRefusal(fd, family)); count++)
      if (error.refusedBy) this.listener.refused(error.refusedBy);
    for (let count = 0; count < DATAGRAMS_PER_TURN; count++) {
      let datagram;
      try {
        datagram = receiveUdp(fd, family);
      } catch {
        // Another ICMP error has come, which the next turn takes from its queue.
        continue;
      }
      if (!datagram) return;
      const { source, ifindex, ttl, payload } = datagram;
      const link =
        ttl === ON_LINK_TTL ? [...this.links.values()].find((each) => each.ifindex === ifindex) : undefined;
      const reply = (message: Message): void =>
        link && message.type === 'answer'
          ? this.sendOnLink(link.name, source, message)
          : this.sendTo(source, message);
      this.deliver(payload, { source, port: link?.name, reply });
    }
  }

  private deliver(bytes: Buffer, arrival: Arrival): void {
    try {
      this.listener.receive(decodeMessage(bytes), arrival);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      this.listener.count('malformed');
    }
  }
}
