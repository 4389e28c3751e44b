// Unicast routes between BGP and IS-IS. Nothing that one has from the other goes back: BGP takes only the
// internal routes of IS-IS, and IS-IS only the routes of external peers.
import { type Destination, type Route, unicastRoute } from '../../bgp/client.js';
import { acceptingRule, changesOf } from '../../bgp/filter.js';
import type { Filter } from '../../config/sections/bgp-filter.js';
import type { Config } from '../../config/types.js';
import { formatPrefix, hostPrefix, type Prefix } from '../../net/address.js';
import type { UnicastRoute } from '../../rib/unicast.js';

/** A filter that lets a whole Internet table through must not take IS-IS down. */
export const MAX_ISIS_PREFIXES = 8192;

/** IS-IS has no routes to this router's own addresses, but they are part of it. */
export function routesFromIsis({ bier, instances, bgp }: Config, routes: Iterable<UnicastRoute>): Route[] {
  const filter = bgp?.redistribute.fromIsis;
  if (!filter) return [];
  const own = [
    bier.prefix,
    ...bier.subDomains.flatMap(({ address }) => address ?? []),
    ...instances.flatMap(({ sourceAddress }) => sourceAddress ?? []),
  ];
  return [
    ...own.map((address) => ({ prefix: hostPrefix(address), metric: 0 })),
    // The default route of a level 1 area leads nowhere outside it.
    ...[...routes].filter(({ external, prefix }) => !external && prefix.length > 0),
  ].flatMap(({ prefix, metric }) => {
    const route = unicastRoute(prefix, { origin: 'incomplete', med: metric });
    const rule = acceptingRule(filter, route.family, route.nlri, route.attributes);
    return rule
      ? { ...route, attributes: { ...route.attributes, ...changesOf(rule, route.attributes) } }
      : [];
  });
}

/** The prefixes that IS-IS is to advertise. Beyond the limit, they wait for room in the order of arrival. */
export class IsisPrefixes {
  private readonly chosen = new Map<string, Prefix>();

  get waiting(): number {
    return Math.max(0, this.chosen.size - MAX_ISIS_PREFIXES);
  }

  /** Whether that changed anything. */
  offer({ nlri, paths: [best] }: Destination, filter: Filter | undefined): boolean {
    if (nlri.type !== 'prefix') return false;
    const key = formatPrefix(nlri.prefix);
    const isWanted =
      filter &&
      best?.peer?.external &&
      !best.peer.vpn &&
      acceptingRule(filter, 'ipv6-unicast', nlri, best.attributes);
    if (!isWanted) return this.chosen.delete(key);
    const isNew = !this.chosen.has(key);
    this.chosen.set(key, nlri.prefix);
    return isNew;
  }

  list(): Prefix[] {
    const prefixes: Prefix[] = [];
    for (const prefix of this.chosen.values()) if (prefixes.push(prefix) === MAX_ISIS_PREFIXES) break;
    return prefixes;
  }
}
