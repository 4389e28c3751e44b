// BGP and the kernel's main table: the way to each next hop, and the routes that BGP puts there.
import { isDeepStrictEqual } from 'node:util';
import type { Destination } from '../bgp/client.js';
import type { BgpFamily } from '../bgp/families.js';
import { acceptingRule } from '../bgp/filter.js';
import type { Filter } from '../config/sections/bgp-filter.js';
import { watchEvents } from '../linux/netlink.js';
import { lookUpRoute } from '../linux/next-hops.js';
import type { Watcher } from '../linux/watcher.js';
import { type Address, familyOf, formatPrefix, type Prefix, prefixContains } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import { KernelRoutes, ROUTE_OWNERS, type WantedRoute } from './kernel-routes.js';
import type { ServiceContext } from '../daemon/context/service.js';
import type { Exit } from '../daemon/bgp/guard.js';

/** How many BGP routes a next hop may be resolved through. */
const MAX_RECURSION = 4;
const GATHER_MS = 5;

interface Way {
  readonly cost: number;
  readonly nextHops: WantedRoute['nextHops'];
  /** The lookups that led here: each address, with the length of the route that matched. */
  readonly steps: readonly Prefix[];
}

export interface UnicastOwner {
  /** The IGP's metric for one of the kernel's prefixes. */
  igpMetric(prefix: string): number | undefined;
  isVpnPort(name: string): boolean;
  costsChanged(): void;
}

export class Unicast {
  readonly kernelRoutes: KernelRoutes;
  private ways = new Map<Address, Way | undefined>();
  /** Those of the addresses in `ways` that a BGP route leads into a VPN. */
  private diverted = new Set<Address>();
  private interfaceNames = new Map<number, string>();
  /** The routes to install, by prefix. */
  private readonly chosen = new Map<string, { prefix: Prefix; nextHop: Address }>();
  private readonly users = new Map<Address, Set<string>>();
  private lastDurationMs = 0;
  private readonly alarm: Alarm;
  private readonly events: Watcher;

  constructor(
    private readonly context: ServiceContext,
    private readonly owner: UnicastOwner,
  ) {
    this.kernelRoutes = new KernelRoutes(context, ROUTE_OWNERS.bgp, [4, 6]);
    this.alarm = new Alarm(context.clock, () => this.refresh());
    this.events = watchEvents(['ipv4Route', 'ipv6Route', 'nextHop'], {
      event: this.refreshSoon,
      overrun: this.refreshSoon,
    });
    context.onInterfacesChanged(this.refreshSoon);
    this.readInterfaces();
  }

  /** However fast the kernel's routes change, following them takes at most a fifth of the time. */
  readonly refreshSoon = (): void => this.alarm.ringWithin(GATHER_MS + 4 * this.lastDurationMs);

  costTo(address: Address): number | undefined {
    return this.wayTo(address)?.cost;
  }

  exitTo(address: Address): Exit | undefined {
    const way = this.wayTo(address);
    return way?.nextHops[0] && { port: way.nextHops[0].interface, isOnLink: way.cost === 0 };
  }

  isDiverted(address: Address): boolean {
    return !this.wayTo(address) && this.diverted.has(address);
  }

  /** Installs the best path of a destination if it was learnt and passes the filter, or else removes it. */
  offer(family: BgpFamily, { nlri, paths: [best] }: Destination, filter: Filter): void {
    if (nlri.type !== 'prefix') return;
    const key = formatPrefix(nlri.prefix);
    const before = this.chosen.get(key)?.nextHop;
    const nextHop =
      best?.peer && acceptingRule(filter, family, nlri, best.attributes) && best.attributes.nextHop;
    if (nextHop === before) return;
    if (before !== undefined) {
      const users = this.users.get(before);
      if (users?.delete(key) && users.size === 0) this.users.delete(before);
      this.chosen.delete(key);
    }
    if (nextHop !== undefined) {
      this.chosen.set(key, { prefix: nlri.prefix, nextHop });
      this.users.set(nextHop, (this.users.get(nextHop) ?? new Set<string>()).add(key));
    }
    this.write(key);
    // Also empties the cache of ways, which would grow with every next hop ever seen.
    this.refreshSoon();
  }

