// BGP's side of redistribution: its filters, between the RIB's prefixes and BGP routes.
import { type Destination, type Route, unicastRoute } from '../../bgp/client.js';
import { acceptingRule, changesOf } from '../../bgp/filter.js';
import type { Filter } from '../../config/sections/bgp-filter.js';
import type { RedistributedPrefix } from '../../rib/redistribution.js';

export function routesFromIgp(prefixes: readonly RedistributedPrefix[], filter: Filter): Route[] {
  return prefixes.flatMap(({ prefix, metric }) => {
    const route = unicastRoute(prefix, { origin: 'incomplete', med: metric });
    const rule = acceptingRule(filter, route.family, route.nlri, route.attributes);
    return rule
      ? { ...route, attributes: { ...route.attributes, ...changesOf(rule, route.attributes) } }
      : [];
  });
}

/** Only routes from other ASes qualify, so that nothing of the IGP's own goes back into it. */
export function goesIntoIgp({ nlri, paths: [best] }: Destination, filter: Filter | undefined): boolean {
  if (!filter || !best?.peer?.external || best.peer.vpn) return false;
  return acceptingRule(filter, 'ipv6-unicast', nlri, best.attributes) !== undefined;
}
