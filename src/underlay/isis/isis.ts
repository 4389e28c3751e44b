// IS-IS (ISO 10589) for IPv6 or IPv4, with the BIER extensions of RFC 8401.
//
//   frames ─► circuits (hellos, adjacencies, DIS) ─► originator ─┐
//      └────► update process (LSDB, flooding) ◄──────────────────┘
//                 └─► graph ─► link-state/ ─► unicast routes, BIRTs, prefixes to leak
//
// Each level has its own originator, update process and graph. After a change the originator describes the whole
// router again and floods the fragments that differ, so a withdrawal needs no code of its own.
import { isDeepStrictEqual } from 'node:util';
import type { Domain } from '../../bier/domain.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import type { MonitorPeers } from '../../net/liveness.js';
import { LEAST_DOMAIN_MTU } from '../../rib/domain-mtus.js';
import type { DomainReport } from '../../rib/domain-report.js';
import type { Clock, Random } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import type { Area } from '../link-state/area.js';
import { domainOf } from '../link-state/domain.js';
import type { AlternateRow } from '../link-state/fast-reroute.js';
import { Graph } from '../link-state/graph.js';
import { AdvertisedBfrIds } from '../../rib/advertised-bfr-ids.js';
import { RouteComputation, type SpfResult } from '../link-state/route-computation.js';
import type { Routing } from '../../rib/unicast.js';
import type { Redistributed } from '../../rib/redistribution.js';
import { describeOwnNodes, ownPrefixes } from './advertisement.js';
import { claimsIn } from './bier-rules.js';
import type { CircuitCheckpoint } from './circuit.js';
import { Context, type Counter } from './context.js';
import { interfacesAt, type IsisNode, liveHops, NODE_NAMING, readNode } from './graph.js';
import { Interfaces, type OpenLink } from './interfaces.js';
import type { Lsdb } from './lsdb.js';
import { Originator, type OwnNodes } from './origination.js';
import { FIRST_LSP_ID, LAST_LSP_ID, nodeId, type NodeId } from './packet/ids.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import { restoreAdjacencies, receiveFrame } from './receive.js';
import { Restart } from './restart.js';
import { type InterLevel, type IsisRoute, isisRoutes } from './routes.js';
import type { IsisSettings } from './settings.js';
import { Startup } from './startup.js';
import { UpdateProcess } from './update.js';
import { type LspRow, lspRows, type NeighborRow, neighborRows, type Summary, summaryOf } from './views.js';

export type IsisRouting = Routing<IsisRoute>;
type IsisResult = SpfResult<IsisRoute, InterLevel>;

export interface IsisEnvironment {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly openLink: OpenLink;
  readonly monitorPeers?: MonitorPeers;
  /** After each run of SPF, and after a repair of its routes. */
  onRouting(routing: IsisRouting, isRepair?: boolean): void;
  /** Before `onRouting`, after each run of SPF. */
  onReport?(report: DomainReport): void;
  /** Whether the data plane has the last routes, and all that follows from the last report. */
  isForwarding?(): boolean;
  /** `checkpoint` may have changed. */
  onAdjacencies?(): void;
}

interface Level extends Area<IsisNode> {
  readonly update: UpdateProcess;
  readonly originator: Originator;
}

export class Isis {
  private readonly context: Context;
  private readonly interfaces: Interfaces;
  private readonly levels = new Map<IsisLevel, Level>();
  private readonly spf: RouteComputation<IsisNode, IsisRoute, InterLevel>;
  private external: Redistributed = { prefixes: [], ranges: new Map() };
  private readonly bfrIds: AdvertisedBfrIds;
  private mtu: number | undefined;
  private domainMtu = Infinity;
  /** After a graceful restart, until the LSDBs are synchronized. */
  private restart: Restart | undefined;
  /** After a cold start, until this router can forward. */
  private startup: Startup | undefined;

  /**
   * A checkpoint makes this a graceful restart: no routes until the LSDBs are synchronized, and no LSP until
   * `resume`.
   */
  constructor(
    private readonly environment: IsisEnvironment,
    settings: IsisSettings,
    checkpoint?: readonly CircuitCheckpoint[],
  ) {
    const { clock, random, log, openLink } = environment;
    this.context = new Context(clock, random, log, settings, environment.monitorPeers);
    this.bfrIds = new AdvertisedBfrIds(() => this.context.settings.subDomains);
    this.spf = this.newRouteComputation();
    const updateOf = (level: IsisLevel): UpdateProcess | undefined => this.levels.get(level)?.update;
    this.interfaces = new Interfaces(
      this.context,
      openLink,
      {
        frame: (circuit, frame) => receiveFrame(this.context, circuit, frame, updateOf),
        synchronize: (circuit, level) => updateOf(level)?.synchronize(circuit),
        helpRestart: (circuit, level) => updateOf(level)?.helpRestart(circuit),
        restartSignal: (circuit) => ({
          requests: this.restart?.isRequesting(circuit) ?? false,
          suppresses: this.startup?.suppresses ?? false,
        }),
        restartAcknowledged: (circuit, levels) => this.restart?.receiveAcknowledgement(circuit, levels),
        isRestarting: () => this.restart !== undefined,
        subnetsChanged: () => this.ownStateChanged(),
        changed: (circuit) => {
          for (const { update } of this.levels.values()) update.circuitChanged(circuit);
          this.startup?.adjacenciesChanged();
          this.startIfAlone();
          this.ownStateChanged();
          this.spf.repair();
          environment.onAdjacencies?.();
        },
      },
      new Map(checkpoint?.map(({ name, id }) => [name, id])),
    );
    if (!checkpoint?.some(({ hellos }) => hellos.length > 0)) this.start();
    if (checkpoint) this.beginRestart(checkpoint);
    else this.apply();
  }

