// RPF routes: for each instance, the access port that each source prefix is behind.
import type { RpfRoute } from '../bier/flows.js';
import { LIMITS } from '../bier/limits.js';
import { type Address, type Family, familyOf, hostPrefix } from '../net/address.js';
import { networkOf, type Prefix } from '../net/address.js';
import { Listeners } from '../util/listeners.js';

export interface RpfEntry extends RpfRoute {
  /** The prefix is on the port's link, and not behind a customer router. */
  readonly isConnected: boolean;
  /** The RPF neighbour, if the route names it. */
  readonly nextHop?: Address;
  /** Absent for a port's subnets and for `source-routes`. */
  readonly kernel?: { readonly table: number; readonly protocol: number; readonly metric: number };
  /** An overlay takes this source from another router, although a kernel route leads to an access port. */
  readonly hasRemoteRoot?: boolean;
}

export type LocalRpfEntry = RpfEntry & { readonly port: string };

/** Called only when the routes are needed, since one event on a LAN may be followed by many. */
export type RpfSource = () => readonly RpfEntry[];

/** Includes its stand-ins, such as 0.0.0.0/1 and 2000::/3. */
export function isDefaultRoute(family: Family, length: number): boolean {
  return length < 8 || (family === 6 && length < 16);
}

class RouteSet {
  private readonly byLength = new Map<number, Map<Address, RpfEntry>>();
  /** The prefix lengths in use, longest first. */
  private lengths: number[] = [];

  get({ address, length }: Prefix): RpfEntry | undefined {
    return this.byLength.get(length)?.get(address);
  }

  set(route: RpfEntry): void {
    const { address, length } = route.prefix;
    if (this.byLength.get(length)?.set(address, route)) return;
    this.byLength.set(length, new Map([[address, route]]));
    this.lengths = [...this.byLength.keys()].sort((a, b) => b - a);
  }

  all(): RpfEntry[] {
    const all: RpfEntry[] = [];
    for (const routes of this.byLength.values()) for (const route of routes.values()) all.push(route);
    return all;
  }

  longestMatch({ address, length: longest }: Prefix): RpfEntry | undefined {
    for (const length of this.lengths) {
      const route = length <= longest && this.get(networkOf({ address, length }));
      if (route) return route;
    }
    return undefined;
  }
}

interface Selection {
  readonly routes: RouteSet;
  /** By source. */
  readonly overruled: Map<Address, RpfEntry>;
}

/** The first port with a prefix keeps it. A later route through the same port adds its next hop. */
function selectRoutes(offered: readonly RpfEntry[]): RouteSet {
  const [routes, statics, subnets] = [new RouteSet(), new RouteSet(), new RouteSet()];
  for (const route of offered) {
    if (route.kernel) continue;
    if ((routes.get(route.prefix) ?? route).port !== route.port) continue;
    routes.set(route);
    (route.isConnected ? subnets : statics).set(route);
  }
  for (const route of offered) {
    if (!route.kernel) continue;
    if (routes.get(route.prefix)) continue;
    // `source-routes` win however long the kernel's prefix is, except that a default leaves the links their hosts.
    const configured = statics.longestMatch(route.prefix)?.prefix;
    if (configured && !(route.isConnected && isDefaultRoute(familyOf(configured.address), configured.length)))
      continue;
    // Of two ports on the gateway's LAN, the kernel may have chosen the one that stands by.
    const lan = !route.forwards && route.nextHop && subnets.longestMatch(hostPrefix(route.nextHop));
    routes.set(
      lan && lan.forwards && lan.port !== route.port ? { ...route, port: lan.port, forwards: true } : route,
    );
  }
  return routes;
}

export class RpfTable {
  readonly changed = new Listeners<[instance: string]>();
  /** By instance, and then by protocol. */
  private readonly sources = new Map<string, Map<string, RpfSource>>();
  private readonly selections = new Map<string, Selection>();
  private readonly remoteSources = new Map<string, Set<Address>>();
  /** The instances whose listeners have yet to hear of a remote source. */
  private readonly untold = new Set<string>();