  /** Why the kernel does not have a route that was chosen for it. */
  problem(prefix: string): string | undefined {
    const route = this.chosen.get(prefix);
    const way = route && this.wayTo(route.nextHop);
    return (route && way && obstacle(route.prefix, way)) ?? this.kernelRoutes.problem(prefix);
  }

  close(): void {
    this.events.close();
    this.alarm.cancel();
    this.kernelRoutes.close();
  }

  private write(key: string): void {
    const route = this.chosen.get(key);
    const way = route && this.wayTo(route.nextHop);
    const isUsable = route && way && obstacle(route.prefix, way) === undefined;
    this.kernelRoutes.update(key, isUsable ? { prefix: route.prefix, nextHops: way.nextHops } : undefined);
  }

  private wayTo(address: Address): Way | undefined {
    if (!this.ways.has(address)) this.ways.set(address, this.resolve(address, []));
    return this.ways.get(address);
  }

  /** One of BGP's own routes counts only while its next hop does, or it would keep itself alive. */
  private resolve(address: Address, earlier: readonly Prefix[]): Way | undefined {
    if (earlier.length > MAX_RECURSION) return undefined;
    const { key, paths } = lookUpRoute(this.context.netlink, address);
    const steps = [...earlier, { address, length: key?.prefix.length ?? 128 }];
    if (key?.protocol === ROUTE_OWNERS.bgp.protocol) {
      // A customer's default route is no way to a PE, which would then never seem to be gone.
      if (paths.some(({ ifindex }) => this.owner.isVpnPort(this.interfaceNames.get(ifindex) ?? ''))) {
        return void this.diverted.add(address);
      }
      const nextHop = this.chosen.get(formatPrefix(key.prefix))?.nextHop;
      const way = nextHop === undefined ? undefined : this.resolve(nextHop, steps);
      return way && { ...way, cost: Math.max(way.cost, 1) };
    }
    const nextHops = paths.flatMap(({ ifindex, gateway = address }) => {
      const name = this.interfaceNames.get(ifindex);
      return name === undefined ? [] : { interface: name, address: gateway };
    });
    if (nextHops.length === 0) return undefined;
    // The kernel lists the paths in no fixed order.
    nextHops.sort((a, b) => (`${a.interface} ${a.address}` < `${b.interface} ${b.address}` ? -1 : 1));
    if (paths.every(({ gateway }) => gateway === undefined)) return { cost: 0, nextHops, steps };
    const metric = key && (this.owner.igpMetric(formatPrefix(key.prefix)) ?? key.metric);
    return { cost: Math.max(metric ?? 0, 1), nextHops, steps };
  }

  private readInterfaces(): void {
    const up = [...this.context.interfaces()].filter((each) => each.up);
    this.interfaceNames = new Map(up.map(({ ifindex, name }) => [ifindex, name]));
  }

  private refresh(): void {
    const started = this.context.clock.now();
    const before = this.ways;
    this.ways = new Map();
    this.diverted = new Set();
    this.readInterfaces();
    for (const [nextHop, keys] of this.users) {
      if (!isDeepStrictEqual(before.get(nextHop), this.wayTo(nextHop)))
        for (const key of keys) this.write(key);
    }
    this.owner.costsChanged();
    this.lastDurationMs = Math.min(this.context.clock.now() - started, 250);
  }
}

function obstacle(prefix: Prefix, { steps, nextHops }: Way): string | undefined {
  if (steps.some(({ address, length }) => prefix.length >= length && prefixContains(prefix, address))) {
    return 'it would replace the route to its own next hop';
  }
  const isImpossible =
    familyOf(prefix.address) === 6 && nextHops.some(({ address }) => familyOf(address) === 4);
  return isImpossible ? 'its gateway is IPv4' : undefined;
}
