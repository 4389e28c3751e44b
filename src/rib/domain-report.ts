// What a routing protocol has learnt of the other routers' BFR-ids and MTUs.
import type { Address } from '../net/address.js';

/** `listening`: neighbours are still sending their databases, or may yet come up. `alone`: there are none. */
export type SyncState = 'listening' | 'alone' | 'synchronized';

/** Another router that has a BFR-id. */
export interface Holder {
  readonly prefix: Address;
  readonly name?: string;
  /** It is a border router, and announces the BFR-id in a range, which may also span unused ones. */
  readonly isBorder?: boolean;
}

export interface SubDomainReport {
  readonly progress: SyncState;
  holderOf(bfrId: number): Holder | undefined;
  /** The smallest MTU that another router advertises. */
  readonly mtu?: { readonly mtu: number; readonly from: string };
}

/** By sub-domain. A missing sub-domain counts as `listening`. */
export type DomainReport = ReadonlyMap<number, SubDomainReport>;
