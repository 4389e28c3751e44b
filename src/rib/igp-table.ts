// One IGP's routes, and the order in which they are written. A BIER neighbour that is not adjacent is resolved
// through the kernel's route to it, and a large domain has thousands of other routes. So the order is:
//
//   1. the kernel routes to such neighbours
//   2. the BIFTs
//   3. all other kernel routes
import type { Domain } from '../bier/domain.js';
import { type BierRoutes, distinctNeighbors, sameBierRoutes } from '../bier/routes.js';
import type { DomainReport } from './domain-report.js';
import type { KernelRoutes } from './kernel-routes.js';
import type { Routing, UnicastRoute } from './unicast.js';

/** Step 3 waits for step 2 this long at most. Otherwise the two would share each turn of the event loop. */
const MAX_BIFT_HEAD_START_MS = 20;
const MAX_ROUTES_BEFORE_BIFTS = 200;

export interface IgpHost {
  topology(): Domain;
  setBierRoutes(routes: BierRoutes): void;
  report(report: DomainReport): Promise<void>;
  /** Calls back once all that has been set so far is in the data plane's maps. */
  afterWritten(listener: () => void): void;
  routesChanged(): void;
}

export class IgpTable<Route extends UnicastRoute = UnicastRoute> {
  /** The IGP does not know yet which routes it will have. */
  isListening = true;
  private current: Routing<Route> | undefined;
  /** Reports whose consequences are not in the data plane yet. */
  private pendingReports = 0;

  constructor(
    private readonly host: IgpHost,
    readonly kernel: KernelRoutes,
  ) {}

  get routes(): ReadonlyMap<string, Route> {
    return this.current?.routes ?? new Map();
  }

  /** The data plane and the kernel have all that the IGP has given, so it may attract traffic. */
  get isForwarding(): boolean {
    return this.pendingReports === 0 && this.kernel.isSettled;
  }

  topology(): Domain {
    return this.host.topology();
  }

  /** To be called before `update`, with what the same computation showed. */
  report(report: DomainReport): void {
    this.isListening = [...report.values()].some(({ progress }) => progress === 'listening');
    this.pendingReports++;
    void this.host.report(report).then(() => this.host.afterWritten(() => this.pendingReports--));
  }

  /** The routes of a full SPF run. */
  update(routing: Routing<Route>): void {
    if (!this.current || !sameBierRoutes(this.current.underlay, routing.underlay))
      this.host.setBierRoutes(routing.underlay);
    this.install(routing);
    const remote = distinctNeighbors(routing.underlay.tables).filter(({ links }) => !links);
    for (const { address } of remote.slice(0, MAX_ROUTES_BEFORE_BIFTS)) this.kernel.writeRouteTo(address);
    this.host.routesChanged();
  }

  /** The routes of a fast reroute. Its BIER neighbours carry their own next hops, so step 1 is not needed. */
  repair(routing: Routing<Route>): void {
    this.host.setBierRoutes(routing.underlay);
    this.install(routing);
  }

  private install(routing: Routing<Route>): void {
    this.current = routing;
    this.kernel.set(routing.routes, MAX_BIFT_HEAD_START_MS);
    this.host.afterWritten(() => this.kernel.writeNow());
  }
}
