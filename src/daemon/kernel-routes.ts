// Keeps one protocol's routes in the kernel, also when a link flap or an operator removes them.
// The kernel tells routes apart by prefix and metric, not by protocol, and would replace another's as readily
// as ours. So a route is made exclusively, and replaced only while no other protocol is known to have its place.
import { isDeepStrictEqual } from 'node:util';
import * as rt from 'netlink/dist/rt/structs.js';
import { watchEvents } from '../linux/netlink.js';
import { addRoute, deleteRoute, listRoutes, replaceRoute, routeKeyOf } from '../linux/routes.js';
import type { Path, RouteKey } from '../linux/routes.js';
import type { Watcher } from '../linux/watcher.js';
import { type Address, type Family, familyOf, formatPrefix, type Prefix } from '../net/address.js';
import { Alarm } from '../net/alarm.js';
import { hasCode, messageOf } from '../net/errors.js';
import { RateLimit } from '../net/rate-limit.js';
import type { ServiceContext } from './service.js';

/** A large table must leave time for hellos. */
const WRITES_PER_TURN = 200;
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

export class KernelRoutes {
  /** How often the kernel has refused a route. */
  refused = 0;
  private wanted = new Map<string, WantedRoute>();
  private ifindexes = new Map<string, number>();
  private readonly installed = new Map<string, InstalledRoute>();
  /** What an earlier daemon left. It stays until it is replaced, or the routes have been relearnt. */
  private readonly inherited = new Map<string, RouteKey>();
  private readonly problems = new Map<string, string>();
  private readonly stale = new Set<string>();
  private readonly alarms: Record<'write' | 'retry' | 'readBack', Alarm>;
  private readonly warnings: RateLimit;
  private readonly events: Watcher;

  constructor(
    private readonly context: ServiceContext,
    private readonly owner: Omit<RouteKey, 'prefix'>,
    private readonly families: readonly Family[] = [6],
  ) {
    context.claimRoutes(owner.protocol);
    this.alarms = {
      write: new Alarm(context.clock, () => this.writeSome()),
      retry: new Alarm(context.clock, () => this.check(this.problems.keys())),
      readBack: new Alarm(context.clock, () => this.readBack()),
    };
    this.warnings = new RateLimit(context.clock, 0.1, 20);
    if (context.restart.isPending('routes')) {
      for (const key of this.list()) this.inherited.set(formatPrefix(key.prefix), key);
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
    return this.stale.size === 0;
  }

  /** Why the kernel does not have a wanted route. */
  problem(prefix: string): string | undefined {
    return this.problems.get(prefix);
  }

  /** By prefix, as `formatPrefix` writes it. Replaces what was wanted before. */
  set(routes: ReadonlyMap<string, WantedRoute>): void {
    const before = this.wanted;
    this.wanted = new Map(routes);
    this.check([...routes.keys(), ...before.keys()]);
    this.writeSome();
  }

  /** Changes one route, soon. */
  update(prefix: string, route: WantedRoute | undefined): void {
    if (route) this.wanted.set(prefix, route);
    else if (!this.wanted.delete(prefix)) return;
    this.check([prefix]);
  }

  close(): void {
    this.events.close();
    for (const alarm of Object.values(this.alarms)) alarm.cancel();
    this.wanted = new Map();
    for (const prefix of this.installed.keys()) this.write(prefix);
  }

  private check(prefixes: Iterable<string>): void {
    for (const prefix of prefixes) this.stale.add(prefix);
    this.alarms.write.ringWithin(0);
  }

  private followInterfaces(): void {
    const before = this.ifindexes;
    const up = [...this.context.interfaces()].filter((each) => each.up);
    this.ifindexes = new Map(up.map(({ name, ifindex }) => [name, ifindex]));
    if (!isDeepStrictEqual(before, this.ifindexes)) this.check(this.wanted.keys());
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

  private list(): RouteKey[] {
    return this.families.flatMap((family) => listRoutes(this.context.netlink, family, this.owner.protocol));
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
    this.check(this.wanted.keys());
  }

  private writeSome(): void {
    let writes = 0;
    for (const prefix of this.stale) {
      if (writes === WRITES_PER_TURN) return this.alarms.write.ringWithin(0);
      this.stale.delete(prefix);
      if (this.write(prefix)) writes++;
    }
  }

  /** False if the kernel was not asked. */
  private write(prefix: string): boolean {
    const [route, present] = [this.wanted.get(prefix), this.installed.get(prefix)];
    const paths = (route?.nextHops ?? []).flatMap(({ interface: name, address: gateway }) => {
      const ifindex = this.ifindexes.get(name);
      return ifindex === undefined ? [] : { ifindex, gateway };
    });
    const isInOrder = present
      ? !present.isDamaged && isDeepStrictEqual(present.paths, paths)
      : paths.length === 0;
    if (isInOrder) {
      this.problems.delete(prefix);
      return false;
    }
    this.attempt(prefix, () => {
      if (!route || paths.length === 0) return present && this.remove(prefix, present);
      const key = { prefix: route.prefix, ...this.owner };
      (present || this.inherited.has(prefix) ? replaceRoute : addRoute)(this.context.netlink, key, paths);
      this.inherited.delete(prefix);
      this.installed.set(prefix, { key, paths });
    });
    return true;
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