  checkpoint(): CircuitCheckpoint[] {
    return this.interfaces.circuits().map((circuit) => circuit.checkpoint());
  }

  announceAbsence(seconds: number): void {
    for (const circuit of this.interfaces.circuits()) circuit.announceAbsence(seconds);
  }

  /** Call after a graceful restart, once everything to be advertised is known again. */
  resume(): void {
    for (const { originator } of this.levels.values()) originator.resume();
  }

  get counters(): Readonly<Record<Counter, number>> {
    return this.context.counters;
  }

  /** Keeps every adjacency and LSDB that the change does not concern. */
  configure(settings: IsisSettings): void {
    if (isDeepStrictEqual(settings, this.context.settings)) return;
    if (settings.systemId !== this.context.settings.systemId) this.stop();
    this.context.settings = settings;
    this.spf.settingsChanged();
    this.apply();
    if (this.startup) this.spf.runNow();
  }

  /** The smallest MTU of the core interfaces. */
  setMtu(mtu: number | undefined): void {
    if (mtu === this.mtu) return;
    this.mtu = mtu;
    this.originate();
  }

  /** Replaces all that is redistributed into IS-IS. */
  setExternal(external: Redistributed): void {
    if (isDeepStrictEqual(external, this.external)) return;
    this.external = external;
    this.ownStateChanged();
  }

  neighbors(): NeighborRow[] {
    return neighborRows(this.context, this.interfaces.circuits(), this.lsdbs());
  }

  database(): LspRow[] {
    return this.context.settings.levels.flatMap((number) => {
      const level = this.levels.get(number);
      return level ? lspRows(this.context, level.update.lsdb) : [];
    });
  }

  domain(): Domain {
    const [{ settings }, bfrIds] = [this.context, this.bfrIds.bySubDomain];
    return domainOf({ root: this.root, settings, bfrIds, areas: this.sortedLevels(), naming: NODE_NAMING });
  }

  alternates(): AlternateRow[] {
    return this.spf.alternates();
  }

  summary(): Summary {
    const levels = [...this.levels.values()];
    const isSettled =
      (this.startup?.progress ?? 'alone') === 'alone' &&
      this.spf.isSettled &&
      levels.every(({ originator }) => !originator.isPending);
    return summaryOf(
      this.context,
      levels.map(({ update }) => update),
      isSettled,
    );
  }

  stop(): void {
    this.spf.stopRepairs();
    this.interfaces.configure([]);
    this.setLevels([]);
    this.spf.stop();
    this.restart?.stop();
    this.restart = undefined;
    this.startup?.stop();
    this.startup = undefined;
  }

  private get root(): NodeId {
    return nodeId(this.context.settings.systemId);
  }

  private sortedLevels(): Level[] {
    return [...this.levels.values()].sort((a, b) => a.id - b.id);
  }

  private newRouteComputation(): Isis['spf'] {
    const { context } = this;
    return new RouteComputation(context.clock, context.log, {
      settings: () => context.settings,
      root: () => this.root,
      areas: () => this.sortedLevels(),
      liveHops: () => liveHops(this.interfaces.circuits()),
      external: () => this.external,
      progress: () => {
        if (this.restart) return undefined;
        return this.startup?.progress ?? (this.isAlone() ? 'alone' : 'synchronized');
      },
      unicastRoutes: (trees) => isisRoutes(context.settings, trees, this.ownPrefixes()),
      computed: (result, before) => this.use(result, before),
      repaired: (routing) => {
        context.count('isis-fast-reroutes');
        this.environment.onRouting(routing, true);
      },
      warn: ({ fields, message }) => context.warn(fields, message),
    });
  }

  private start(): void {
    this.startup = new Startup(this.context, {
      circuits: () => this.interfaces.circuits(),
      lsdb: (level) => this.levels.get(level)?.update.lsdb,
      findConflicts: () => {
        const lsps = this.lsdbs().flatMap((lsdb) => lsdb.between(FIRST_LSP_ID, LAST_LSP_ID));
        const own = this.context.settings.prefix;
        const conflicts = this.bfrIds.conflictsAmong(claimsIn(lsps, (prefix) => prefix !== own));
        return () =>
          conflicts.every(({ subDomain, bfrId }) => this.spf.result?.claimed.get(subDomain)?.has(bfrId));
      },
      isForwarding: () =>
        this.spf.result?.progress === 'synchronized' &&
        this.spf.result.settings === this.context.settings &&
        (this.environment.isForwarding?.() ?? true),
      progressed: () => this.spf.runNow(),
      finished: () => {
        this.startup = undefined;
        this.updateBfrIds();
        this.originate();
      },
    });
  }

