// What a trace finds. Scripts rely on these fields.
import type { LostLink, RouterName } from './directory.js';
import type { Probes } from './run.js';

/** Why a branch ends at a router. */
export type Cause =
  /** With `lostLinks` if the routing protocol has withdrawn the BFR-ids. */
  | { readonly reason: 'no-entry'; readonly lostLinks?: readonly LostLink[] }
  | { readonly reason: 'no-next-hop'; readonly towards: RouterName }
  | {
      readonly reason: 'mtu';
      readonly towards: RouterName;
      readonly mtu: number;
      readonly packetLength: number;
    }
  /** `too-long`: only a shorter request is answered. `php`: the neighbour is a PHP leaf, which need not answer. */
  | { readonly reason: 'no-answer' | 'too-long' | 'php'; readonly towards: RouterName }
  | { readonly reason: 'refused'; readonly returnCode: number; readonly meaning: string }
  | { readonly reason: 'loop' | 'max-ttl' | 'interrupted' };

export type Ending = Cause & { readonly bfrIds: readonly number[] };

/** A router, at one place in the tree. A router that forwards but does not answer has no `rttMs`. */
export interface Hop extends RouterName {
  readonly ttl: number;
  /** The MTU of the link that leads to the router. */
  readonly mtu?: number;
  rttMs?: number;
  returnCode?: number;
  /** Set if the router is a target. */
  bfrId?: number;
  php?: boolean;
  readonly endings: Ending[];
  readonly next: Hop[];
}

export interface TraceTarget extends RouterName {
  readonly bfrId: number;
  readonly status: 'reached' | 'php' | 'lost';
  readonly php: boolean;
  /** For a target that was not reached: the last router that had the packet, and why it went no further. */
  readonly lastRouter?: RouterName;
  readonly reason?: Cause['reason'];
}

export interface TraceResult extends Probes {
  readonly tree: Hop;
  readonly targets: readonly TraceTarget[];
}
