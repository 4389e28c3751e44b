// The route computation of a link-state IGP: when SPF runs, and everything that follows from its trees.
//
//   areas ─► SPF ─► unicast routes ─► BIRTs ─► the IGP's inter-area advertisements
//                                       └────► LFAs ─► repair when an adjacency is lost
//
// An IGP implements `Igp`, invalidates the nodes of its graphs as its LSDB changes, and calls `schedule`. Each run
// computes all routes again, so a withdrawal needs no code of its own.
import type { DomainReport, SyncState } from '../../rib/domain-report.js';
import type { Routing, UnicastRoute } from '../../rib/unicast.js';
import type { Clock } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import { Walk } from '../../util/walk.js';
import { type Area, firstLinks } from './area.js';
import { SpfBackoff } from './backoff.js';
import { type BierRouting, bierRouting } from './bier-routes.js';
import { type AlternateRow, FastReroute } from './fast-reroute.js';
import type { Node, NodeId } from './graph.js';
import type { AreaSnapshot } from './lfa.js';
import type { LiveHops } from './repair.js';
import type { UnicastRouting } from './routes.js';
import type { LinkStateSettings } from './settings.js';
import type { Redistributed } from '../../rib/redistribution.js';
import { hopKey, shortestPaths, type Tree, type Vertex } from './spf.js';
import { atOnce, type Steps } from '../../util/steps.js';
import { type Warning, Warnings } from '../../util/warnings.js';

/** SPF is delayed this long after a repair, so that the repair reaches the data plane first. */
const REPAIR_HEAD_START_MS = 10;
/** After this many discarded runs the next is not sliced: adjacencies that keep failing would outdate it too. */
const MAX_OUTDATED_RUNS = 2;

/** The result of one run. */
export interface SpfResult<Route extends UnicastRoute, InterArea> extends Routing<Route> {
  /** The settings and the IGP's progress when the run began. */
  readonly settings: LinkStateSettings;
  readonly progress: SyncState;
  readonly claimed: BierRouting['claimed'];
  readonly report: DomainReport;
  readonly interArea: InterArea;
}

/** An IGP's unicast routes, and the rest of its route computation. */
export interface IgpRoutes<Route extends UnicastRoute, InterArea> extends UnicastRouting<Route> {
  /** What a border router advertises into each area about the others. Runs after the BIRTs are computed. */
  interArea(routing: Routing<Route>): Steps<InterArea>;
}

/** What the route computation needs of an IGP. */
export interface Igp<N extends Node, Route extends UnicastRoute, InterArea> {
  settings(): LinkStateSettings;
  /** This router's node. */
  root(): NodeId;
  /** The most preferred first. */
  areas(): readonly Area<N>[];
  liveHops(): LiveHops;
  external(): Redistributed;
  /** Undefined while no routes may be computed, as during a graceful restart. */
  progress(): SyncState | undefined;
  /** `unicastRouting` with the IGP's own additions, such as a default route. The trees are by area id. */
  unicastRoutes(trees: ReadonlyMap<number, Tree<N>>): Steps<IgpRoutes<Route, InterArea>>;
  computed(result: SpfResult<Route, InterArea>, before: SpfResult<Route, InterArea> | undefined): void;
  /** The last result's routes, moved off the adjacencies that have failed since. */
  repaired(routing: Routing<Route>): void;
  warn(warning: Warning): void;
}

export class RouteComputation<N extends Node, Route extends UnicastRoute, InterArea> {
  /** Of the last run that was not discarded. */
  result: SpfResult<Route, InterArea> | undefined;
  private addresses: BierRouting['addresses'] | undefined;
  /** Runs discarded since the last result. */
  private outdatedRuns = 0;
  private readonly backoff: SpfBackoff;
  private readonly walk: Walk;
  private readonly fastReroute: FastReroute<Route>;
  private readonly warnings: Warnings;

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
    private readonly igp: Igp<N, Route, InterArea>,
  ) {
    this.walk = new Walk(clock, () => this.run());
    this.backoff = new SpfBackoff(clock, () => this.walk.start());
    this.fastReroute = new FastReroute(clock);
    this.warnings = new Warnings((warning) => igp.warn(warning));
  }

  /** No SPF run or LFA computation is scheduled or under way. */
  get isSettled(): boolean {
    return !this.backoff.isPending && !this.walk.isUnderWay && !this.fastReroute.isPending;
  }

  /** Runs SPF after the back-off delay. */
  schedule(): void {
    this.backoff.event(this.igp.settings().spf);
  }

  runNow(): void {
    this.walk.start();
  }

  settingsChanged(): void {
    this.backoff.limitTo(this.igp.settings().spf);
  }

  /** Call after `schedule` when an adjacency has changed. */
  repair(): void {
    const routing = this.fastReroute.repair(this.igp.liveHops());
    if (!routing) return;
    this.backoff.holdFor(REPAIR_HEAD_START_MS);
    this.igp.repaired(routing);
  }

  alternates(): AlternateRow[] {
    return this.fastReroute.rows();
  }

  /** Call before the IGP takes its adjacencies down for good, so that their loss is not repaired. */
  stopRepairs(): void {
    this.fastReroute.stop();
  }

  stop(): void {
    this.stopRepairs();
    this.backoff.stop();
    this.walk.cancel();
  }

  private *run(): Steps {
    if (this.outdatedRuns < MAX_OUTDATED_RUNS) yield* this.compute();
    else atOnce(this.compute());
  }

  /** In a large domain a run spans turns of the event loop, and works on snapshots of the graphs. */
  private *compute(): Steps {
    const { igp, clock } = this;
    const progress = igp.progress();
    if (!progress) return;
    const [settings, root, started] = [igp.settings(), igp.root(), clock.now()];
    this.fastReroute.suspend();
    const areas: AreaSnapshot[] = [];
    const trees = new Map<number, Tree<N>>();
    for (const area of igp.areas()) {
      const graph = yield* area.graph.snapshot();
      const links = firstLinks(area, root);
      areas.push({ graph, links });
      trees.set(area.id, yield* shortestPaths(graph, links));
    }
    const external = igp.external();
    const unicast = yield* igp.unicastRoutes(trees);
    const spfMs = clock.now() - started;
    const vertices = new Array<Vertex>().concat(...trees.values());
    const bier = yield* bierRouting(vertices, settings, external, this.addresses);
    const routing = { underlay: bier.underlay, routes: unicast.routes };
    const interArea = yield* unicast.interArea(routing);

    // Routes over an adjacency that failed during the run would undo the repair. A reload outdates them too.
    const live = igp.liveHops();
    const areLinksUp = areas.every(({ links }) => links.every(({ nextHop }) => live.has(hopKey(nextHop))));
    if (!areLinksUp || settings !== igp.settings()) {
      this.outdatedRuns++;
      return this.walk.start();
    }
    this.outdatedRuns = 0;
    this.log.debug({ ms: clock.now() - started, spfMs }, 'computed the routes');
    const [{ bestPaths }, { bfrOf, claimed }, before] = [unicast, bier, this.result];
    this.fastReroute.protect({ ...routing, root, settings, external, bestPaths, bfrOf }, areas, live);
    const report = new Map(Array.from(bier.reports, ([id, found]) => [id, { ...found, progress }]));
    this.addresses = bier.addresses;
    this.result = { ...routing, settings, progress, claimed, report, interArea };
    this.warnings.replace(bier.warnings);
    igp.computed(this.result, before);
  }
}
