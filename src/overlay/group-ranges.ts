// What the configuration says of a group: whether it is source-specific, and which RP it has.
import type { MembershipConfig } from '../config/sections/membership.js';
import type { PimConfig, RendezvousPointConfig } from '../config/sections/pim.js';
import { prefixContains, type Address } from '../net/address.js';

/** 232.0.0.0/8 and ff3x::/32 (RFC 4607 §1). */
const ASSIGNED_RANGES = /^(232\.|ff3.:0?:)/;

export function isSsmGroup({ ssmRanges }: MembershipConfig, group: Address): boolean {
  return ssmRanges?.some((range) => prefixContains(range, group)) ?? ASSIGNED_RANGES.test(group);
}

/** The RP with the longest range that holds the group (RFC 7761 §4.7.1). */
export function rendezvousPointOf(
  config: PimConfig | undefined,
  group: Address,
): RendezvousPointConfig | undefined {
  let best: { rp: RendezvousPointConfig; length: number } | undefined;
  for (const rp of config?.rendezvousPoints ?? []) {
    for (const range of rp.groups) {
      if (range.length > (best?.length ?? -1) && prefixContains(range, group))
        best = { rp, length: range.length };
    }
  }
  return best?.rp;
}
