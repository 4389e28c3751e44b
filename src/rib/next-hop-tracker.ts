// Next-hop tracking, for routes whose next hop is not adjacent, as BGP's (RFC 4271 §9.1.2.1). Each next hop is
// resolved recursively through the kernel's main table, and its routes are installed with the result.
import { isDeepStrictEqual } from 'node:util';
import { lookUpRoute, watchLookups } from '../linux/next-hops.js';
import type { Watcher } from '../linux/watcher.js';
import { type Address, familyOf, formatPrefix, type Prefix, prefixContains } from '../net/address.js';
import { needsZone, withoutZone, type ZonedAddress, zoneOf } from '../net/zone.js';
import { Throttle } from '../util/throttle.js';
import { KernelRoutes, type KernelRoutesHost, type RouteOwner } from './kernel-routes.js';
import type { Exit, NextHop } from './unicast.js';

/** How many of the protocol's own routes a next hop may be resolved through. */
const MAX_RECURSION = 4;
const REFRESH = { gatherMs: 5, share: 1 / 5, maxDelayMs: 1000 };

interface Resolved {
  readonly cost: number;
  readonly nextHops: readonly NextHop[];
  /** The lookups that led here: each address, with the length of the route that matched. */
  readonly steps: readonly Prefix[];
}

export interface TrackerListener {
  isVpnPort(name: string): boolean;
  /** `costTo` and `exitTo` may give other answers. */
  costsChanged(): void;
}

export class NextHopTracker {
  readonly kernel: KernelRoutes;
  private resolved = new Map<Address, Resolved | undefined>();
  /** The next hops that are unresolved because one of the protocol's own routes leads them into a VPN. */
  private diverted = new Set<Address>();
  private interfaceNames = new Map<number, string>();
  private upInterfaces = new Set<string>();
  /** The routes to install, by prefix. */
  private readonly chosen = new Map<string, { prefix: Prefix; nextHop: Address }>();
  /** By next hop, the prefixes of its routes. */
  private readonly dependents = new Map<Address, Set<string>>();
  private readonly throttle: Throttle;
  private readonly events: Watcher;

  constructor(
    private readonly host: KernelRoutesHost,
    private readonly owner: RouteOwner,
    private readonly igpMetric: (prefix: string) => number | undefined,
    private readonly listener: TrackerListener,
  ) {
    this.kernel = new KernelRoutes(host, owner);
    this.throttle = new Throttle(host.clock, REFRESH, () => this.refresh());
    this.events = watchLookups(this.refreshSoon);
    host.interfaces.onChanged(this.refreshSoon);
    this.readInterfaces();
  }

  readonly refreshSoon = (): void => this.throttle.request();

  costTo(address: Address): number | undefined {
    return this.resolutionOf(address)?.cost;
  }

  exitTo(address: Address): Exit | undefined {
    const found = this.resolutionOf(address);
    return found?.nextHops[0] && { port: found.nextHops[0].interface, isOnLink: found.cost === 0 };
  }

  isDiverted(address: Address): boolean {
    return !this.resolutionOf(address) && this.diverted.has(address);
  }

  /** Installs a route for as long as its next hop resolves. Without a next hop, removes it. */
  setRoute(prefix: Prefix, nextHop: Address | undefined): void {
    const key = formatPrefix(prefix);
    const before = this.chosen.get(key)?.nextHop;
    if (nextHop === before) return;
    if (before !== undefined) {
      const dependents = this.dependents.get(before);
      if (dependents?.delete(key) && dependents.size === 0) this.dependents.delete(before);
      this.chosen.delete(key);
    }
    if (nextHop !== undefined) {
      this.chosen.set(key, { prefix, nextHop });
      this.dependents.set(nextHop, (this.dependents.get(nextHop) ?? new Set<string>()).add(key));
    }
    this.write(key);
    // Also empties the cache of resolutions, which would grow with every next hop ever seen.
    this.refreshSoon();
  }