  /** A BFR-id that looks free only because this router is cut off is checked again with the next neighbour. */
  private startIfAlone(): void {
    const { startup, restart } = this;
    if (this.spf.result && !startup && !restart && this.isAlone() && this.bfrIds.isIncomplete) this.start();
  }

  private isAlone(): boolean {
    return !this.interfaces.circuits().some((each) => each.adjacencies().some(({ state }) => state === 'up'));
  }

  private lsdbs(): Lsdb[] {
    return Array.from(this.levels.values(), ({ update }) => update.lsdb);
  }

  private beginRestart(checkpoint: readonly CircuitCheckpoint[]): void {
    const restart = (this.restart = new Restart(this.context, {
      lsdb: (level) => this.levels.get(level)?.update.lsdb,
      synchronize: (circuit, level) => this.levels.get(level)?.update.synchronize(circuit),
      stalled: () => this.resume(),
      synchronized: () => {
        this.restart = undefined;
        for (const circuit of this.interfaces.circuits()) circuit.triggerHello();
        this.spf.runNow();
      },
    }));
    this.apply();
    for (const { update } of this.levels.values()) update.keepsOwnLsps = true;
    for (const circuit of this.interfaces.circuits()) {
      const saved = checkpoint.find(({ name }) => name === circuit.link.name);
      if (!saved?.hellos.length) continue;
      restart.requestLsdb(circuit);
      restoreAdjacencies(circuit, saved);
    }
  }

  private apply(): void {
    const { levels, interfaces } = this.context.settings;
    this.setLevels(levels);
    for (const { graph } of this.levels.values()) graph.invalidateAll();
    this.interfaces.configure(interfaces);
    this.startIfAlone();
    this.updateBfrIds();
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
      supersedes: (received) => originator.supersedes(received),
      fullnessChanged: () => originator.schedule(),
      csnpReceived: (circuit, csnp) => {
        this.restart?.receiveCsnp(circuit, csnp);
        this.startup?.receiveCsnp(circuit, csnp);
      },
      nodeChanged: (id) => {
        // SPF starts from the adjacencies, and never reads this router's own LSP.
        if (id === this.root) return;
        graph.invalidate(id);
        this.spf.schedule();
      },
    });
    const originator = new Originator(this.context, update, () => this.describe(update));
    const graph = new Graph((id) => readNode(this.context, update.lsdb, id));
    const interfaces: Level['interfaces'] = () => interfacesAt(number, this.interfaces.circuits());
    return { id: number, graph, interfaces, update, originator };
  }

  private ownStateChanged(): void {
    this.originate();
    this.spf.schedule();
  }

  private originate(): void {
    for (const { originator } of this.levels.values()) originator.schedule();
  }

  private ownPrefixes(): PrefixEntry[] {
    const interfaces = this.interfaces.all().map(({ link, config }) => ({ state: link.state, ...config }));
    const { external, mtu } = this;
    return ownPrefixes(this.context, { interfaces, external, mtu, bfrIds: this.bfrIds.bySubDomain });
  }

  private describe({ level, isFull }: UpdateProcess): OwnNodes {
    const interLevel = this.spf.result?.interArea;
    return describeOwnNodes(this.context, {
      level,
      circuits: this.interfaces.circuits(),
      prefixes: [...this.ownPrefixes(), ...(interLevel?.leaked[level] ?? [])],
      overload: this.context.settings.overload || isFull || this.startup !== undefined,
      domainMtu: this.domainMtu,
      attached: level === 1 && interLevel?.attached === true,
    });
  }

  /** Returns whether the advertised BFR-ids changed. */
  private updateBfrIds(): boolean {
    // During the start-up the LSDB may be incomplete.
    const claimed = this.startup ? undefined : this.spf.result?.claimed;
    return this.bfrIds.update(
      ({ subDomain, bfrId }) => this.restart !== undefined || claimed?.get(subDomain)?.has(bfrId) === false,
    );
  }

  private use(result: IsisResult, before: IsisResult | undefined): void {
    this.context.count('isis-spf-runs');
    const isResuming = !before && [...this.levels.values()].every(({ update }) => update.keepsOwnLsps);
    if (isResuming) {
      const lsps = this.lsdbs().flatMap((lsdb) => lsdb.fragmentsOf(this.root));
      this.bfrIds.adopt(claimsIn(lsps, (prefix) => prefix === this.context.settings.prefix));
    }
    const { domainMtu } = this;
    const mtus = Array.from(result.report.values(), ({ mtu }) => mtu?.mtu ?? Infinity);
    this.domainMtu = Math.max(LEAST_DOMAIN_MTU, Math.min(...mtus));
    const isSame = domainMtu === this.domainMtu && isDeepStrictEqual(before?.interArea, result.interArea);
    if (this.updateBfrIds() || !isSame) this.originate();
    this.environment.onReport?.(result.report);
    this.environment.onRouting(result);
  }
}
