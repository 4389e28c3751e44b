// Keeps one protocol's routes in the kernel, also when a link flap or an operator removes them.
// The kernel tells routes apart by prefix and metric, not by protocol, and would replace another's as readily
// as ours. So a route is made exclusively, and replaced only while no other protocol is known to have its place.
import { isDeepStrictEqual } from 'node:util';
import { watchEvents } from '../linux/netlink.js';
import { rt } from '../linux/route-codecs.js';
import { addRoute, deleteRoute, listRoutes, replaceRoute, routeKeyOf } from '../linux/routes.js';
import type { Path, RouteKey } from '../linux/routes.js';
import type { Watcher } from '../linux/watcher.js';
import {
  type Address,
  type Family,
  familyOf,
  formatPrefix,
  hostPrefix,
  networkOf,
  type Prefix,
} from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import { hasCode, messageOf } from '../util/errors.js';
import { sameListBy } from '../util/lists.js';
import { RateLimit } from '../util/rate-limit.js';
import { Walk } from '../util/walk.js';
import type { ServiceContext } from '../daemon/context/service.js';

/** New BIER routes take several turns of the event loop to reach the maps, and would share each with the writes. */
const LONGEST_BIER_HEAD_START_MS = 20;
const MAX_URGENT_ADDRESSES = 200;
const RETRY_MS = 5000;
const READ_BACK_MS = 100;
const RTPROT_KERNEL = 2;

export const ROUTE_OWNERS = {
  /** Not `isis` (187), which FRR takes for its own and sweeps. Routes at the default metric, 1024, win. */
  isis: { protocol: 201, metric: 1115 },
  /** Not `bgp` (186), which FRR takes for its own. Static routes and those of IS-IS win. */
  bgp: { protocol: 202, metric: 1200 },
} as const;

export interface WantedRoute {
  readonly prefix: Prefix;
  readonly nextHops: readonly { readonly interface: string; readonly address: Address }[];
}

interface InstalledRoute {
  readonly key: RouteKey;
  readonly paths: readonly Path[];
  /** The kernel has lost some of it. */
  isDamaged?: boolean;
}

function samePath(a: Path, b: Path): boolean {
  return a.ifindex === b.ifindex && a.gateway === b.gateway;
}

export class KernelRoutes {
  /** How often the kernel has refused a route. */
  refused = 0;
  private readonly updated = new Map<string, WantedRoute>();
  /** An owner uses either `set` or `update`. */
  private wanted: ReadonlyMap<string, WantedRoute> = this.updated;
  private ifindexes = new Map<string, number>();
  private readonly installed = new Map<string, InstalledRoute>();
  /** What an earlier daemon left. It stays until it is replaced, or the routes have been relearnt. */
  private readonly inherited = new Map<string, RouteKey>();
  private readonly problems = new Map<string, string>();
  private readonly stale = new Set<string>();
  private areAllStale = false;
  private readonly writing: Walk;
  private readonly alarms: Record<'write' | 'retry' | 'readBack', Alarm>;
  private readonly warnings: RateLimit;
  private readonly events: Watcher;

  constructor(
    private readonly context: ServiceContext,
    private readonly owner: Omit<RouteKey, 'prefix'>,
    private readonly families: readonly Family[] = [6],
  ) {
    context.claimRoutes(owner.protocol);
    this.writing = new Walk(context.clock, () => this.writeStale());
    this.alarms = {
      write: new Alarm(context.clock, () => this.writing.start()),
      retry: new Alarm(context.clock, () => this.check(this.problems.keys())),
      readBack: new Alarm(context.clock, () => this.readBack()),
    };
    this.warnings = new RateLimit(context.clock, 0.1, 20);
    if (context.restart.isPending('routes')) {
      for (const key of this.list(context.routesOfOthers()))
        this.inherited.set(formatPrefix(key.prefix), key);
      context.restart.after('routes', () => this.sweep());
    }
    this.followInterfaces();
    context.onInterfacesChanged(() => this.followInterfaces());
    const groups = families.map((family) => `ipv${family}Route` as const);
    this.events = watchEvents(groups, {
      event: (type, body) => this.routeChanged(routeKeyOf(body), type === rt.MessageType.DELROUTE),
      overrun: () => this.alarms.readBack.ringWithin(0),
    });
  }

  get isSettled(): boolean {
    return this.stale.size === 0 && !this.areAllStale && !this.writing.isUnderWay;
  }

  /** Why the kernel does not have a wanted route. */
  problem(prefix: string): string | undefined {
    return this.problems.get(prefix);
  }

  /**
   * By prefix, as `formatPrefix` writes it. Replaces what was wanted before. The routes that lead to the
   * `urgent` addresses are written at once, and the others soon, or on `proceed`.
   */
  set(routes: ReadonlyMap<string, WantedRoute>, urgent: readonly Address[] = []): void {
    this.wanted = routes;
    this.checkAll(LONGEST_BIER_HEAD_START_MS);
    for (const address of urgent.slice(0, MAX_URGENT_ADDRESSES)) this.writeRouteTo(address);
  }

  /** The BIER routes that go with those last `set` are in the maps. */
  proceed(): void {
    if (this.areAllStale) this.alarms.write.ringWithin(0);
  }

