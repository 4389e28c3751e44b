// The topology that a link-state IGP gives the RIB.
import type { Address } from '../net/address.js';

/** A BFR's part in one sub-domain. */
export interface Participation {
  readonly subDomain: number;
  readonly bfrId?: number;
  readonly prefix: Address;
  /** Its End.BIER address or MPRA. */
  readonly address?: Address;
  /** It asks for penultimate hop popping. */
  readonly php: boolean;
}

/** BFR-ids that a border router announces for routers behind it. */
export interface Announcement {
  readonly subDomain: number;
  readonly first: number;
  readonly last: number;
  /** From this router, not from the border. */
  readonly metric: number;
}

/** The router at one end of a link. A LAN is represented by its designated router. */
export interface LinkEnd {
  readonly id: string;
  readonly name: string;
}

/** A link that a node (`to`) still advertises, and its neighbour (`from`) no longer does. */
export interface OneWayLink {
  /** The neighbour's key in `neighbors`. It may have left the LSDB. */
  readonly neighbor: string;
  readonly from: LinkEnd;
  readonly to: LinkEnd;
}

/** A router or LAN. */
export interface DomainNode {
  readonly id: string;
  /** The hostname, or else the IGP's identifier. */
  readonly name: string;
  readonly hostname?: string;
  readonly isLan: boolean;
  readonly overload: boolean;
  /** From this router. Infinity if the node is in the LSDB but cannot be reached. */
  readonly metric: number;
  /** The nodes just before this one, on all equal-cost paths from this router. */
  readonly parents: readonly string[];
  /** The metric of each link that the node advertises. */
  readonly neighbors: ReadonlyMap<string, number>;
  readonly bier: readonly Participation[];
  /** The BFRs of other areas or domains that the node advertises. */
  readonly leaked: readonly Participation[];
  readonly announcements: readonly Announcement[];
  /** Given for unreachable nodes only. They cannot flood their updates, so they still list the links that failed. */
  readonly oneWayLinks: readonly OneWayLink[];
}

/** This router is first, each reachable node comes after its parents, and the unreachable nodes are last. */
export type Domain = readonly DomainNode[];

export function isReachable({ metric }: DomainNode): boolean {
  return metric < Infinity;
}
