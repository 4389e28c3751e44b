// The data plane's inputs from the daemon, and its reports.
import type { Bsl } from '../bier/bitstring.js';
import type { Encapsulation } from '../bier/header.js';
import type { BierNeighbor } from '../bier/routes.js';
import type { Address, Family, Mac, Prefix } from '../net/address.js';

/**
 * `host` is the inner end of a host interface. `daemon` is the inner end of the daemon's own veth: the daemon
 * sends whole BIER packets into it, addressed to this router, and receives the packets of control flows as
 * they arrived.
 */
export type PortRole = 'core' | 'access' | 'host' | 'daemon';

/** tc forwards on every port. On a port whose hook is `xdp`, XDP first takes every frame that it can. */
export type Hook = 'xdp' | 'tc';

export interface NetDevice {
  readonly name: string;
  readonly ifindex: number;
  readonly mtu: number;
}

export interface Port {
  /** The name that flows and next hops use. For a host interface, that of the outer end. */
  readonly name: string;
  readonly role: PortRole;
  readonly ifindex: number;
  readonly mac: Mac;
  readonly mtu: number;
  /** The MTU of a host interface's outer end. */
  readonly outerMtu?: number;
  /** Set for an access port or a host interface. */
  readonly instance?: string;
  /** Senders on this port may leave their checksums to the hardware. */
  readonly takesOffloads?: boolean;
  /** A core port that carries bare IP packets, such as a WireGuard or tun device. Its hook must be `tc`. */
  readonly isRawIp?: boolean;
  /** Set for an 802.1Q sub-interface. */
  readonly trunk?: Trunk;
  /** Unicast from this port reaches only the isolated ports of its instance, and what `Isolation` lists. */
  readonly isIsolated?: boolean;
  /** `xdp` by default. */
  readonly hook?: Hook;
  /** Set if the port or its trunk is a bond. XDP runs on these, and picks among them. */
  readonly bondMembers?: readonly NetDevice[];
  /** The ifindexes of the devices that receive for a synthetic NIC, which passes its XDP program on to them. */
  readonly virtualFunctions?: readonly number[];
}

/** The bond members that may receive and transmit, each with its bond, by ifindex. */
export type ActiveMembers = ReadonlyMap<number, number>;

export interface Trunk extends NetDevice {
  readonly vlan: number;
}

/** The end of a veth where packets come out segmented. tc also finishes its copies on their way into this veth. */
export interface Segmenter extends NetDevice {
  /** The ifindex of the other end, which has no offloads. */
  readonly entry: number;
}

export interface SubDomain {
  readonly id: number;
  readonly bfrId?: number;
  readonly encapsulation: Encapsulation;
  /** Absent over MPLS and Ethernet. */
  readonly address?: Address;
  /** Only one sub-domain over MPLS or Ethernet may ask for PHP, since a popped packet names no sub-domain. */
  readonly phpRequest: boolean;
  readonly lengths: readonly Length[];
  /** Over MPLS: neighbours may be behind a tunnel. */
  readonly tunnel?: Tunnel;
}

export interface Tunnel {
  /** The BFR-prefix, where the tunnels of all sub-domains start and end. */
  readonly address: Address;
  /** Of the paths that the tunnels take, with the outer headers. */
  readonly mtu: number;
}

export interface Length {
  readonly bsl: Bsl;
  readonly maxSi: number;
  /** Over MPLS and Ethernet, the local label or BIFT-id for set 0. By default the static BIFT-id. */
  readonly firstBiftId?: number;
}

export interface Instance {
  readonly name: string;
  readonly subDomain: number;
  readonly bsl: Bsl;
  /** The outer source over IPv6. An instance without one cannot send. */
  readonly sourceAddress?: Address;
  /** Over MPLS and Ethernet, the upstream-assigned label of each family. Only `public` can send without. */
  readonly labels?: Readonly<Record<Family, number>>;
  /** The longest IP packet that fits the core once encapsulated. */
  readonly maxPayload: number;
  /** Asks for `unknown-source` and `wrong-port` notices. */
  readonly reportsSources?: boolean;
  /**
   * It may have hotplug ports: access ports on tc that come and go without new programs. All its flows then take tc,
   * since a flow that changed its hook with its ports could be reordered.
   */
  readonly hotplug?: { readonly isolates: boolean };
}

