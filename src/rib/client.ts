// What a protocol sees of the RIB. Protocols meet only here, so none has to name another.
import type { Domain } from '../bier/domain.js';
import { type BierRoutes, birtOf } from '../bier/routes.js';
import type { Address } from '../net/address.js';
import type { Scope } from '../util/scope.js';
import { type BiftLookup, biftLookup, type BiftPorts } from './bift-lookup.js';
import { type BestBierRoutes, type BestBirt, type BestRoute, interiorBfers } from './birt.js';
import type { DomainReport } from './domain-report.js';
import { IgpTable } from './igp-table.js';
import { KernelRoutes, type KernelRoutesHost, type RouteOwner } from './kernel-routes.js';
import { NextHopTracker, type TrackerListener } from './next-hop-tracker.js';
import type { Redistributed } from './redistribution.js';
import type { Rib, TopologySource } from './rib.js';
import { RouteFollower } from './route-follower.js';
import type { LocalRpfEntry, RpfEntry } from './rpf.js';
import type { UnicastRoute } from './unicast.js';

/** Lookups, for any protocol. Its listeners end with its scope. */
export class RibReader {
  readonly bift: BiftLookup;

  constructor(
    private readonly rib: Rib,
    private readonly scope: Scope,
    ports: BiftPorts,
  ) {
    this.bift = biftLookup(rib, ports);
  }

  /** The routes in use, from all protocols. */
  bierRoutes(): BestBierRoutes {
    return this.rib.bierRoutes;
  }

  birt(of: { readonly subDomain: number; readonly bsl: number }): BestBirt | undefined {
    return birtOf(this.rib.bierRoutes, of);
  }

  /** By sub-domain, the BFERs of this AS. */
  interiorBfers(): Map<number, BestRoute[]> {
    const { bierRoutes, igps, topologies } = this.rib;
    return interiorBfers(bierRoutes, (protocol) => igps.has(protocol) || topologies.has(protocol));
  }

  onBierRoutesChanged(listener: () => void): void {
    this.scope.listen(this.rib.bierRoutesChanged, listener);
  }

  /** Of one IGP, or of all. */
  *igpRoutes(protocol?: string): Generator<UnicastRoute> {
    for (const [name, { routes }] of this.rib.igps) if (name === (protocol ?? name)) yield* routes.values();
  }

  /** Some IGP does not know yet which routes it will have. */
  isIgpListening(): boolean {
    return [...this.rib.igps.values()].some(({ isListening }) => isListening);
  }

  onIgpRoutesChanged(listener: () => void): void {
    this.scope.listen(this.rib.igpRoutesChanged, listener);
  }

  topology(subDomain?: number): Domain {
    return this.rib.topology(subDomain).domain;
  }

  rpfRoutes(instance: string): RpfEntry[] {
    return this.rib.rpf.routesOf(instance);
  }

  /** Without what the overlays have overruled. */
  ownRpfRoutes(instance: string): RpfEntry[] {
    return this.rib.rpf.ownRoutesOf(instance);
  }

  rpfRouteTo(instance: string, source: Address): LocalRpfEntry | undefined {
    return this.rib.rpf.lookUp(instance, source);
  }

  onRpfRoutesChanged(listener: (instance: string) => void): void {
    this.scope.listen(this.rib.rpf.changed, listener);
  }

  /** Calls back once all that has been set so far, by any protocol, is in the data plane's maps. */
  afterWritten(listener: () => void): void {
    // In a later turn, because settling calls the listeners of other protocols.
    this.scope.clock.after(0, () => void this.rib.settled().then(this.scope.guarded(listener)));
  }
}

/** What a routing protocol gives the RIB. Each call replaces the last, and all is withdrawn when its scope closes. */
export class RibWriter {
  constructor(
    private readonly protocol: string,
    private readonly rib: Rib,
    private readonly reader: RibReader,
    private readonly scope: Scope,
    private readonly kernel: KernelRoutesHost,
  ) {}

  /** To be called before the routes that came with it. Resolves once the router has acted on it. */
  async report(report: DomainReport): Promise<void> {
    if (!this.scope.isClosed) await this.rib.effective.report(this.protocol, report);
  }

  setBierRoutes(routes: BierRoutes): void {
    if (!this.scope.isClosed) this.rib.setBierRoutes(this.protocol, routes);
  }

  /** For a protocol that computes a topology, and routes with adjacent next hops. */
  openIgp<Route extends UnicastRoute>(owner: RouteOwner, topology: () => Domain): IgpTable<Route> {
    const table = new IgpTable<Route>(
      {
        topology,
        report: (report) => this.report(report),
        setBierRoutes: (routes) => this.setBierRoutes(routes),
        afterWritten: (listener) => this.reader.afterWritten(listener),
        routesChanged: () => this.rib.igpRoutesChanged.call(),
      },
      new KernelRoutes(this.kernel, owner),
    );
    this.scope.defer(() => table.kernel.close());
    this.rib.igps.set(this.protocol, table);
    return table;
  }

  /** For a protocol whose next hops are reached through other routes. */
  trackNextHops(owner: RouteOwner, listener: TrackerListener): NextHopTracker {
    const igpMetric = (prefix: string): number | undefined =>
      [...this.rib.igps.values()].flatMap(({ routes }) => routes.get(prefix)?.metric ?? [])[0];
    const tracker = new NextHopTracker(this.kernel, owner, igpMetric, listener);
    this.scope.defer(() => tracker.close());
    this.reader.onIgpRoutesChanged(tracker.refreshSoon);
    return tracker;
  }

  /** For a protocol that takes its paths from the kernel's routes to some addresses. */
  followRoutes(changed: (addresses: readonly Address[]) => void): RouteFollower {
    const follower = new RouteFollower({ ...this.kernel, guarded: this.scope.guarded }, changed);
    this.scope.defer(() => follower.close());
    return follower;
  }

  offerTopology(source: TopologySource): void {
    this.rib.topologies.set(this.protocol, source);
  }

  redistribute(into: string, routes: Redistributed): void {
    if (!this.scope.isClosed) this.rib.redistribution.offer(this.protocol, into, routes);
  }

  /** Calls back with what others have this protocol advertise: at once, and after each change. */
  watchRedistributed(listener: (routes: Redistributed) => void): void {
    const tell = (): void => listener(this.rib.redistribution.into(this.protocol));
    this.scope.listen(this.rib.redistribution.changed, tell);
    tell();
  }
}
