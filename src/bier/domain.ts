import type { Address } from '../net/address.js';

/** A router's part in one sub-domain. */
export interface Participation {
  readonly subDomain: number;
  readonly bfrId?: number;
  readonly prefix: Address;
  readonly address?: Address;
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

/** A router or LAN, as a link-state protocol knows it. */
export interface DomainNode {
  readonly id: string;
  readonly name: string;
  readonly isLan: boolean;
  readonly overload: boolean;
  /** From this router. */
  readonly metric: number;
  /** The nodes just before it, on all equal-cost paths from this router. */
  readonly parents: readonly string[];
  /** The metric towards each node that it lists. */
  readonly neighbors: ReadonlyMap<string, number>;
  readonly bier: readonly Participation[];
  readonly announcements: readonly Announcement[];
}

/** All that is in reach. This router is first, and each node comes after its parents. */
export type Domain = readonly DomainNode[];
