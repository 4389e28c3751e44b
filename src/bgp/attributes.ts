import type { Address } from '../net/address.js';
import type { RouteTarget } from '../net/vpn-identifiers.js';

/** RFC 1997 and RFC 9026 §7.1. */
export const Community = {
  standbyPe: 0xffff0009,
  noExport: 0xffffff01,
  noAdvertise: 0xffffff02,
  noExportSubconfed: 0xffffff03,
} as const;

/** RFC 6514 §5 and RFC 8534 §7. */
export const PmsiFlag = { leafInformation: 0x01, leafInformationPerFlow: 0x20, extension: 0x40 } as const;
export const TunnelType = { none: 0, bier: 11 } as const;

export const ORIGINS = ['igp', 'egp', 'incomplete'] as const;

export interface AsSegment {
  readonly type: 'sequence' | 'set';
  readonly numbers: readonly number[];
}

export interface PmsiTunnel {
  readonly flags: number;
  readonly tunnelType: number;
  readonly label: number;
  /** Present exactly when the type is BIER (RFC 8556 §2). */
  readonly bier?: { readonly subDomain: number; readonly bfrId: number; readonly prefix: Address };
}

/** The VRF Route Import community (RFC 6514 §7). `addressTarget` turns it into a join's route target. */
export interface RouteImport {
  readonly address: Address;
  readonly number: number;
}

/** The first SID of the SRv6 L3 service TLV in a Prefix-SID (RFC 9252 §2). */
export interface ServiceSid {
  readonly address: Address;
  readonly behavior: number;
  /** From the SID's structure, if it came with one. Never sent. */
  readonly transpositionLength?: number;
}

/** G-BIER's multicast service identifier: the outer source of one VPN at one root. */
export interface Msid {
  readonly address: Address;
  readonly structure?: { readonly prefixLength: number; readonly idLength: number };
}

export interface Tlv {
  readonly type: number;
  readonly value: Buffer;
}

/** RFC 9793 §3.1 and §3.2. */
export interface BierEncapsulation {
  readonly type: 'mpls' | 'non-mpls';
  readonly maxSi: number;
  readonly bslCode: number;
  /** The label or BIFT-id of set 0. */
  readonly firstBiftId: number;
  readonly nextHop?: Address;
  readonly unknown?: readonly Tlv[];
}

export interface BierSubDomain {
  readonly subDomain: number;
  readonly bfrId: number;
  readonly nextHop?: Address;
  readonly encapsulations: readonly BierEncapsulation[];
  readonly unknown?: readonly Tlv[];
}

/** Attribute 41 (RFC 9793). */
export interface BierAttribute {
  readonly subDomains: readonly BierSubDomain[];
  readonly unknown?: readonly Tlv[];
}

/** One sub-domain in attribute 67. */
export interface GBierSubDomain {
  readonly subDomain: number;
  readonly bfrId: number;
  readonly lengths: readonly { readonly bslCode: number; readonly maxSi: number }[];
  /** The MPRA. */
  readonly address?: Address;
  /** The BFR-ids behind the router, both ends included. */
  readonly ranges: readonly (readonly [first: number, last: number])[];
}

/** The path attributes of a route. A route that is passed on keeps the bytes it came with, understood or not. */
export interface Attributes {
  /** If absent on a local route, each session uses its own local address. */
  readonly nextHop?: Address;
  /** `igp` if absent. */
  readonly origin?: (typeof ORIGINS)[number];
  readonly asPath?: readonly AsSegment[];
  readonly med?: number;
  /** 100 if absent. */
  readonly localPref?: number;
  readonly originatorId?: Address;
  readonly clusterList?: readonly Address[];
  readonly communities?: readonly number[];
  /** These three are extended communities, from attributes 16 and 25 alike. */
  readonly routeTargets?: readonly RouteTarget[];
  readonly sourceAs?: number;
  readonly routeImport?: RouteImport;
  /** Two extended communities of bierd's own, of 48 bits each; see overlay/mvpn/cookies.ts. */
  readonly cookie?: number;
  readonly cookieEchoes?: readonly number[];
  readonly pmsiTunnel?: PmsiTunnel;
  readonly serviceSid?: ServiceSid;
  readonly msid?: Msid;
  readonly bier?: BierAttribute;
  readonly gBier?: readonly GBierSubDomain[];
  /** The codes of the route's optional transitive attributes that were not understood. */
  readonly unknownCodes?: readonly number[];
}
