// IS-IS (ISO 10589) for IPv6 or IPv4, with the BIER extensions of RFC 8401.
//
//   frames ─► circuits (hellos, adjacencies, DIS) ─► originator ─┐
//      └────► update process (database, flooding) ◄──────────────┘
//                 └─► graph ─► SPF ─► decision ─► IP routes, BIER routes, prefixes to leak
//
// Each level has its own originator, update process and graph. Nothing is patched in place: after a change
// the originator describes the whole router again and floods the fragments that differ, and the decision
// makes all routes again. So a withdrawal needs no code of its own, and leaves nothing behind.
import { isDeepStrictEqual } from 'node:util';
import type { Domain } from '../../bier/domain.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import type { Clock, Random } from '../../net/clock.js';
import type { MonitorPeers } from '../../net/liveness.js';
import type { Log } from '../../net/log.js';
import { Walk } from '../../net/walk.js';
import { bfrIdsIn, describeOwnNodes, ownPrefixes } from './advertisement.js';
import type { LevelView } from './alternates.js';
import { SpfBackoff } from './backoff.js';
import type { Complaint } from './bier-routes.js';
import { Context, type Counter, type External, type IsisSettings } from './context.js';
import { decide, type Decision, type Routing, unicastRouting } from './decision.js';
import { domainOf } from './domain.js';
import { Graph } from './graph.js';
import { Interfaces, type OpenLink } from './interfaces.js';
import { Originator, type OwnNodes } from './origination.js';
import { nodeId } from './packet/ids.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import { type AlternateRow, liveHops, Protection } from './protection.js';
import { recallHellos, receiveFrame } from './receive.js';
import { type CircuitMemo, Restart } from './restart.js';
import { firstLinks, hopKey, shortestPaths, type Tree } from './spf.js';
import { atOnce, type Steps } from './steps.js';
import { UpdateProcess } from './update.js';
import { type LspRow, lspRows, type NeighborRow, neighborRows, type Summary, summaryOf } from './views.js';

/** SPF would keep a repair from reaching the data plane. */
const REPAIR_HEAD_START_MS = 10;
/** Adjacencies that fail one after another would outdate every run that pauses. */
const MAX_OUTDATED_RUNS = 2;

export interface IsisEnvironment {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly openLink: OpenLink;
  readonly monitorPeers?: MonitorPeers;
  /** After each run of SPF, and after a repair of its routes. */
  onRouting(routing: Routing, isRepair?: boolean): void;
  /** `memo` may have changed. */
  onAdjacencies?(): void;
}

interface Level {
  readonly update: UpdateProcess;
  readonly originator: Originator;
  readonly graph: Graph;
}

export class Isis {
  private readonly context: Context;
  private readonly interfaces: Interfaces;
  private readonly levels = new Map<IsisLevel, Level>();
  private readonly backoff: SpfBackoff;
  private readonly computation: Walk;
  private readonly protection: Protection;
  private external: External = { prefixes: [], ranges: new Map() };
  private advertisedBfrIds = new Map<number, number>();
  private decision: Decision | undefined;
  /** Since the last decision. */
  private outdatedRuns = 0;
  private complaints = new Set<string>();

  /** With a memo it restarts: it gives no routes until it has its databases, and issues no LSP until `resume`. */
  constructor(
    private readonly environment: IsisEnvironment,
    settings: IsisSettings,
    memo?: readonly CircuitMemo[],
  ) {
    const { clock, random, log, openLink } = environment;
    this.context = new Context(clock, random, log, settings, environment.monitorPeers);
    this.protection = new Protection(this.context);
    this.computation = new Walk(clock, () => this.runSpf());
    this.backoff = new SpfBackoff(clock, () => this.computation.start());
    const updateOf = (level: IsisLevel): UpdateProcess | undefined => this.levels.get(level)?.update;
    this.interfaces = new Interfaces(
      this.context,
      openLink,
      {
        frame: (circuit, frame) => receiveFrame(this.context, circuit, frame, updateOf),
        synchronize: (circuit, level) => updateOf(level)?.synchronize(circuit),
        help: (circuit, level) => updateOf(level)?.help(circuit),
        subnetsChanged: () => this.ownStateChanged(),
        changed: (circuit) => {
          for (const { update } of this.levels.values()) update.circuitChanged(circuit);
          this.ownStateChanged();
          this.repairRoutes();
          environment.onAdjacencies?.();
        },
      },
      new Map(memo?.map(({ name, id }) => [name, id])),
    );
    if (memo) this.restart(memo);
    else this.apply();
  }