  /** To be called again whenever `source` may give other routes. Undefined withdraws them. */
  set(protocol: string, instance: string, source: RpfSource | undefined): void {
    const sources = this.sources.get(instance) ?? new Map<string, RpfSource>();
    if (source) sources.set(protocol, source);
    else if (!sources.delete(protocol)) return;
    if (sources.size > 0) this.sources.set(instance, sources);
    else this.sources.delete(instance);
    this.selections.delete(instance);
    this.changed.call(instance);
  }

  withdraw(protocol: string): void {
    for (const instance of this.sources.keys()) this.set(protocol, instance, undefined);
  }

  /** Says whether an overlay has chosen another router as a source's root. That overrules the kernel's routes. */
  setRemote(instance: string, source: Address, isRemote: boolean): void {
    const sources = this.remoteSources.get(instance) ?? new Set();
    if (isRemote) sources.add(source);
    else sources.delete(source);
    if (sources.size > 0) this.remoteSources.set(instance, sources);
    else this.remoteSources.delete(instance);
    const { routes, overruled } = this.select(instance);
    const entry = isRemote ? overrule(routes, source) : undefined;
    if (entry) overruled.set(source, entry);
    if (!(entry ?? overruled.delete(source)) || this.untold.has(instance)) return;
    // Thousands of sources may be joined at once, and each listener reads all routes.
    this.untold.add(instance);
    queueMicrotask(() => {
      this.untold.delete(instance);
      this.changed.call(instance);
    });
  }

  /** What the links, the configuration and the kernel say, whichever roots the overlays have chosen. */
  ownRoutesOf(instance: string): RpfEntry[] {
    return this.select(instance).routes.all();
  }

  routesOf(instance: string): RpfEntry[] {
    const { overruled } = this.select(instance);
    if (overruled.size === 0) return this.ownRoutesOf(instance);
    const isOverruled = ({ prefix: { address, length } }: RpfEntry): boolean =>
      overruled.get(address)?.prefix.length === length;
    return [...this.ownRoutesOf(instance).filter((route) => !isOverruled(route)), ...overruled.values()];
  }

  /** The longest prefix wins, as in the data plane. Undefined unless that leads to an access port. */
  lookUp(instance: string, address: Address): LocalRpfEntry | undefined {
    const { routes, overruled } = this.select(instance);
    const route = overruled.has(address) ? undefined : routes.longestMatch(hostPrefix(address));
    return route?.port === undefined ? undefined : { ...route, port: route.port };
  }

  /** For the data plane, which drops the last if they are too many. A route without those within it would be wrong. */
  all(): RpfRoute[] {
    const routes = [...this.sources.keys()].flatMap((instance) => this.routesOf(instance));
    const rank = ({ kernel, prefix }: RpfEntry): number => (kernel ? prefix.length : Number.MAX_SAFE_INTEGER);
    if (routes.length > LIMITS.prefixes) routes.sort((a, b) => rank(b) - rank(a));
    return routes.map(({ instance, prefix, port, forwards, isLoose }) =>
      isLoose ? { instance, prefix, port, forwards, isLoose } : { instance, prefix, port, forwards },
    );
  }

  private select(instance: string): Selection {
    const known = this.selections.get(instance);
    if (known) return known;
    const routes = selectRoutes(
      [...(this.sources.get(instance)?.values() ?? [])].flatMap((source) => source()),
    );
    const overruled = new Map<Address, RpfEntry>();
    for (const source of this.remoteSources.get(instance) ?? []) {
      const entry = overrule(routes, source);
      if (entry) overruled.set(source, entry);
    }
    const selection = { routes, overruled };
    if (this.sources.has(instance)) this.selections.set(instance, selection);
    return selection;
  }
}

function overrule(routes: RouteSet, source: Address): RpfEntry | undefined {
  const prefix = hostPrefix(source);
  const route = routes.longestMatch(prefix);
  if (!route?.kernel || route.port === undefined) return undefined;
  return { instance: route.instance, prefix, forwards: false, isConnected: false, hasRemoteRoot: true };
}
