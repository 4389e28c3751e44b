import { isDeepStrictEqual } from 'node:util';
import { ETH_P_ALL, type FilterInstruction, PacketSocket } from '../../linux/packet-socket.js';
import { type PacketChannel, SharedPacketSocket } from '../../linux/shared-packet-socket.js';
import { hasCode } from '../../util/errors.js';
import type { Link, LinkListener, LinkState } from '../../net/link.js';
import type { KnownInterface } from '../../linux/interface-monitor.js';
import type { Mac } from '../../net/address.js';

const MISSING: LinkState = { up: false, mtu: 0, mac: '00:00:00:00:00:00', addresses: [] };

// Frames of a VLAN belong to another link, but the kernel strips their tag before a socket sees them. The filter
// of an ETH_P_ALL socket can still read the tag. A socket for one EtherType gets them as PACKET_OTHERHOST.
const SKF_AD_OFF = -0x1000;
const NOT_TAGGED: readonly FilterInstruction[] = [
  [0x20, 0, 0, SKF_AD_OFF + 48], // ld vlan_avail
  [0x15, 3, 0, 0], // jeq #0, pass
  [0x20, 0, 0, SKF_AD_OFF + 44], // ld vlan_tci
  [0x45, 0, 1, 0xfff], // jset #0xfff, drop, pass
  [0x06, 0, 0, 0], // drop: ret #0
];
const NOT_FOR_OTHERS: readonly FilterInstruction[] = [
  [0x20, 0, 0, SKF_AD_OFF + 4], // ld type
  [0x15, 0, 1, 3], // jeq #PACKET_OTHERHOST, drop, pass
  [0x06, 0, 0, 0], // drop: ret #0
];
const ACCEPT: readonly FilterInstruction[] = [[0x06, 0, 0, 0xffffffff]];

export interface LinkOptions {
  /** ETH_P_802_2 stands for LLC frames. By default every frame goes to `filter`. */
  readonly etherTypes?: readonly number[];
  readonly filter?: readonly FilterInstruction[];
  /** Access ports already receive all multicast. */
  readonly multicast?: readonly Mac[] | 'all';
  readonly receiveBufferBytes?: number;
  /** Takes the place of the link's own socket, and of the other options. */
  readonly shared?: SharedPacketSocket;
}

/** For the links of the ports that patterns match, which may be hundreds. */
export function sharedSocket({ filter = ACCEPT, receiveBufferBytes }: LinkOptions): SharedPacketSocket {
  return new SharedPacketSocket({ filter: [...NOT_TAGGED, ...filter], receiveBufferBytes });
}

export interface OpenLink extends Link {
  /** Undefined while the interface is missing. It changes when the interface is made again. */
  readonly ifindex: number | undefined;
  close(): void;
}

export interface LinkHost {
  find(): KnownInterface | undefined;
  /** Runs an action, and handles any exception. */
  guarded(action: () => void): void;
  sendFailed(error: unknown): void;
  closed(): void;
}

/** A Link on packet sockets, which are reopened whenever the interface is recreated. */
export class KernelLink implements OpenLink {
  state = MISSING;
  private current: KnownInterface | undefined;
  private sockets: PacketChannel[] = [];
  private listener: LinkListener | undefined;

  constructor(
    readonly name: string,
    private readonly options: LinkOptions,
    private readonly host: LinkHost,
  ) {
    this.follow();
  }

  get ifindex(): number | undefined {
    return this.current?.ifindex;
  }

  send(frame: Buffer): void {
    try {
      if (this.state.up) this.sockets[0]?.send(frame);
    } catch (error) {
      this.host.sendFailed(error);
    }
  }

  listen(listener: LinkListener | undefined): void {
    this.listener = listener;
  }

  close(): void {
    this.host.closed();
    this.listener = undefined;
    this.reopen(undefined);
  }

  /** Updates the state and the sockets from `host.find()`. */
  follow(): void {
    const [before, now] = [this.current, this.host.find()];
    if (now && now === before) return;
    // Report even the shortest flap: the kernel has dropped the link's routes, and the neighbour may have noticed.
    if (before?.ifindex !== now?.ifindex || before?.carrierChanges !== now?.carrierChanges) {
      this.setState({ ...this.state, up: false });
    }
    this.current = now;
    // A device without Ethernet would take a frame for an IP packet.
    if (before?.ifindex !== now?.ifindex) this.reopen(now?.isRawIp ? undefined : now?.ifindex);
    this.setState(now ? { up: now.up, mtu: now.mtu, mac: now.mac, addresses: now.addresses } : MISSING);
  }

  private setState(state: LinkState): void {
    if (isDeepStrictEqual(state, this.state)) return;
    this.state = state;
    this.host.guarded(() => this.listener?.stateChanged());
  }

  private reopen(ifindex: number | undefined): void {
    for (const socket of this.sockets.splice(0)) socket.close();
    if (ifindex === undefined) return;
    const { etherTypes = [ETH_P_ALL], filter = ACCEPT, shared, ...options } = this.options;
    const onFrame = (frame: Buffer): void => this.host.guarded(() => this.listener?.frame(frame));
    if (shared) this.sockets.push(shared.join(ifindex, onFrame));
    try {
      for (const etherType of shared ? [] : etherTypes) {
        const ownLinkOnly = etherType === ETH_P_ALL ? NOT_TAGGED : NOT_FOR_OTHERS;
        const socket = new PacketSocket(ifindex, {
          ...options,
          etherType,
          filter: [...ownLinkOnly, ...filter],
        });
        this.sockets.push(socket);
        socket.listen(onFrame);
      }
    } catch (error) {
      // The interface has gone again already, and a link event will follow.
      if (!hasCode(error, 'ENODEV')) throw error;
    }
  }
}
