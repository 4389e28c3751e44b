// Keeps copies of the kernel's tables that RPF follows. Events change a copy at once, and a dump in the background
// replaces it whenever they may not tell all.
import { putU32 } from 'netlink/dist/structs.js';
import { findInterface, LOOPBACK_IFINDEX } from '../linux/interfaces.js';
import type { Netlink } from '../linux/netlink.js';
import { changesDuring } from '../linux/netlink-changes.js';
import { pathsOfObject } from '../linux/next-hop-objects.js';
import { type RouteChange, type RouteMessage, type TableRoute } from '../linux/route-tables.js';
import { visitTable, watchTables } from '../linux/route-tables.js';
import { type Path, RT_TABLE_MAIN } from '../linux/routes.js';
import type { Watcher } from '../linux/watcher.js';
import type { Family } from '../net/address.js';
import { BackgroundTask } from '../util/background-task.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { Clock } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import type { Log } from '../util/log.js';
import { TaskQueue } from '../util/task-queue.js';
import { RouteMirror } from './rpf-mirror.js';

const DUMPS = { gatherMs: 2, share: 0.25 };
const RETRY_MS = 1000;
/** How soon a table that has lost routes is tried again, while those of a port do not fit. */
const REFIT_MS = 60_000;
/** Of the events that come during one dump. */
const MAX_BACKLOG = 16_384;
const CACHED_OBJECTS = 65_536;

export interface KernelTablesHost {
  readonly clock: Clock;
  readonly log: Log;
  readonly netlink: Netlink;
  /** Whether sources may be behind an interface. */
  isWanted(ifindex: number): boolean;
  changed(table: number): void;
  /** The most routes to keep of one table and family. */
  readonly limit: number;
}

/** One table in one family. */
class FollowedTable {
  mirror: RouteMirror;
  isLoaded = false;
  private readonly dumps: BackgroundTask;
  private backlog: [RouteMessage, RouteChange][] | undefined;
  /** About how many routes the kernel has. */
  private total = 0;
  /** The prefixes that the last dump lacked, but may have skipped. */
  private suspects = new Set<string>();
  private isClosed = false;

  constructor(
    readonly table: number,
    readonly family: Family,
    private readonly host: KernelTablesHost,
    private readonly complete: (message: RouteMessage) => RouteMessage,
    queue: TaskQueue,
  ) {
    this.mirror = this.emptyMirror();
    this.dumps = new BackgroundTask(host.clock, DUMPS, () =>
      queue
        .add(() => this.dump())
        .catch((error: unknown) => {
          host.log.error({ table, error: messageOf(error) }, "cannot read the kernel's routes");
          this.backlog = undefined;
          this.dumps.request(RETRY_MS);
        }),
    );
    this.dumps.request(0);
  }

  dumpSoon(): void {
    this.dumps.request();
  }

  take(message: RouteMessage, change: RouteChange): void {
    if (this.backlog && this.backlog.length < MAX_BACKLOG) this.backlog.push([message, change]);
    if (this.isLoaded && this.apply(message, change)) this.host.changed(this.table);
  }

  close(): void {
    this.isClosed = true;
    this.dumps.cancel();
  }

  private emptyMirror(): RouteMirror {
    return new RouteMirror(this.family, this.host.limit, (ifindex) => this.host.isWanted(ifindex));
  }

  private apply(message: RouteMessage, change: RouteChange): boolean {
    const outcome = this.mirror.apply(this.complete(message), change);
    if (outcome === 'unsure') this.dumpSoon();
    if (change !== 'replace') this.total += change === 'add' ? 1 : -1;
    if (change === 'delete' && !this.mirror.isWhole) {
      if (this.total <= this.host.limit) this.dumpSoon();
      else if ([...this.mirror.floors.values()].some(({ ifindex }) => this.host.isWanted(ifindex)))
        this.dumps.request(REFIT_MS);
    }
    return outcome === 'changed';
  }