  memo(): CircuitMemo[] {
    return this.interfaces.circuits().map((circuit) => circuit.memo());
  }

  announceAbsence(seconds: number): void {
    for (const circuit of this.interfaces.circuits()) circuit.announceAbsence(seconds);
  }

  /** To be called after a restart, once all that is to be advertised is known again. */
  resume(): void {
    for (const { originator } of this.levels.values()) originator.resume();
  }

  get counters(): Readonly<Record<Counter, number>> {
    return this.context.counters;
  }

  /** Keeps every adjacency and database that the change does not concern. */
  configure(settings: IsisSettings): void {
    if (isDeepStrictEqual(settings, this.context.settings)) return;
    if (settings.systemId !== this.context.settings.systemId) this.stop();
    this.context.settings = settings;
    this.backoff.limitTo(settings.spf);
    this.apply();
  }

  /** Replaces what was given before. */
  setExternal(external: External): void {
    if (isDeepStrictEqual(external, this.external)) return;
    this.external = external;
    this.ownStateChanged();
  }

  neighbors(): NeighborRow[] {
    const databases = [...this.levels.values()].map(({ update }) => update.database);
    return neighborRows(this.context, this.interfaces.circuits(), databases);
  }

  database(): LspRow[] {
    return this.context.settings.levels.flatMap((number) => {
      const level = this.levels.get(number);
      return level ? lspRows(this.context, level.update.database) : [];
    });
  }

  domain(): Domain {
    const levels = new Map(Array.from(this.levels, ([number, { graph }]) => [number, graph]));
    return domainOf(this.context.settings, levels, this.interfaces.circuits());
  }

  alternates(): AlternateRow[] {
    return this.protection.rows();
  }

  summary(): Summary {
    const levels = [...this.levels.values()];
    const isSettled =
      !this.backoff.isPending &&
      !this.computation.isUnderWay &&
      !this.protection.isPending &&
      levels.every(({ originator }) => !originator.isPending);
    return summaryOf(
      this.context,
      levels.map(({ update }) => update),
      isSettled,
    );
  }

  stop(): void {
    this.protection.stop();
    this.interfaces.configure([]);
    this.setLevels([]);
    this.backoff.stop();
    this.computation.cancel();
    this.context.restart?.stop();
    this.context.restart = undefined;
  }

  private restart(memo: readonly CircuitMemo[]): void {
    const restart = (this.context.restart = new Restart(this.context, {
      database: (level) => this.levels.get(level)?.update.database,
      synchronize: (circuit, level) => this.levels.get(level)?.update.synchronize(circuit),
      stalled: () => this.resume(),
      synchronized: () => {
        this.context.restart = undefined;
        for (const circuit of this.interfaces.circuits()) circuit.sayHelloSoon();
        this.computation.start();
      },
    }));
    this.apply();
    for (const { update } of this.levels.values()) update.keepsOwnLsps = true;
    for (const circuit of this.interfaces.circuits()) {
      const former = memo.find(({ name }) => name === circuit.link.name);
      if (!former?.hellos.length) continue;
      restart.await(circuit);
      recallHellos(circuit, former);
    }
  }

  private apply(): void {
    const { levels, interfaces } = this.context.settings;
    this.setLevels(levels);
    for (const { graph } of this.levels.values()) graph.invalidateAll();
    this.interfaces.configure(interfaces);
    this.chooseBfrIds();
    this.ownStateChanged();
  }

  private setLevels(wanted: readonly IsisLevel[]): void {
    for (const [number, { update, originator }] of this.levels) {
      if (wanted.includes(number)) continue;
      update.stop();
      originator.stop();
      this.levels.delete(number);
    }
    for (const number of wanted) if (!this.levels.has(number)) this.levels.set(number, this.newLevel(number));
  }

  private newLevel(number: IsisLevel): Level {
    const update: UpdateProcess = new UpdateProcess(this.context, number, {
      outbids: (heard) => originator.outbids(heard),
      fullnessChanged: () => originator.schedule(),
      nodeChanged: (id) => {
        // SPF starts from the adjacencies, and never reads this router's own LSP.
        if (id === nodeId(this.context.settings.systemId)) return;
        graph.invalidate(id);
        this.backoff.event(this.context.settings.spf);
      },
    });
    const originator = new Originator(this.context, update, () => this.describe(update));
    const graph = new Graph(this.context, update.database);
    return { update, originator, graph };
  }

  private ownStateChanged(): void {
    this.originate();
    this.backoff.event(this.context.settings.spf);
  }

