// The topology of listed routers, from their tables. A link is an adjacency, and a parent that is no neighbour is the
// near end of a tunnel. Metrics count BIER hops. Pure.
import type { Domain, DomainNode } from '../../bier/domain.js';
import type { Address } from '../../net/address.js';
import type { RouterList } from './list.js';
import { hasTarget, type Tables } from './survey.js';

interface Arrival {
  /** The places of the last routers before this one. */
  readonly parents: ReadonlySet<number>;
  readonly hops: number;
}

/** Follows one router's bit from table to table. It ends at a router whose table is unknown. */
function follow(list: RouterList, tables: Tables, start: number, target: number): Arrival {
  const parents = new Set<number>();
  const distances = new Map([[start, 0]]);
  let hops = Infinity;
  for (const [place, distance] of distances) {
    const rows = tables.get(list.routers[place]?.prefix ?? '')?.filter((row) => hasTarget(row, target));
    for (const next of rows?.map(({ via }) => via ?? target) ?? []) {
      if (next === target) {
        parents.add(place);
        hops = Math.min(hops, distance + 1);
      } else if (!distances.has(next) && next < list.routers.length) distances.set(next, distance + 1);
    }
  }
  return { parents, hops };
}

/** `tables` has this router's own too. */
export function domainOf(list: RouterList, tables: Tables, asksPhp: (prefix: Address) => boolean): Domain {
  const start = list.placeOf(list.ownPrefix) ?? 0;
  const arrivals = list.routers.map((_, place): Arrival =>
    place === start ? { parents: new Set(), hops: 0 } : follow(list, tables, start, place),
  );
  const prefixAt = (place: number | undefined): Address | [] => list.routers[place ?? -1]?.prefix ?? [];
  const nodes = new Map<number, DomainNode>();
  const entered = new Set<number>();
  const add = (place: number): void => {
    const [router, arrival] = [list.routers[place], arrivals[place]];
    if (!router || !arrival || entered.has(place)) return;
    entered.add(place);
    for (const parent of arrival.parents) add(parent);
    // Tables that are read while routes change may form a circle, which is cut here.
    const parents = [...arrival.parents].filter(
      (parent) => (nodes.get(parent)?.metric ?? Infinity) < Infinity,
    );
    const { prefix, name, bfrId } = router;
    const adjacent = tables.get(prefix)?.flatMap(({ via }) => prefixAt(via)) ?? [];
    const address = list.bierAddress(router);
    nodes.set(place, {
      id: prefix,
      name: name ?? prefix,
      hostname: name,
      isLan: false,
      overload: false,
      metric: arrival.hops,
      parents: (parents.length === 0 && arrival.parents.size > 0 ? [start] : parents).flatMap(prefixAt),
      neighbors: new Map(adjacent.map((other) => [other, 1])),
      bier: [{ subDomain: list.subDomain.id, bfrId, prefix, address, php: asksPhp(prefix) }],
      leaked: [],
      announcements: [],
      oneWayLinks: [],
    });
  };
  add(start);
  list.routers.forEach((_, place) => add(place));
  const all = [...nodes.values()];
  return [
    ...all.filter(({ metric }) => metric < Infinity),
    ...all.filter(({ metric }) => metric === Infinity),
  ];
}
