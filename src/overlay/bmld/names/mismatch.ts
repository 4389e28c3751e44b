import { describeRoot } from '../../../bier/roots.js';
import type { Address } from '../../../net/address.js';
import type { NodeIdentity } from '../extensions.js';
import { rootsOf } from './heard-names.js';
import type { Selector } from './messages.js';

/** Another router has another VPN for an outer source or label. */
export interface Mismatch {
  readonly instance: string;
  /** The other router's role: a `root`'s data is dropped, and a `leaf` is sent none. */
  readonly role: 'root' | 'leaf';
  readonly bfrId: number;
  readonly prefix: Address;
  /** The outer source or label, in words. */
  readonly root: string;
  readonly localVpn: string;
  /** Untrusted text from the network. */
  readonly remoteVpn: string;
}

export const MISMATCH_MESSAGES = {
  root: 'VPN mismatch: a root names another VPN than this router takes it for, so its data is dropped',
  leaf: 'VPN mismatch: a leaf takes this root for another VPN, so it is sent no data',
} as const;

export function describeSelector(selector: Selector, { subDomain, bfrId }: NodeIdentity): string {
  return describeRoot(rootsOf(selector, subDomain, bfrId)[0] ?? '');
}
