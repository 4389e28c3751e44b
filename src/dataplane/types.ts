// What the daemon tells the data plane, and what it hears back.
import type { Bsl } from '../bier/bitstring.js';
import type { Encapsulation } from '../bier/header.js';
import type { BierNeighbor } from '../bier/routes.js';
import type { Address, Family, Mac, Prefix } from '../net/address.js';

/**
 * `host` is the inner end of a host interface. `daemon` is the inner end of the daemon's own veth: it takes
 * whole BIER packets addressed to this router, and gives the packets of control flows as they arrived.
 */
export type PortRole = 'core' | 'access' | 'host' | 'daemon';

/** The hook that the programs run on. */
export type Mode = 'xdp' | 'tc';

export interface Port {
  /** As flows and next hops name it: for a host interface, the outer end. */
  readonly name: string;
  readonly role: PortRole;
  readonly ifindex: number;
  readonly mac: Mac;
  readonly mtu: number;
  /** Of a host interface's outer end. */
  readonly outerMtu?: number;
  /** Of an access port or host interface. */
  readonly instance?: string;
  /** A sender there may leave its checksums to the hardware. */
  readonly takesOffloads?: boolean;
  /** Of an 802.1Q sub-interface. */
  readonly trunk?: Trunk;
  /** Its unicast reaches only the isolated ports of its instance, and what `Isolation` lists. */
  readonly isIsolated?: boolean;
}

export interface Trunk {
  readonly name: string;
  readonly ifindex: number;
  readonly mtu: number;
  readonly vlan: number;
}

/** The end of a veth where packets come out cut into datagrams, and with their checksums. */
export interface Segmenter {
  readonly name: string;
  readonly ifindex: number;
  readonly mtu: number;
  /** The ifindex of the other end, which has no offloads. */
  readonly entry: number;
}

export interface SubDomain {
  readonly id: number;
  readonly bfrId?: number;
  readonly encapsulation: Encapsulation;
  /** Absent over MPLS and Ethernet. */
  readonly address?: Address;
  /** Of the sub-domains over MPLS and Ethernet only one may ask, since what is popped names none. */
  readonly phpRequest: boolean;
  readonly lengths: readonly Length[];
}

export interface Length {
  readonly bsl: Bsl;
  readonly maxSi: number;
  /** Over MPLS and Ethernet, our label or BIFT-id for set 0. By default the static one. */
  readonly firstBiftId?: number;
}

export interface Instance {
  readonly name: string;
  readonly subDomain: number;
  readonly bsl: Bsl;
  /** Over IPv6, an instance without it cannot send. */
  readonly sourceAddress?: Address;
  /** Over MPLS and Ethernet, the upstream-assigned label of each family. Only `public` can send without. */
  readonly labels?: Readonly<Record<Family, number>>;
  /** The longest IP packet that fits the core once encapsulated. */
  readonly maxPayload: number;
  /** Asks for `unknown-source` and `wrong-port` notices. */
  readonly reportsSources?: boolean;
}

/** The part of the wanted state that seldom changes. A change loads the programs anew, beside the old ones. */
export interface Router {
  /** The BFR-prefix. It seeds the choice among equal-cost paths, so that routers in a row choose apart. */
  readonly prefix: Address;
  /** `xdp` by default. */
  readonly mode?: Mode;
  readonly ports: readonly Port[];
  /** For the tc hook. */
  readonly segmenter?: Segmenter;
  readonly subDomains: readonly SubDomain[];
  readonly instances: readonly Instance[];
  readonly allowedSources?: readonly Prefix[];
  readonly ttl: number;
  readonly optionType: number;
  readonly maxFlows: number;
  readonly replicationSets: number;
  /** Fragments IPv4 with DF, and IPv6, too. */
  readonly alwaysFragment?: boolean;
}

/** An address of this router, and what isolated ports may reach there: BGP, PIM too, or all that a link needs. */
export interface LocalAddress {
  readonly address: Address;
  /** Absent: for the ports of every instance. */
  readonly instance?: string;
  readonly serves: 'bgp' | 'pim' | 'link';
}

export interface ConnectedRoute {
  readonly prefix: Prefix;
  /** Absent unless it leads to an isolated port. */
  readonly instance?: string;
}

/** Of rows with one key, the first counts. */
export interface Isolation {
  readonly localAddresses: readonly LocalAddress[];
  /** They stand in for the kernel's routes, which a program cannot look up while forwarding is off. */
  readonly connectedRoutes: readonly ConnectedRoute[];
  readonly bgpNeighbors: readonly Address[];
}

export const NO_ISOLATION: Isolation = { localAddresses: [], connectedRoutes: [], bgpNeighbors: [] };

export interface NextHop {
  /** A core port. */
  readonly port: string;
  readonly mac: Mac;
}

/** The usable equal-cost next hops towards each neighbour's address. Without one, its packets are counted and dropped. */
export type NextHops = ReadonlyMap<Address, readonly NextHop[]>;

export interface Traffic {
  readonly packets: number;
  readonly bytes: number;
}

/** What XDP took from a port and gave to it. The kernel's own traffic is not in it. */
export interface PortTraffic {
  readonly received: Traffic;
  readonly sent: Traffic;
}

/** One neighbour's row of one BIFT, over all its equal-cost tables. */
export interface BiftRow extends Traffic {
  readonly subDomain: number;
  readonly bsl: Bsl;
  readonly set: number;
  /** The one that copies for this neighbour carry. */
  readonly biftId: number;
  readonly neighbor: BierNeighbor;
  readonly bfrIds: readonly number[];
}

/** Something that a packet caused and the daemon should act on. Each kind is rate-limited. */
export interface Notice {
  /**
   * `too-big`: an IPv6 packet does not fit the core. `icmp-error`: a router on the way refused a BIER packet.
   * `unknown-source`: a packet entered without an (S,G) flow. `wrong-port`: it failed the source check.
   * `echo`: an echo request has our bit, or has expired here, or came popped. `root-switched`: this packet made
   * its flow change between its two roots.
   */
  readonly kind: 'too-big' | 'icmp-error' | 'unknown-source' | 'wrong-port' | 'echo' | 'root-switched';
  readonly port: Port;
  /** For `too-big`, the longest packet that would have fitted. */
  readonly mtu: number;
  /** The Ethernet frame, cut to 1,294 bytes; an echo request is cut to 9,216. */
  readonly frame: Buffer;
}
