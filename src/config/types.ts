import type { Bsl } from '../bier/bitstring.js';
import type { Encapsulation } from '../bier/header.js';
import type { Address, Family, Prefix } from '../net/address.js';
import type { BgpConfig } from './sections/bgp.js';
import type { BmldConfig, LocalNetwork } from './sections/bmld.js';
import type { IsisConfig } from './sections/isis.js';
import type { MembershipConfig } from './sections/membership.js';
import type { MetricsConfig } from './sections/metrics.js';
import type { MvpnConfig } from './sections/mvpn.js';
import type { OamConfig } from './sections/oam.js';
import type { PimConfig } from './sections/pim.js';

/** A checked configuration: defaults filled in, addresses canonical, BFR-ids ascending and distinct. */
export interface Config {
  readonly bier: BierConfig;
  readonly isis?: IsisConfig;
  readonly bgp?: BgpConfig;
  readonly instances: readonly InstanceConfig[];
  readonly oam: OamConfig;
  readonly dataplane: DataplaneConfig;
  readonly metrics?: MetricsConfig;
  /** `group`, a name or a number, may use the control socket. */
  readonly control: { readonly group?: string };
  readonly log: { readonly level: 'debug' | 'info' | 'warn' | 'error' };
}

export interface BierConfig {
  readonly prefix: Address;
  readonly interfaces: readonly string[];
  readonly subDomains: readonly SubDomainConfig[];
  /** Outer sources that BIER is accepted from; any, if absent. */
  readonly allowedSources?: readonly Prefix[];
  /** Prefixes that hold the domain's BIER addresses, beside those that this router can learn. */
  readonly addressBlocks: readonly Prefix[];
  /** The smallest MTU in the domain, if it is below that of this router's core interfaces. */
  readonly mtu?: number;
  readonly ttl: number;
  readonly optionType: number;
  /** Between listed routers. One is down after `multiplier` intervals of silence. */
  readonly hello: { readonly port: number; readonly intervalMs: number; readonly multiplier: number };
}

export interface SubDomainConfig {
  readonly id: number;
  readonly bfrId?: number;
  /** Set by the daemon in place of `bfrId` until the BFR-id is known to be free of conflicts. */
  readonly withheldBfrId?: number;
  /** Set by the daemon: the smallest MTU learnt from other routers. */
  readonly learntMtu?: number;
  readonly encapsulation: Encapsulation;
  /** Each BitString length with its highest set, in the order written. */
  readonly lengths: readonly LengthConfig[];
  /** The BIER address. Over MPLS and Ethernet it is optional, and merely another address of this router. */
  readonly address?: Address;
  readonly phpRequest: boolean;
  readonly staticNeighbors: readonly StaticNeighborConfig[];
  /** Empty, or every router of the sub-domain, this one included. */
  readonly routers: readonly ListedRouter[];
  /** Over MPLS, how a neighbour that is not adjacent is reached. */
  readonly tunnel?: 'udp';
}

export interface ListedRouter {
  readonly prefix: Address;
  readonly bfrId?: number;
  /** Its BIER address, which MPLS and Ethernet do without. */
  readonly address?: Address;
  /** Its label or BIFT-id for set 0 of the first BitString length. */
  readonly firstLabel?: number;
  readonly name?: string;
}

export interface LengthConfig {
  readonly bsl: Bsl;
  readonly maxSi: number;
  /** Over MPLS and Ethernet, the label or BIFT-id of set 0. By default the static one. */
  readonly firstBiftId?: number;
}

/** A BFR-id under several neighbours has equal-cost paths. */
export interface StaticNeighborConfig {
  readonly address: Address;
  readonly bfrIds: readonly number[];
  readonly php: boolean;
  /** The neighbour's label or BIFT-id for set 0 of the first BitString length. */
  readonly firstLabel?: number;
}

export interface InstanceConfig {
  readonly name: string;
  /** The VPN's name on the wire, if it differs from `name`. */
  readonly vpnName?: string;
  readonly subDomain: number;
  /** The length used at ingress; the sub-domain's first by default. */
  readonly bsl: Bsl;
  /** Those that are listed by name. The services also get those that the patterns match at the time. */
  readonly interfaces: readonly string[];
  /** Absent if there are none. */
  readonly interfacePatterns?: readonly string[];
  /**
   * For the services: those of `interfaces` that patterns have matched. A direct one leads only to this machine's
   * containers or guests.
   */
  readonly matchedPorts?: ReadonlyMap<string, { readonly isDirect?: boolean }>;
  readonly hostInterface?: string;
  /** The kernel's routes to all groups lead to the host interface. */
  readonly hostRoutes?: true;
  /** Absent over MPLS and Ethernet, and in a VPN that sends nothing into the domain. */
  readonly sourceAddress?: Address;
  /** Over MPLS and Ethernet, the upstream-assigned labels that this router sends with. */
  readonly labels?: Readonly<Record<Family, number>>;
  /** The labels are configured, so all routers use the same ones. */
  readonly sharesLabels?: true;
  readonly staticFlows: readonly StaticFlowConfig[];
  readonly staticJoins: readonly StaticJoinConfig[];
  readonly staticRoots: readonly Prefix[];
  readonly sourceRoutes: readonly SourceRouteConfig[];
  /** RPF also follows the kernel's routes: those of a port's VRF, or in `public` those of the main table. */
  readonly kernelRpf: boolean;
  /**
   * Outside a VRF, unicast from an access port reaches only the instance's ports and a few of the router's
   * protocols.
   */
  readonly isolatesUnicast: boolean;
  /** Discovery and realm-local groups that may leave their link. */
  readonly routedGroups: readonly Prefix[];
  readonly membership: MembershipConfig;
  readonly bmld: readonly BmldConfig[];
  readonly virtualNetworks: readonly LocalNetwork[];
  readonly pim?: PimConfig;
  readonly mvpn?: MvpnConfig;
}

/** A static RPF route, for sources behind a customer router. */
export interface SourceRouteConfig {
  readonly prefix: Prefix;
  /** One of the instance's interfaces, never its host interface. */
  readonly interface: string;
  /** The customer router, in the prefix's family. */
  readonly nextHop?: Address;
}

export interface StaticFlowConfig {
  readonly source?: Address;
  readonly group: Address;
  readonly bfrIds: readonly number[];
}

export interface StaticJoinConfig {
  readonly source?: Address;
  readonly group: Address;
  /** One of the instance's interfaces, or its host interface. */
  readonly interface: string;
}

export interface DataplaneConfig {
  readonly mode: 'auto' | 'xdp' | 'tc';
  /** Ports, trunks or bond members that stay on tc, where a qdisc can shape. */
  readonly tcInterfaces: readonly string[];
  /** Empty unless XDP is to spread what it receives. Ascending, and without duplicates. */
  readonly cpus: readonly number[];
  readonly missingInterfaces: 'refuse' | 'wait';
  readonly maxFlows: number;
  /** How many replication sets, each a devmap of exactly one packet's output ports, stay installed. */
  readonly replicationSets: number;
  readonly alwaysFragment: boolean;
}