  private repairRoutes(): void {
    const routing = this.protection.repair(this.interfaces.circuits());
    if (!routing) return;
    this.backoff.holdFor(REPAIR_HEAD_START_MS);
    this.environment.onRouting(routing, true);
  }

  private originate(): void {
    for (const { originator } of this.levels.values()) originator.schedule();
  }

  private ownPrefixes(): PrefixEntry[] {
    const interfaces = this.interfaces.all().map(({ link, config }) => ({ state: link.state, ...config }));
    return ownPrefixes(this.context, { interfaces, external: this.external, bfrIds: this.advertisedBfrIds });
  }

  private describe({ level, isFull }: UpdateProcess): OwnNodes {
    const feedback = this.decision?.feedback;
    return describeOwnNodes(this.context, {
      level,
      circuits: this.interfaces.circuits(),
      prefixes: [...this.ownPrefixes(), ...(feedback?.leaked[level] ?? [])],
      overload: this.context.settings.overload || isFull,
      attached: level === 1 && feedback?.attached === true,
    });
  }

  private *runSpf(): Steps {
    if (this.outdatedRuns < MAX_OUTDATED_RUNS) yield* this.computeRoutes();
    else atOnce(this.computeRoutes());
  }

  /** In a large domain this spans turns of the event loop, and works on the graphs as they were at its start. */
  private *computeRoutes(): Steps {
    if (this.context.restart) return;
    const { settings, clock, log } = this.context;
    const started = clock.now();
    this.protection.suspend();
    const views: LevelView[] = [];
    const trees: Record<IsisLevel, Tree> = { 1: [], 2: [] };
    for (const [level, { graph }] of this.levels) {
      const snapshot = yield* graph.snapshot();
      const links = firstLinks(graph, nodeId(settings.systemId), level, this.interfaces.circuits());
      views.push({ level, graph: snapshot, links });
      trees[level] = yield* shortestPaths(snapshot, level, links);
    }
    const input = { settings, trees, ownPrefixes: this.ownPrefixes(), external: this.external };
    const unicast = yield* unicastRouting(input);
    const spfMs = clock.now() - started;
    const decision = yield* decide(input, unicast, this.decision);
    // Routes over an adjacency that has gone meanwhile would undo the repair. A reload outdates them too.
    const live = liveHops(this.interfaces.circuits());
    const areLinksUp = views.every(({ links }) => links.every(({ nextHop }) => live.has(hopKey(nextHop))));
    if (!areLinksUp || settings !== this.context.settings) {
      this.outdatedRuns++;
      return this.computation.start();
    }
    this.outdatedRuns = 0;
    log.debug({ ms: clock.now() - started, spfMs }, 'computed the routes');
    this.protection.protect(input, decision, views, this.interfaces.circuits());
    this.use(decision);
  }

  private use(decision: Decision): void {
    const before = this.decision;
    this.decision = decision;
    this.context.count('isis-spf-runs');
    this.logNew(decision.complaints);
    if (!before) this.recallBfrIds();
    if (this.chooseBfrIds() || !isDeepStrictEqual(before?.feedback, decision.feedback)) this.originate();
    this.environment.onRouting(decision);
  }

  /** After a restart, the LSPs of the run before tell which BFR-ids were advertised and which withheld. */
  private recallBfrIds(): void {
    const updates = [...this.levels.values()].map(({ update }) => update);
    if (!updates.every(({ keepsOwnLsps }) => keepsOwnLsps)) return;
    const own = nodeId(this.context.settings.systemId);
    const lsps = updates.flatMap(({ database }) => database.fragmentsOf(own));
    this.advertisedBfrIds = bfrIdsIn(lsps, this.context);
  }

  /** A BFR-id that is known to be another's is not taken from it (RFC 8279 §5). True if the choice changed. */
  private chooseBfrIds(): boolean {
    const before = this.advertisedBfrIds;
    this.advertisedBfrIds = new Map();
    for (const { id, bfrId } of this.context.settings.subDomains) {
      if (bfrId === undefined) continue;
      const isTaken = before.get(id) !== bfrId && this.decision?.claimed.get(id)?.has(bfrId);
      if (!isTaken) this.advertisedBfrIds.set(id, bfrId);
    }
    return !isDeepStrictEqual(before, this.advertisedBfrIds);
  }

  private logNew(complaints: readonly Complaint[]): void {
    const before = this.complaints;
    this.complaints = new Set();
    for (const complaint of complaints) {
      const key = JSON.stringify(complaint);
      this.complaints.add(key);
      if (!before.has(key)) this.context.warn(complaint.fields, complaint.message);
    }
  }
}
