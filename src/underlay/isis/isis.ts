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
import type { Clock, Random } from '../../util/clock.js';
import type { MonitorPeers } from '../../net/liveness.js';
import type { Log } from '../../util/log.js';
import { Walk } from '../../util/walk.js';
import { LEAST_DOMAIN_MTU } from '../../rib/domain-mtus.js';
import type { DomainReport, SyncState } from '../../rib/domain-report.js';
import { describeOwnNodes, ownPrefixes } from './advertisement.js';
import type { LevelView } from '../link-state/lfa.js';
import { SpfBackoff } from '../link-state/backoff.js';
import { Complaints } from '../link-state/warnings.js';
import { Context, type Counter, type External, type IsisSettings } from './context.js';
import type { Lsdb } from './lsdb.js';
import { decide, type Decision, type Routing, unicastRouting } from './decision.js';
import { domainOf } from './domain.js';
import { Graph } from './graph.js';
import { Interfaces, type OpenLink } from './interfaces.js';
import { Originator, type OwnNodes } from './origination.js';
import { OwnBfrIds } from './own-bfr-ids.js';
import { nodeId } from './packet/ids.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import { type AlternateRow, liveHops, Protection } from './protection.js';
import { recallHellos, receiveFrame } from './receive.js';
import { type CircuitMemo, Restart } from './restart.js';
import { firstLinks, hopKey, shortestPaths, type Tree } from '../link-state/spf.js';
import { Startup } from './startup.js';
import { atOnce, type Steps } from '../link-state/steps.js';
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
  /** Before `onRouting`, after each run of SPF. */
  onFindings?(findings: DomainReport): void;
  /** Whether the data plane has the last routes, and all that follows from the last findings. */
  isForwarding?(): boolean;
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
  private readonly bfrIds: OwnBfrIds;
  private mtu: number | undefined;
  private domainMtu = Infinity;
  private progress: SyncState = 'listening';
  private decision: Decision | undefined;
  /** Since the last decision. */
  private outdatedRuns = 0;
  private readonly complaints: Complaints;

  /** With a memo it restarts: it gives no routes until it has its databases, and issues no LSP until `resume`. */
  constructor(
    private readonly environment: IsisEnvironment,
    settings: IsisSettings,
    memo?: readonly CircuitMemo[],
  ) {
    const { clock, random, log, openLink } = environment;
    this.context = new Context(clock, random, log, settings, environment.monitorPeers);
    this.complaints = new Complaints(this.context);
    this.bfrIds = new OwnBfrIds(this.context);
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
          this.context.startup?.adjacenciesChanged();
          this.startIfAlone();
          this.ownStateChanged();
          this.repairRoutes();
          environment.onAdjacencies?.();
        },
      },
      new Map(memo?.map(({ name, id }) => [name, id])),
    );
    if (!memo?.some(({ hellos }) => hellos.length > 0)) this.start();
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
    if (this.context.startup) this.computation.start();
  }

  /** The smallest MTU of the core interfaces. */
  setMtu(mtu: number | undefined): void {
    if (mtu === this.mtu) return;
    this.mtu = mtu;
    this.originate();
  }

  /** Replaces what was given before. */
  setExternal(external: External): void {
    if (isDeepStrictEqual(external, this.external)) return;
    this.external = external;
    this.ownStateChanged();
  }

  neighbors(): NeighborRow[] {
    return neighborRows(this.context, this.interfaces.circuits(), this.databases());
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
      (this.context.startup?.progress ?? 'alone') === 'alone' &&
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
    this.context.startup?.stop();
    this.context.startup = undefined;
  }

  private start(): void {
    this.context.startup = new Startup(this.context, {
      circuits: () => this.interfaces.circuits(),
      database: (level) => this.levels.get(level)?.update.database,
      findRivals: () => {
        const rivals = this.bfrIds.rivalsIn(this.databases());
        return () =>
          rivals.every(({ subDomain, bfrId }) => this.decision?.claimed.get(subDomain)?.has(bfrId));
      },
      isForwarding: () =>
        this.progress === 'synchronized' &&
        this.decision?.census.settings === this.context.settings &&
        (this.environment.isForwarding?.() ?? true),
      progressed: () => this.computation.start(),
      finished: () => {
        this.context.startup = undefined;
        this.bfrIds.choose(this.decision);
        this.originate();
      },
    });
  }

  /** A BFR-id that looks free only because this router is cut off is checked again with the next neighbour. */
  private startIfAlone(): void {
    const { startup, restart } = this.context;
    if (this.decision && !startup && !restart && this.isAlone() && this.bfrIds.isLacking) this.start();
  }

  private isAlone(): boolean {
    return !this.interfaces.circuits().some((each) => each.adjacencies().some(({ state }) => state === 'up'));
  }

  private databases(): Lsdb[] {
    return Array.from(this.levels.values(), ({ update }) => update.database);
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
    this.startIfAlone();
    this.bfrIds.choose(this.decision);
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
    const { external, mtu } = this;
    return ownPrefixes(this.context, { interfaces, external, mtu, bfrIds: this.bfrIds.advertised });
  }

  private describe({ level, isFull }: UpdateProcess): OwnNodes {
    const feedback = this.decision?.feedback;
    return describeOwnNodes(this.context, {
      level,
      circuits: this.interfaces.circuits(),
      prefixes: [...this.ownPrefixes(), ...(feedback?.leaked[level] ?? [])],
      overload: this.context.settings.overload || isFull || this.context.startup !== undefined,
      domainMtu: this.domainMtu,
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
    const progress = this.context.startup?.progress ?? (this.isAlone() ? 'alone' : 'synchronized');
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
    this.progress = progress;
    this.use(decision);
  }

  private use(decision: Decision): void {
    const before = this.decision;
    this.decision = decision;
    this.context.count('isis-spf-runs');
    this.complaints.replace(decision.complaints);
    const isResuming = !before && [...this.levels.values()].every(({ update }) => update.keepsOwnLsps);
    if (isResuming) this.bfrIds.recall(this.databases());
    const { progress, domainMtu } = this;
    const findings = new Map(Array.from(decision.findings, ([id, found]) => [id, { ...found, progress }]));
    const mtus = Array.from(findings.values(), ({ mtu }) => mtu?.mtu ?? Infinity);
    this.domainMtu = Math.max(LEAST_DOMAIN_MTU, Math.min(...mtus));
    const isSame = domainMtu === this.domainMtu && isDeepStrictEqual(before?.feedback, decision.feedback);
    if (this.bfrIds.choose(decision) || !isSame) this.originate();
    this.environment.onFindings?.(findings);
    this.environment.onRouting(decision);
  }
}