/** The part of the wanted state that seldom changes. A change loads the programs anew, beside the old ones. */
export interface Router {
  /** The BFR-prefix. It seeds the ECMP hash, so that successive routers do not polarise traffic. */
  readonly prefix: Address;
  readonly ports: readonly Port[];
  readonly segmenter: Segmenter;
  /** The CPUs over which XDP spreads what it receives. */
  readonly cpus?: readonly number[];
  /** Set if some driver has XDP transmit rings only for the CPUs below this number. */
  readonly transmitCpus?: number;
  /** Such a driver may put a frame's headers in one buffer, and its payload in another. */
  readonly hasUnknownDrivers?: boolean;
  /** Asks the kernel's tracepoint for the copies that drivers refuse. */
  readonly tracesRefusals?: boolean;
  readonly subDomains: readonly SubDomain[];
  readonly instances: readonly Instance[];
  readonly allowedSources?: readonly Prefix[];
  readonly ttl: number;
  readonly optionType: number;
  /** Room for so many neighbours, on any core port, without loading the programs anew. */
  readonly reservedNeighbors?: number;
  readonly maxFlows: number;
  readonly replicationSets: number;
  /** Fragments IPv4 with DF, and IPv6, too. */
  readonly alwaysFragment?: boolean;
}

/** An address of this router, and what isolated ports may reach there: BGP, PIM too, or all that a link needs. */
export interface LocalAddress {
  readonly address: Address;
  /** If absent, the row applies to the ports of every instance. */
  readonly instance?: string;
  readonly serves: 'bgp' | 'pim' | 'link';
}

export interface ConnectedRoute {
  readonly prefix: Prefix;
  /** Absent unless the route leads to an isolated port. */
  readonly instance?: string;
}

export interface BgpNeighbor {
  /** Absent if it is unnumbered. */
  readonly address?: Address;
  /** Of a link-local or unnumbered neighbour. */
  readonly ifindex?: number;
  readonly port: number;
  /** Where it may call this router, if at all. An unspecified address stands for any. */
  readonly listen?: { readonly address: Address; readonly port: number };
}

/** If several rows have the same key, the first wins. */
export interface Isolation {
  readonly localAddresses: readonly LocalAddress[];
  /** Used in place of the kernel's routes, which a program cannot look up while forwarding is off. */
  readonly connectedRoutes: readonly ConnectedRoute[];
  readonly bgpNeighbors: readonly BgpNeighbor[];
}

export const NO_ISOLATION: Isolation = { localAddresses: [], connectedRoutes: [], bgpNeighbors: [] };

export interface NextHop {
  /** A core port. */
  readonly port: string;
  readonly mac: Mac;
}

/**
 * The usable equal-cost next hops of each neighbour, by `nextHopsKey`. Packets for a neighbour without any are
 * counted and dropped.
 */
export type NextHops = ReadonlyMap<string, readonly NextHop[]>;

export interface Traffic {
  readonly packets: number;
  readonly bytes: number;
}

/** What the programs received from a port and sent to it, without the kernel's own traffic. */
export interface PortTraffic {
  readonly received: Traffic;
  readonly sent: Traffic;
  /** The part of `sent` that took the tc hook. */
  readonly sentOnTc: Traffic;
}

/** One neighbour's row of one BIFT, over all its equal-cost tables. */
export interface BiftRow extends Traffic {
  readonly subDomain: number;
  readonly bsl: Bsl;
  readonly set: number;
  /** The BIFT-id that copies for this neighbour carry. */
  readonly biftId: number;
  readonly neighbor: BierNeighbor;
  /** Several if some of its BFR-ids take other links than the rest. */
  readonly nextHopsKeys: readonly string[];
  readonly bfrIds: readonly number[];
}

/** Something that a packet caused and the daemon should act on. Each kind is rate-limited. */
export interface Notice {
  /**
   * `too-big`: an IPv6 packet does not fit the core.
   * `icmp-error`: a router on the way refused a BIER packet.
   * `unknown-source`: a packet entered without an (S,G) flow.
   * `wrong-port`: a packet failed the RPF check.
   * `echo`: an echo request has this router's bit, has expired here, or arrived popped.
   * `root-switched`: this packet made its flow switch between its primary and standby roots.
   */
  readonly kind: 'too-big' | 'icmp-error' | 'unknown-source' | 'wrong-port' | 'echo' | 'root-switched';
  readonly port: Port;
  /** For `too-big`, the longest packet that would have fitted. */
  readonly mtu: number;
  /** The Ethernet frame, cut to 1,294 bytes; an echo request is cut to 9,216. */
  readonly frame: Buffer;
}
