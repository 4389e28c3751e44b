// The routes of the last SPF, with failed next hops taken out. Each BFR-id still has one entry in each BIFT, so
// a repair cannot duplicate a packet.
import type { BierNeighbor, BierRoute, Gateway } from '../../bier/routes.js';
import { type Address, formatPrefix, type Mac, networkOf } from '../../net/address.js';
import type { NextHop, Routing, UnicastRoute } from '../../rib/unicast.js';
import type { LfaTable } from './lfa.js';
import { hopKey } from './spf.js';

/** By `hopKey`, the MAC of each next hop whose adjacency is up. */
export type LiveHops = ReadonlyMap<string, Mac>;

export class Repair<Route extends UnicastRoute> {
  /** How many routes have moved to their remaining paths or their LFA. */
  moved = 0;
  readonly routing: Routing<Route>;
  /** The prefix lengths among the routes, longest first. */
  private readonly lengths: number[];
  private readonly liveness = new Map<NextHop, boolean>();
  private readonly hopsByNeighbor = new Map<Address, readonly NextHop[]>();

  constructor(
    private readonly before: Routing<Route>,
    private readonly lfas: LfaTable | undefined,
    private readonly live: LiveHops,
  ) {
    const { routes, underlay } = before;
    this.lengths = [...new Set(Array.from(routes.values(), ({ prefix }) => prefix.length))].sort(
      (a, b) => b - a,
    );
    const tables = underlay.tables.map((table) => ({
      ...table,
      routes: table.routes.map((route) => this.bierRoute(route)),
    }));
    this.routing = {
      underlay: { ...underlay, tables },
      routes: new Map(Array.from(routes, ([prefix, route]) => [prefix, this.unicastRoute(prefix, route)])),
    };
  }

  /** Cached, because thousands of routes share a few next hops. */
  private readonly isLive = (hop: NextHop): boolean => {
    let isLive = this.liveness.get(hop);
    if (isLive === undefined) this.liveness.set(hop, (isLive = this.live.has(hopKey(hop))));
    return isLive;
  };

  private unicastRoute(prefix: string, route: Route): Route {
    if (route.nextHops.every(this.isLive)) return route;
    const nextHops = route.nextHops.filter(this.isLive);
    const lfa = this.lfas?.byPrefix.get(prefix)?.nextHop;
    if (nextHops.length === 0 && lfa && this.isLive(lfa)) nextHops.push(lfa);
    if (nextHops.length === 0) return route;
    this.moved++;
    return { ...route, nextHops };
  }

  private bierRoute(route: BierRoute): BierRoute {
    if (route.neighbors.every((neighbor) => this.hopsTo(neighbor).every(this.isLive))) return route;
    let neighbors = route.neighbors.flatMap((neighbor) => this.through(neighbor, this.hopsTo(neighbor)));
    const lfa = this.lfas?.byBierRoute.get(route);
    if (neighbors.length === 0 && lfa?.neighbors) {
      neighbors = lfa.neighbors.flatMap((neighbor) => this.through(neighbor, [lfa.nextHop]));
    }
    if (neighbors.length === 0) return route;
    this.moved++;
    return { ...route, neighbors };
  }

  /** The neighbour, pinned to the live ones among `hops`. Empty if none is live. */
  private through(neighbor: BierNeighbor, hops: readonly NextHop[]): BierNeighbor[] {
    const via = hops.flatMap((hop): Gateway[] => {
      const mac = this.live.get(hopKey(hop));
      return mac === undefined ? [] : [{ ...hop, mac }];
    });
    return via.length > 0 ? [{ ...neighbor, via }] : [];
  }

  /** By longest match, because a router may advertise only a locator that covers its BIER address. */
  private hopsTo({ address, links }: BierNeighbor): readonly NextHop[] {
    if (links) return links;
    let hops = this.hopsByNeighbor.get(address);
    for (const length of hops ? [] : this.lengths) {
      hops ??= this.before.routes.get(formatPrefix(networkOf({ address, length })))?.nextHops;
    }
    hops ??= [];
    this.hopsByNeighbor.set(address, hops);
    return hops;
  }
}
