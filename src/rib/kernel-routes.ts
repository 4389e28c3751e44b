// Keeps one protocol's routes in the kernel, also when a link flap or an operator removes them.
// The kernel tells routes apart by prefix and metric, not by protocol, so a replace could overwrite another
// daemon's route. Routes are therefore added exclusively, and replaced only while known to be this protocol's.
import { isDeepStrictEqual } from 'node:util';
import type { KnownInterface } from '../linux/interface-monitor.js';
import type { Netlink } from '../linux/netlink.js';
import { parsePaths } from '../linux/next-hops.js';
import { RTPROT_KERNEL, watchRoutes } from '../linux/route-events.js';
import { addRoute, deleteRoute, replaceRoute, routeKeyOf, visitRoutes } from '../linux/routes.js';
import type { Path, RouteKey } from '../linux/routes.js';
import type { Watcher } from '../linux/watcher.js';
import { type Address, type Family, familyOf, formatPrefix, hostPrefix, networkOf } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';
import { BackgroundTask } from '../util/background-task.js';
import { hasCode, messageOf } from '../util/errors.js';
import { sameListBy } from '../util/lists.js';
import type { Log } from '../util/log.js';
import { RateLimit } from '../util/rate-limit.js';
import { inSlices } from '../util/slices.js';
import { Walk } from '../util/walk.js';
import type { UnicastRoute } from './unicast.js';

const RETRY_MS = 5000;
/** However often events are lost, dumps run for at most this share of the time. */
const READ_BACK = { gatherMs: 100, share: 1 / 5 };
const FAMILIES = [4, 6] as const;

export type RouteOwner = Omit<RouteKey, 'prefix'>;

/** Each protocol's number in the kernel, and its metric there, which acts as its administrative distance. */
export const ROUTE_OWNERS = {
  /** Not `isis` (187), which FRR takes for its own and sweeps. Routes at the default metric, 1024, win. */
  isis: { protocol: 201, metric: 1115 },
  /** Not `bgp` (186), which FRR takes for its own. Static routes and those of IS-IS win. */
  bgp: { protocol: 202, metric: 1200 },
} as const;

export type WantedRoute = Pick<UnicastRoute, 'prefix' | 'nextHops'>;

export interface KernelRoutesHost {
  readonly clock: Clock;
  readonly log: Log;
  readonly netlink: Netlink;
  readonly interfaces: { all(): Iterable<KnownInterface>; onChanged(listener: () => void): void };
  readonly restart: {
    isPending(stage: 'routes'): boolean;
    hold(stage: 'routes'): () => void;
    after(stage: 'routes', listener: () => void): void;
  };
  /** Routes with this protocol number are deleted when the protocol stops, or after a killed daemon. */
  claimRoutes(protocol: number): void;
  /** Tells from a route's netlink message whether it belongs to another bierd in this namespace. */
  routesOfOthers(): (route: Buffer) => boolean;
}

interface InstalledRoute {
  readonly key: RouteKey;
  readonly paths: readonly Path[];
  /** The kernel has deleted the route, or some of its paths. */
  isDamaged?: boolean;
  /** A dump did not list it. Another protocol may have taken its place, so it must not be replaced. */
  isMissing?: boolean;
  /** The number of the last dump that listed it, or that had begun when it was written. */
  dump: number;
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
  /** The routes of the daemon before a restart. Each stays until it is replaced, or the restart has ended. */
  private readonly adopted = new Map<string, RouteKey>();
  private readonly problems = new Map<string, string>();
  private readonly dirty = new Set<string>();
  private areAllDirty = false;
  /** Nothing is written until the adopted routes are known, as they would be taken for another protocol's. */
  private isAdopting = false;
  private isClosed = false;
  /** The families in which routes may have gone unreported. */
  private readonly unsure = new Set<Family>();
  /** The families in which any route was ever written. No other needs a dump. */
  private readonly written = new Set<Family>();
  private dumps = 0;
  private readonly writing: Walk;
  private readonly sweeping: Walk;
  private readonly readingBack: BackgroundTask;
  private readonly alarms: Record<'write' | 'retry', Alarm>;
  private readonly warnings: RateLimit;
  private readonly events: Watcher;

