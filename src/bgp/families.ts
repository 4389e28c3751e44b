import { BGP_FAMILIES, type BgpFamily } from '../config/sections/bgp-filter.js';
import type { Family } from '../net/address.js';

/** `version` is that of the prefixes, or of the customer's addresses in MCAST-VPN. */
export const FAMILIES = {
  'ipv4-unicast': { version: 4, safi: 1, kind: 'prefix' },
  'ipv6-unicast': { version: 6, safi: 1, kind: 'prefix' },
  'ipv4-multicast': { version: 4, safi: 2, kind: 'prefix' },
  'ipv6-multicast': { version: 6, safi: 2, kind: 'prefix' },
  'ipv4-vpn': { version: 4, safi: 128, kind: 'vpn' },
  'ipv6-vpn': { version: 6, safi: 128, kind: 'vpn' },
  'ipv4-vpn-multicast': { version: 4, safi: 129, kind: 'vpn' },
  'ipv6-vpn-multicast': { version: 6, safi: 129, kind: 'vpn' },
  'ipv4-mvpn': { version: 4, safi: 5, kind: 'mvpn' },
  'ipv6-mvpn': { version: 6, safi: 5, kind: 'mvpn' },
} as const satisfies Record<BgpFamily, unknown>;

export { BGP_FAMILIES, type BgpFamily };

export function afiOf(version: Family): number {
  return version === 4 ? 1 : 2;
}

export function findFamily(afi: number, safi: number): BgpFamily | undefined {
  return BGP_FAMILIES.find((name) => afiOf(FAMILIES[name].version) === afi && FAMILIES[name].safi === safi);
}
