import type { SubDomainConfig } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import type { SpfDelays } from '../../config/sections/spf.js';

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
