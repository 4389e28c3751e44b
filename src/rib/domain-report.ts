// What an underlay protocol has learnt that bears on this router's own settings.
import type { Address } from '../net/address.js';

/** `listening`: neighbours are there, or may be, and have more to tell. `alone`: there is nobody to ask. */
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

/** By sub-domain. One that is missing counts as `listening`. */
export type DomainReport = ReadonlyMap<number, SubDomainReport>;
