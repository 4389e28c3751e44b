// How IS-IS ranks an advertised prefix, and whose prefix it is.
import type { IsisLevel } from '../../config/sections/isis.js';
import { type Address, type Family, familyOf, formatPrefix } from '../../net/address.js';
import type { Advertisement } from '../link-state/graph.js';
import { PREFIX_ATTRIBUTE, PREFIX_SUB_TLV } from './packet/code-points.js';
import type { PrefixEntry } from './packet/lsp-content.js';

/** The order of route types in RFC 7775 §3.4. */
export const PREFERENCE = { level1: 1, level2: 2, leakedDown: 3 } as const;

export interface IsisAdvertisement extends Advertisement {
  readonly entry: PrefixEntry;
}

export function advertisementOf(entry: PrefixEntry, level: IsisLevel): IsisAdvertisement {
  const { prefix, metric, down } = entry;
  const preference = level === 2 ? PREFERENCE.level2 : down ? PREFERENCE.leakedDown : PREFERENCE.level1;
  return { key: formatPrefix(prefix), prefix, metric, preference, entry };
}

/** Undefined without the attribute flags sub-TLV. Bits that are not sent count as 0 (RFC 7794 §2.1). */
export function attributesOf({
  subTlvs,
}: PrefixEntry): { isNode: boolean; isReadvertised: boolean } | undefined {
  const value = subTlvs.find(({ type }) => type === PREFIX_SUB_TLV.attributes)?.value;
  if (!value) return undefined;
  const has = (flag: number): boolean => ((value[0] ?? 0) & flag) !== 0;
  return { isNode: has(PREFIX_ATTRIBUTE.node), isReadvertised: has(PREFIX_ATTRIBUTE.readvertised) };
}

export type IsOwn = (entry: PrefixEntry) => boolean;

/** Tells a router's own prefixes from those that it leaks or redistributes. `addresses` are its interfaces'. */
export function ownership(
  level: IsisLevel,
  addresses: readonly Address[],
  entries: readonly PrefixEntry[],
): IsOwn {
  // A prefix that is leaked up from level 1 may carry no flag, but its metric is above 0. If a router lists no
  // interface address, its cheapest prefixes are taken as its own.
  const ownMetricOf = (family: Family): number =>
    addresses.some((address) => familyOf(address) === family)
      ? 0
      : entries
          .filter(({ prefix }) => familyOf(prefix.address) === family)
          .reduce((lowest, { metric }) => Math.min(lowest, metric), Infinity);
  const ownMetric = { 4: ownMetricOf(4), 6: ownMetricOf(6) };
  return (entry) => {
    const [attributes, { address }] = [attributesOf(entry), entry.prefix];
    if (entry.down || entry.external) return false;
    if (attributes) return !attributes.isReadvertised;
    return level === 1 || addresses.includes(address) || entry.metric === ownMetric[familyOf(address)];
  };
}