  /** Why the kernel does not have a route that was chosen for it. */
  problem(prefix: string): string | undefined {
    const route = this.chosen.get(prefix);
    const found = route && this.resolutionOf(route.nextHop);
    return (route && found && obstacle(route.prefix, found)) ?? this.kernel.problem(prefix);
  }

  close(): void {
    this.events.close();
    this.throttle.cancel();
    this.kernel.close();
  }

  private write(key: string): void {
    const route = this.chosen.get(key);
    const found = route && this.resolutionOf(route.nextHop);
    const isUsable = route && found && obstacle(route.prefix, found) === undefined;
    this.kernel.update(key, isUsable ? { prefix: route.prefix, nextHops: found.nextHops } : undefined);
  }

  private resolutionOf(address: Address): Resolved | undefined {
    if (!this.resolved.has(address)) this.resolved.set(address, this.resolve(address, []));
    return this.resolved.get(address);
  }

  /** One of the protocol's own routes counts only while its next hop resolves, or it would keep itself alive. */
  private resolve(address: Address, earlier: readonly Prefix[]): Resolved | undefined {
    if (earlier.length > MAX_RECURSION) return undefined;
    if (needsZone(address)) return this.resolveOnLink(address, earlier);
    const { key, paths } = lookUpRoute(this.host.netlink, address);
    const steps = [...earlier, { address, length: key?.prefix.length ?? 128 }];
    if (key?.protocol === this.owner.protocol) {
      // Through a customer's default route, a PE that has failed would still seem reachable.
      if (paths.some(({ ifindex }) => this.listener.isVpnPort(this.interfaceNames.get(ifindex) ?? ''))) {
        return void this.diverted.add(address);
      }
      const nextHop = this.chosen.get(formatPrefix(key.prefix))?.nextHop;
      const found = nextHop === undefined ? undefined : this.resolve(nextHop, steps);
      return found && { ...found, cost: Math.max(found.cost, 1) };
    }
    const nextHops = paths.flatMap(({ ifindex, gateway = address }) => {
      const name = this.interfaceNames.get(ifindex);
      return name === undefined ? [] : { interface: name, address: gateway };
    });
    if (nextHops.length === 0) return undefined;
    // The kernel lists the paths in no fixed order.
    nextHops.sort((a, b) => (`${a.interface} ${a.address}` < `${b.interface} ${b.address}` ? -1 : 1));
    if (paths.every(({ gateway }) => gateway === undefined)) return { cost: 0, nextHops, steps };
    const metric = key && (this.igpMetric(formatPrefix(key.prefix)) ?? key.metric);
    return { cost: Math.max(metric ?? 0, 1), nextHops, steps };
  }

  /** A link-local address needs no route. Without a zone it could be on any link, so it is on none. */
  private resolveOnLink(address: ZonedAddress, steps: readonly Prefix[]): Resolved | undefined {
    const name = zoneOf(address);
    if (name === undefined || !this.upInterfaces.has(name)) return undefined;
    return { cost: 0, nextHops: [{ interface: name, address: withoutZone(address) }], steps };
  }

  private readInterfaces(): void {
    const up = [...this.host.interfaces.all()].filter((each) => each.up);
    this.interfaceNames = new Map(up.map(({ ifindex, name }) => [ifindex, name]));
    this.upInterfaces = new Set(this.interfaceNames.values());
  }

  private refresh(): void {
    const before = this.resolved;
    this.resolved = new Map();
    this.diverted = new Set();
    this.readInterfaces();
    for (const [nextHop, keys] of this.dependents) {
      if (!isDeepStrictEqual(before.get(nextHop), this.resolutionOf(nextHop)))
        for (const key of keys) this.write(key);
    }
    this.listener.costsChanged();
  }
}

function obstacle(prefix: Prefix, { steps, nextHops }: Resolved): string | undefined {
  if (steps.some(({ address, length }) => prefix.length >= length && prefixContains(prefix, address))) {
    return 'it would replace the route to its own next hop';
  }
  const isImpossible =
    familyOf(prefix.address) === 6 && nextHops.some(({ address }) => familyOf(address) === 4);
  return isImpossible ? 'its gateway is IPv4' : undefined;
}
