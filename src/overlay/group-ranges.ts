import type { PimConfig, RendezvousPointConfig } from '../config/sections/pim.js';
import { prefixContains, type Address } from '../net/address.js';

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