  /** Changes one route, soon. */
  update(prefix: string, route: WantedRoute | undefined): void {
    if (route) this.updated.set(prefix, route);
    else if (!this.updated.delete(prefix)) return;
    this.check([prefix]);
  }

  close(): void {
    this.events.close();
    for (const alarm of Object.values(this.alarms)) alarm.cancel();
    this.writing.cancel();
    this.areAllStale = false;
    this.wanted = new Map();
    for (const prefix of this.installed.keys()) this.write(prefix);
  }

  private check(prefixes: Iterable<string>): void {
    for (const prefix of prefixes) this.stale.add(prefix);
    this.alarms.write.ringWithin(0);
  }

  private checkAll(delayMs = 0): void {
    this.areAllStale = true;
    this.alarms.write.ringWithin(delayMs);
  }

  private followInterfaces(): void {
    const before = this.ifindexes;
    const up = [...this.context.interfaces()].filter((each) => each.up);
    this.ifindexes = new Map(up.map(({ name, ifindex }) => [name, ifindex]));
    if (!isDeepStrictEqual(before, this.ifindexes)) this.checkAll();
  }

  private routeChanged(key: RouteKey | undefined, isDeleted: boolean): void {
    // IPv4 routes vanish with their link's address without an event. The subnet's own route tells of its return.
    if (key?.protocol === RTPROT_KERNEL && familyOf(key.prefix.address) === 4) {
      this.alarms.readBack.ringWithin(READ_BACK_MS);
    }
    if (key?.metric !== this.owner.metric) return;
    const prefix = formatPrefix(key.prefix);
    const route = this.installed.get(prefix);
    if (key.protocol === this.owner.protocol && !isDeleted) return;
    if (route && isDeleted) route.isDamaged = true;
    // It has replaced ours or was merged with it. Either way it gets the place to itself.
    else if (route) this.attempt(prefix, () => this.remove(prefix, route));
    if (this.wanted.has(prefix)) this.check([prefix]);
  }

  private list(omits?: (route: Buffer) => boolean): RouteKey[] {
    return this.families.flatMap((family) =>
      listRoutes(this.context.netlink, family, this.owner.protocol, omits),
    );
  }

  private sweep(): void {
    for (const [prefix, key] of this.inherited) {
      this.write(prefix);
      if (this.inherited.delete(prefix)) this.attempt(prefix, () => deleteRoute(this.context.netlink, key));
    }
  }

  /** After events were lost. */
  private readBack(): void {
    const present = new Set(this.list().map(({ prefix }) => formatPrefix(prefix)));
    for (const prefix of this.installed.keys()) if (!present.has(prefix)) this.installed.delete(prefix);
    this.checkAll();
  }

  /** Also removes the longer prefixes that are no longer wanted, and would hide it. */
  private writeRouteTo(address: Address): void {
    for (let { length } = hostPrefix(address); length >= 0; length--) {
      const prefix = formatPrefix(networkOf({ address, length }));
      this.write(prefix);
      if (this.wanted.has(prefix)) return;
    }
  }

  private *writeStale(): Generator<void> {
    if (this.areAllStale) {
      this.areAllStale = false;
      for (const prefix of this.wanted.keys()) yield this.write(prefix);
      for (const known of [this.installed, this.problems]) {
        for (const prefix of known.keys()) yield this.wanted.has(prefix) ? undefined : this.write(prefix);
      }
    }
    for (const prefix of this.stale) {
      this.stale.delete(prefix);
      yield this.write(prefix);
    }
  }

  private write(prefix: string): void {
    const [route, present] = [this.wanted.get(prefix), this.installed.get(prefix)];
    const paths: Path[] = [];
    for (const { interface: name, address: gateway } of route?.nextHops ?? []) {
      const ifindex = this.ifindexes.get(name);
      if (ifindex !== undefined) paths.push({ ifindex, gateway });
    }
    const isInOrder = present
      ? !present.isDamaged && sameListBy(present.paths, paths, samePath)
      : paths.length === 0;
    if (isInOrder) return void this.problems.delete(prefix);
    this.attempt(prefix, () => {
      if (!route || paths.length === 0) return present && this.remove(prefix, present);
      const key = { prefix: route.prefix, ...this.owner };
      (present || this.inherited.has(prefix) ? replaceRoute : addRoute)(this.context.netlink, key, paths);
      this.inherited.delete(prefix);
      this.installed.set(prefix, { key, paths });
    });
  }

  private remove(prefix: string, { key, paths }: InstalledRoute): void {
    deleteRoute(this.context.netlink, key, paths);
    this.installed.delete(prefix);
  }

  private attempt(prefix: string, change: () => void): void {
    try {
      change();
      this.problems.delete(prefix);
    } catch (error) {
      const isTaken = hasCode(error, 'EEXIST');
      const problem = isTaken
        ? `another protocol has this route at metric ${this.owner.metric}`
        : messageOf(error);
      const isNew = this.problems.get(prefix) !== problem;
      this.problems.set(prefix, problem);
      this.alarms.retry.ringWithin(RETRY_MS);
      // The news of an interface that has just gone is on its way.
      if (!isNew || hasCode(error, 'ENETDOWN', 'ENODEV')) return;
      this.refused++;
      if (this.warnings.take()) this.context.log.warn({ prefix, problem }, 'the kernel refused a route');
    }
  }
}