  constructor(
    private readonly host: KernelRoutesHost,
    private readonly owner: RouteOwner,
  ) {
    host.claimRoutes(owner.protocol);
    this.writing = new Walk(host.clock, () => this.writeDirty());
    this.sweeping = new Walk(host.clock, () => this.sweep());
    this.readingBack = new BackgroundTask(host.clock, READ_BACK, () => this.readBack());
    this.alarms = {
      write: new Alarm(host.clock, () => this.writing.start()),
      retry: new Alarm(host.clock, () => this.check(this.problems.keys())),
    };
    this.warnings = new RateLimit(host.clock, 0.1, 20);
    if (host.restart.isPending('routes')) {
      void this.adopt(host.routesOfOthers()).then(host.restart.hold('routes'));
      host.restart.after('routes', () => this.sweeping.start());
    }
    this.followInterfaces();
    host.interfaces.onChanged(() => this.followInterfaces());
    this.events = watchRoutes(owner, {
      changed: (key, isDeleted) => this.routeChanged(key, isDeleted),
      overrun: () => this.readBackSoon(FAMILIES),
    });
  }

  get isSettled(): boolean {
    const isBusy = this.isAdopting || this.writing.isUnderWay || this.sweeping.isUnderWay;
    return this.dirty.size === 0 && !this.areAllDirty && !isBusy;
  }

  /** Why the kernel does not have a wanted route. */
  problem(prefix: string): string | undefined {
    return this.problems.get(prefix);
  }

  /** Replaces the wanted routes, which are keyed by `formatPrefix`. They are written within `delayMs`. */
  set(routes: ReadonlyMap<string, WantedRoute>, delayMs: number): void {
    this.wanted = routes;
    this.checkAll(delayMs);
  }

  /** Ends the delay of `set`. */
  writeNow(): void {
    if (this.areAllDirty) this.alarms.write.ringWithin(0);
  }

  /** Writes the route to one address at once, and removes the unwanted longer prefixes that would hide it. */
  writeRouteTo(address: Address): void {
    for (let { length } = hostPrefix(address); length >= 0; length--) {
      const prefix = formatPrefix(networkOf({ address, length }));
      this.write(prefix);
      if (this.wanted.has(prefix)) return;
    }
  }

  /** Changes one route, soon. */
  update(prefix: string, route: WantedRoute | undefined): void {
    if (route) this.updated.set(prefix, route);
    else if (!this.updated.delete(prefix)) return;
    this.check([prefix]);
  }

  close(): void {
    this.isClosed = true;
    this.events.close();
    for (const alarm of Object.values(this.alarms)) alarm.cancel();
    for (const task of [this.writing, this.sweeping, this.readingBack]) task.cancel();
    this.areAllDirty = false;
    this.wanted = new Map();
    for (const prefix of this.installed.keys()) this.write(prefix);
  }

  private check(prefixes: Iterable<string>): void {
    for (const prefix of prefixes) this.dirty.add(prefix);
    this.alarms.write.ringWithin(0);
  }

  private checkAll(delayMs = 0): void {
    this.areAllDirty = true;
    this.alarms.write.ringWithin(delayMs);
  }

  private followInterfaces(): void {
    const before = this.ifindexes;
    const up = [...this.host.interfaces.all()].filter((each) => each.up);
    this.ifindexes = new Map(up.map(({ name, ifindex }) => [name, ifindex]));
    if (!isDeepStrictEqual(before, this.ifindexes)) this.checkAll();
  }

  private routeChanged(key: RouteKey, isDeleted: boolean): void {
    // IPv4 routes vanish with their link's address without an event. The subnet's own route tells of its return.
    if (key.protocol === RTPROT_KERNEL && familyOf(key.prefix.address) === 4) this.readBackSoon([4]);
    if (key.metric !== this.owner.metric) return;
    const prefix = formatPrefix(key.prefix);
    const route = this.installed.get(prefix);
    if (route && isDeleted) route.isDamaged = true;
    // Another protocol's route has replaced ours or was merged with it, so ours is withdrawn.
    else if (route) this.attempt(prefix, () => this.remove(prefix, route));
    if (this.wanted.has(prefix)) this.check([prefix]);
  }

