// Policy at the edge of the BIER domain: what is kept from a neighbour outside it, and how that is reported.
import type { FilterRule } from '../config/sections/bgp-filter.js';
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import type { Address, Prefix } from '../net/address.js';
import type { Attributes } from './attributes.js';
import { withoutVpnCommunities, type CarriedAttributes, type WireAttributes } from './codec/carried.js';

export interface OutsideRoute {
  readonly neighbor: Address;
  readonly prefix: Prefix;
  readonly nextHop: Address;
  /** The import rule that accepts it. */
  readonly rule: FilterRule;
}

/** The checks that need the router's knowledge of the BIER domain. */
export interface DomainGuard {
  /** Why a route from outside may not be used, if it may not. */
  refusalOf(route: OutsideRoute): string | undefined;
  /** Whether the route to an address was learnt on a VPN's access port. */
  isDiverted(address: Address): boolean;
}

/** RFC 9793 §7 and RFC 8669 §4. */
const DOMAIN_ONLY: Attributes = {
  bier: undefined,
  gBier: undefined,
  serviceSid: undefined,
  msid: undefined,
};

/** Without the attributes and communities that name the domain's routers and VPNs. */
export function withoutDomainAttributes(
  codecs: CarriedAttributes,
  attributes: WireAttributes,
): WireAttributes {
  if (attributes.carried.length === 0) return attributes;
  const changed = codecs.change(attributes, DOMAIN_ONLY);
  return Object.assign(changed, {
    carried: withoutVpnCommunities(changed.carried),
    routeTargets: undefined,
    sourceAs: undefined,
    routeImport: undefined,
  });
}

/** For the log and `show bgp neighbors`: what a neighbour's configuration keeps from crossing its session. */
export function policyProblem(neighbor: BgpNeighborConfig): string | undefined {
  const missing = (['import', 'export'] as const).filter((direction) => !neighbor[direction]);
  const verbs = missing.map((direction) => (direction === 'import' ? 'accepted' : 'sent'));
  const problems = [];
  if (missing.length > 0) {
    const effect = `no ${missing.join(' or ')} policy, so no routes are ${verbs.join(' or ')} (RFC 8212)`;
    problems.push(
      `${effect}; add an ${missing.join(' and an ')} filter, or bier-domain for a router of the domain`,
    );
  }
  if (neighbor.unusedFamilies.length > 0) {
    problems.push(`${neighbor.unusedFamilies.join(', ')} left out, as the neighbour lacks bier-domain`);
  }
  return problems.join('; ') || undefined;
}
