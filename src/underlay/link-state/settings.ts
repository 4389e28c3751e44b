import type { BfrIdRange } from '../../config/bfr-ids.js';
import type { SubDomainConfig } from '../../config/types.js';
import type { Address, Prefix } from '../../net/address.js';
import type { SpfDelays } from './backoff.js';

/** What the route computation reads of an IGP's settings. A reload replaces the whole object. */
export interface LinkStateSettings {
  readonly hostname: string;
  /** The BFR-prefix. */
  readonly prefix: Address;
  readonly subDomains: readonly SubDomainConfig[];
  readonly overload: boolean;
  readonly spf: SpfDelays;
  readonly loopFreeAlternates: boolean;
  /** A link with this metric is costed out, and carries no LFA. */
  readonly maxLinkMetric: number;
  /** Higher route metrics are cut down to this. */
  readonly maxPathMetric: number;
}

/** What is redistributed into an IGP. */
export interface External {
  readonly prefixes: readonly { readonly prefix: Prefix; readonly metric: number }[];
  /** By sub-domain, the BFR-ids of other domains that are reached through this router. */
  readonly ranges: ReadonlyMap<number, readonly BfrIdRange[]>;
}