  private async dump(): Promise<void> {
    if (this.isClosed) return;
    // The kernel reports a link, an address or an object before it removes their routes, all under the RTNL.
    // This request waits for that lock, which a dump no longer takes.
    findInterface(this.host.netlink, LOOPBACK_IFINDEX);
    const fresh = this.emptyMirror();
    const backlog: [RouteMessage, RouteChange][] = [];
    this.backlog = backlog;
    // In a flood of events the copy that has taken them is the better one.
    const isAbandoned = (): boolean => this.isClosed || (this.isLoaded && backlog.length >= MAX_BACKLOG);
    const visit = (take: (message: RouteMessage) => void): Promise<void> =>
      visitTable(this.table, this.family, (message) => take(this.complete(message)), isAbandoned);
    let total = 0;
    const maySkip = await changesDuring(this.family === 6 ? ['ipv6Route'] : [], async () => {
      await visit((message) => (total++, fresh.load(message)));
      if (!fresh.isWhole) await visit((message) => fresh.fill(message));
    });
    this.backlog = undefined;
    if (backlog.length >= MAX_BACKLOG) this.dumpSoon();
    if (isAbandoned()) return;
    this.keepSkipped(fresh, maySkip);
    [this.mirror, this.total, this.isLoaded] = [fresh, total, true];
    for (const [message, change] of backlog) this.apply(message, change);
    this.host.changed(this.table);
  }

  /** A dump of IPv6 routes may skip some while the table changes. A route is then gone once two dumps lack it. */
  private keepSkipped(fresh: RouteMirror, maySkip: boolean): void {
    const before = this.suspects;
    this.suspects = new Set();
    if (!maySkip) return;
    for (const [bits, routes] of this.mirror.routes())
      if (!before.has(bits) && fresh.carryOver(bits, routes)) this.suspects.add(bits);
    if (this.suspects.size > 0 || !this.isLoaded) this.dumpSoon();
  }
}

export class KernelTables {
  private readonly tables = new Map<number, Readonly<Record<Family, FollowedTable>>>();
  private objects = new BoundedCache<number, { paths: Path[] | undefined }>(CACHED_OBJECTS);
  /** The VRFs take turns. The main table has its own, since it may take seconds. */
  private readonly vrfDumps = new TaskQueue();
  private events: Watcher | undefined;

  constructor(private readonly host: KernelTablesHost) {}

  /** Every table has been read once. */
  get isLoaded(): boolean {
    return this.all().every(({ isLoaded }) => isLoaded);
  }

  /** Follows these tables, and no others. With none, nothing stays open. */
  follow(wanted: ReadonlySet<number>): void {
    for (const [table, families] of this.tables) {
      if (wanted.has(table)) continue;
      for (const each of Object.values(families)) each.close();
      this.tables.delete(table);
    }
    if (wanted.size === 0) {
      this.events?.close();
      this.events = undefined;
      return this.forgetObjects();
    }
    this.events ??= this.watch();
    for (const table of wanted) {
      if (!this.tables.has(table)) this.tables.set(table, { 4: this.open(table, 4), 6: this.open(table, 6) });
    }
  }

  mirror(table: number, family: Family): RouteMirror | undefined {
    return this.tables.get(table)?.[family].mirror;
  }

  /** Undefined if the route has gone with its next-hop object. */
  pathsOf({ nextHopId, paths }: TableRoute): readonly Path[] | undefined {
    return nextHopId === undefined ? paths : this.objectPaths(nextHopId);
  }

  /** For when the routes that were left out of a table may be wanted now. */
  refit(): void {
    for (const each of this.all()) if (!each.mirror.isWhole) each.dumpSoon();
  }

  private all(): FollowedTable[] {
    return [...this.tables.values()].flatMap((families) => Object.values(families));
  }

  private open(table: number, family: Family): FollowedTable {
    // Without `nexthop_compat_mode`, only the object has the interface.
    const complete = (message: RouteMessage): RouteMessage =>
      message.ifindex || message.nextHopId === undefined
        ? message
        : { ...message, ifindex: this.objectPaths(message.nextHopId)?.[0]?.ifindex ?? 0 };
    const queue = table === RT_TABLE_MAIN ? new TaskQueue() : this.vrfDumps;
    return new FollowedTable(table, family, this.host, complete, queue);
  }

  private objectPaths(id: number): Path[] | undefined {
    const read = (): Path[] | undefined => pathsOfObject(this.host.netlink, putU32(id));
    return (this.objects.get(id) ?? this.objects.set(id, { paths: read() })).paths;
  }

  private forgetObjects(): void {
    this.objects = new BoundedCache(CACHED_OBJECTS);
    for (const table of this.tables.keys()) this.host.changed(table);
  }

  private watch(): Watcher {
    return watchTables({
      route: (message, change) => this.tables.get(message.table)?.[message.family].take(message, change),
      wantsAll: ({ table, family }) => this.mirror(table, family)?.isWhole ?? false,
      nextHop: (id) => {
        if (this.objects.get(id)) this.refit();
        // It may be a member of any group.
        this.forgetObjects();
      },
      unknownChanges: () => {
        this.forgetObjects();
        for (const each of this.all()) each.dumpSoon();
      },
    });
  }
}
