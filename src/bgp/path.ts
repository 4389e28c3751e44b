import type { Path } from './client.js';
import type { WireAttributes } from './codec/carried.js';
import type { BgpFamily } from './families.js';
import type { NextHop } from './next-hops.js';
import type { Nlri } from './nlri.js';

/** An Adj-RIB-In or a local client. The Loc-RIB keeps its counts up to date. */
export interface PathSource {
  received: number;
  accepted: number;
  /** Incremented when a session ends, which makes all earlier paths stale. */
  readonly epoch: number;
  stale: number;
  readonly routeReflectorClient?: boolean;
  /** Why a path was refused, if not by a filter rule. */
  refusalOf?(family: BgpFamily, path: RibPath): string | undefined;
}

export interface RibPath extends Path {
  readonly source: PathSource;
  /** The source's epoch when the path was received. */
  readonly epoch: number;
  /** Per path, because paths to one VPN prefix may have different labels. */
  readonly nlri: Nlri;
  /** The attributes before the import filter, so that a new filter needs no route refresh. */
  readonly received: WireAttributes;
  readonly accepted: boolean;
  readonly attributes: WireAttributes;
  /** What internal peers get instead. */
  readonly internal?: WireAttributes;
}

export interface Candidate extends RibPath {
  /** Absent on this router's own routes. */
  readonly nextHop: NextHop | undefined;
}