  /** Returns whether all of this protocol's routes of the family were visited. */
  private async list(family: Family, visit: (key: RouteKey, message: Buffer) => void): Promise<boolean> {
    try {
      await visitRoutes(family, this.owner.protocol, (message) => {
        const key = routeKeyOf(message);
        if (key) visit(key, message);
      });
      return true;
    } catch (error) {
      if (this.warnings.take())
        this.host.log.warn({ error: messageOf(error) }, "cannot read the kernel's routes");
      return false;
    }
  }

  private async adopt(isOfOthers: (route: Buffer) => boolean): Promise<void> {
    this.isAdopting = true;
    for (const family of FAMILIES) {
      await this.list(family, (key, message) => {
        if (!isOfOthers(message)) this.adopted.set(formatPrefix(key.prefix), key);
      });
    }
    this.isAdopting = false;
    if (!this.isClosed) this.checkAll();
  }

  private *sweep(): Generator<void> {
    for (const [prefix, key] of this.adopted) {
      this.write(prefix);
      if (this.adopted.delete(prefix)) this.attempt(prefix, () => deleteRoute(this.host.netlink, key));
      yield;
    }
  }

  private readBackSoon(families: readonly Family[], delayMs?: number): void {
    for (const family of families) this.unsure.add(family);
    this.readingBack.request(delayMs);
  }

  /** Compares with the kernel's table, after route events were lost. Routes are written meanwhile. */
  private async readBack(): Promise<void> {
    for (const family of FAMILIES) {
      if (!this.unsure.delete(family) || !this.written.has(family)) continue;
      const dump = ++this.dumps;
      const isComplete = await this.list(family, ({ prefix, metric }, message) => {
        const route = this.installed.get(formatPrefix(prefix));
        if (!route || metric !== this.owner.metric) return;
        route.dump = dump;
        // The paths of an IPv6 route can be deleted one by one.
        if (family === 6 && parsePaths(message).length < route.paths.length) route.isDamaged = true;
      });
      if (!isComplete) this.readBackSoon([family], RETRY_MS);
      else {
        await inSlices(this.installed.values(), (route) => {
          if (route.dump < dump && familyOf(route.key.prefix.address) === family) route.isMissing = true;
        });
      }
    }
    if (!this.isClosed) this.checkAll();
  }

  private *writeDirty(): Generator<void> {
    if (this.areAllDirty) {
      this.areAllDirty = false;
      for (const prefix of this.wanted.keys()) yield this.write(prefix);
      for (const known of [this.installed, this.problems]) {
        for (const prefix of known.keys()) yield this.wanted.has(prefix) ? undefined : this.write(prefix);
      }
    }
    for (const prefix of this.dirty) {
      this.dirty.delete(prefix);
      yield this.write(prefix);
    }
  }

  private write(prefix: string): void {
    if (this.isAdopting) return;
    const [route, present] = [this.wanted.get(prefix), this.installed.get(prefix)];
    const paths: Path[] = [];
    for (const { interface: name, address: gateway } of route?.nextHops ?? []) {
      const ifindex = this.ifindexes.get(name);
      if (ifindex !== undefined) paths.push({ ifindex, gateway });
    }
    const isInOrder = present
      ? !present.isDamaged && !present.isMissing && sameListBy(present.paths, paths, samePath)
      : paths.length === 0;
    if (isInOrder) return void this.problems.delete(prefix);
    this.attempt(prefix, () => {
      if (!route || paths.length === 0) return present && this.remove(prefix, present);
      const key = { prefix: route.prefix, ...this.owner };
      // A dump may skip a route while others are deleted, so a missing one may still be there.
      if (present?.isMissing) this.remove(prefix, present);
      const isOurs = this.installed.has(prefix) || this.adopted.has(prefix);
      (isOurs ? replaceRoute : addRoute)(this.host.netlink, key, paths);
      this.adopted.delete(prefix);
      this.written.add(familyOf(key.prefix.address));
      this.installed.set(prefix, { key, paths, dump: this.dumps });
    });
  }

  private remove(prefix: string, { key, paths }: InstalledRoute): void {
    deleteRoute(this.host.netlink, key, paths);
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
      // An interface that has just gone is no refusal: its event will follow.
      if (!isNew || hasCode(error, 'ENETDOWN', 'ENODEV')) return;
      this.refused++;
      if (this.warnings.take()) this.host.log.warn({ prefix, problem }, 'the kernel refused a route');
    }
  }
}
