import type { Path } from './client.js';
import type { WireAttributes } from './codec/carried.js';
import type { BgpFamily } from './families.js';
import type { NextHop } from './next-hops.js';
import type { Nlri } from './nlri.js';

/** A session or a client. The tables keep its counts. */
export interface Source {
  received: number;
  accepted: number;
  /** Goes up when a session ends, which makes all that was offered until then stale. */
  readonly epoch: number;
  stale: number;
  readonly routeReflectorClient?: boolean;
  /** Why its route is not accepted, where no filter says so. */
  refusalOf?(family: BgpFamily, offer: Offer): string | undefined;
}

export interface Offer extends Path {
  readonly source: Source;
  /** The source's, when it was received. */
  readonly epoch: number;
  /** Each path has its own, for the label. */
  readonly nlri: Nlri;
  /** Before the import filter, so that a new filter needs nothing sent again. */
  readonly received: WireAttributes;
  readonly accepted: boolean;
  readonly attributes: WireAttributes;
  /** What internal peers get instead. */
  readonly internal?: WireAttributes;
}

export interface Candidate extends Offer {
  /** Absent on this router's own routes. */
  readonly nextHop: NextHop | undefined;
}
