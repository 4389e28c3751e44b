// The reconciler. Callers set the wanted state at any time, and one task at a time writes the difference to
// the maps.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { type Flow, flowId, type FlowName, type Root, type RpfRoute } from '../bier/flows.js';
import { LIMITS } from '../bier/limits.js';
import type { RootName } from '../bier/root-names.js';
import type { Birt } from '../bier/routes.js';
import type { Address, Prefix } from '../net/address.js';
import { messageOf, OperatorError } from '../util/errors.js';
import { TaskQueue } from '../util/task-queue.js';
import type { Attached } from './attach.js';
import { Attaching } from './attaching.js';
import type { Capture, CaptureFilter } from './capture.js';
import type { Generation } from './generation.js';
import { type DataplaneOptions, Handover } from './handover.js';
import { StaleState } from './restart/stale-state.js';
import { forgetDataplane } from './restart/forget.js';
import { Layout } from './maps/layout.js';
import { NO_TRAFFIC } from './maps/meters.js';
import { CapacityExceeded } from './maps/pool.js';
import type { SavedState } from './restart/saved-state.js';
import { StateWriter } from './restart/state-writer.js';
import { NO_PORT_TRAFFIC } from './maps/counters.js';
import type {
  ActiveMembers,
  BiftRow,
  Hook,
  Isolation,
  NextHops,
  Notice,
  Port,
  PortTraffic,
  Router,
  Traffic,
} from './types.js';
import { type Tables, Wanted, type TableWriter } from './wanted.js';

const RETRY_MS = 1000;
/** The offset of the instance's tag in a frame for the daemon; see to_daemon in bpf/replicate/finish.h. */
const TAG_OFFSET = 8;

export class Dataplane {
  readonly attaching: Attaching;
  private readonly wanted = new Wanted();
  private readonly refusals = { 'flow-limit': 0, 'prefix-limit': 0, 'map-update-failed': 0 };
  private readonly rootListeners = new Set<() => void>();
  private announcedRoots: readonly Root[] | undefined;
  private capturing: Capture | undefined;
  private maxFlows: number = LIMITS.flows;
  private readonly tasks = new TaskQueue();
  private nextCommit: Promise<void> | undefined;
  private retry: NodeJS.Timeout | undefined;

  private readonly writer: StateWriter | undefined;
  private readonly handover: Handover;
  private staleState: StaleState | undefined;
  private haveStandbysChanged = false;

  constructor(private readonly options: DataplaneOptions) {
    const { stateDir, log } = options;
    this.writer = stateDir === undefined ? undefined : new StateWriter(stateDir, this.wanted, log);
    this.handover = new Handover(this.wanted, this.writer, {
      ...options,
      onNotice: (notice) => this.notice(notice),
    });
    this.attaching = new Attaching(this.handover, this.tasks, log);
  }

  /**
   * Keeps an earlier daemon's state as stale state, merged with what is wanted from now on, until `sweep`.
   * Must be the first call. `attached` lists that daemon's programs that are still attached.
   */
  adopt(state: SavedState, attached: readonly Attached[]): void {
    this.wanted.setTables(state.tables);
    for (const flow of state.flows.values()) this.wanted.setFlow(flow, Infinity);
    this.staleState = new StaleState(this.wanted);
    this.handover.adopt(state, attached);
  }

  get isConfirmed(): boolean {
    return this.staleState?.isConfirmed() ?? true;
  }

  /** Stops forwarding adopted flows to and from one port. */
  sweepPort(name: string): void {
    this.staleState?.dropPort(name);
    this.schedule();
  }

  /** Removes the adopted flows and roots of these instances. */
  sweepInstances(names: ReadonlySet<string>): void {
    this.staleState?.dropInstances(names);
    this.schedule();
  }

  /** Removes the adopted BIER routes and next hops that have not been wanted again. */
  sweepRoutes(): void {
    this.staleState?.dropRoutes();
    this.schedule();
  }

  /** Removes all that was adopted and has not been wanted again. Returns how many flows that is. */
  sweep(): number {
    const stale = this.staleState?.sweep() ?? 0;
    this.staleState = undefined;
    this.schedule();
    return stale;
  }

  /**
   * Attaches programs for this Router, with the tables already in place; a running router loses no packet.
   * If it rejects, nothing has changed. `hotplugPorts` are as in `setHotplugPorts`.
   */
  configure(router: Router, hotplugPorts: readonly Port[] = []): Promise<void> {
    return this.tasks.add(async () => {
      const before = this.wanted.hotplugPorts;
      this.wanted.hotplugPorts = hotplugPorts;
      try {
        if (!isDeepStrictEqual(router, this.current?.layout.router)) await this.replace(new Layout(router));
      } catch (error) {
        this.wanted.hotplugPorts = before;
        throw error;
      }
      this.maxFlows = router.maxFlows;
      if (before.length + hotplugPorts.length > 0) this.setHotplugPorts(hotplugPorts);
    });
  }

  /**
   * Replaces the access ports that need no new programs, in the instances with `hotplug`. A port that has not changed
   * must be the same object. New ones can be sent to at once, and receive once `attaching` has got to them.
   */
  setHotplugPorts(ports: readonly Port[]): void {
    this.wanted.hotplugPorts = ports;
    this.schedule();
    this.attaching.followHotplug();
  }

  /**
   * Puts back the tc programs that were removed, or that another's program has got ahead of. Resolves with
   * whether that took new programs.
   */
  mend(): Promise<boolean> {
    return this.tasks.add(async () => {
      if (this.wanted.hotplugPorts.length > 0) this.attaching.followHotplug();
      if (!(await this.handover.mend()) || !this.current) return false;
      this.options.log.warn(
        {},
        "another program has got ahead of bierd's on a tc hook; attaching first again",
      );
      await this.replace(this.current.layout);
      return true;
    });
  }

  /** Renews the queues of the Router's CPUs that have not moved since the last call. Returns whether there were any. */
  mendQueues(): boolean {
    return this.handover.mendQueues();
  }

  /** Takes effect at once, also while programs are being loaded, since a failed member loses traffic. */
  setActiveMembers(members: ActiveMembers): void {
    if (isDeepStrictEqual(members, this.wanted.activeMembers)) return;
    this.wanted.activeMembers = members;
    this.followDevices();
  }

  /** Names the ports whose qdiscs drop only by refusing a packet, so that tc can count the copies exactly. */
  setShapedPorts(names: ReadonlySet<string>): void {
    if (isDeepStrictEqual(names, this.wanted.shapedPorts)) return;
    this.wanted.shapedPorts = names;
    this.followDevices();
  }

  /** One table for each sub-domain and length. */
  setRoutes(tables: readonly Birt[], nextHops: NextHops): void {
    this.want({ routes: { tables, nextHops: new Map(nextHops) } });
  }

  setRoots(roots: readonly Root[]): void {
    this.want({ roots: this.withinLimit(roots) });
  }

  setRootNames(rootNames: readonly RootName[]): void {
    this.want({ rootNames });
  }

  /** Includes the adopted roots. The array is replaced whenever the roots change. */
  get roots(): readonly Root[] {
    return this.wanted.tables.roots;
  }

  /** Calls back once changed roots are in the maps. Returns a function that unsubscribes. */
  watchRoots(listener: () => void): () => void {
    this.rootListeners.add(listener);
    return () => this.rootListeners.delete(listener);
  }

  /** The destinations that access ports drop, besides this router's own BIER addresses. */
  setBierAddresses(prefixes: readonly Prefix[]): void {
    this.want({ bierAddresses: this.withinLimit(prefixes) });
  }

  /** The routers whose tunnels are accepted. Access ports drop MPLS in UDP to and from them. */
  setTunnelPeers(prefixes: readonly Prefix[]): void {
    if (prefixes.length > 0 || this.wanted.tables.tunnelPeers)
      this.want({ tunnelPeers: this.withinLimit(prefixes) });
  }

  setRpfRoutes(routes: readonly RpfRoute[]): void {
    this.want({ rpfRoutes: this.withinLimit(routes) });
  }

  setIsolation(isolation: Isolation): void {
    if (isDeepStrictEqual(isolation, this.wanted.isolation)) return;
    this.wanted.isolation = {
      localAddresses: this.withinLimit(isolation.localAddresses),
      connectedRoutes: this.withinLimit(isolation.connectedRoutes),
      bgpNeighbors: this.withinLimit(isolation.bgpNeighbors),
    };
    this.schedule();
  }

  /**
   * False, and counted, if the flow exceeds the limit. A flow may name an instance or a port that the Router
   * lacks, and takes effect there once the Router has it.
   */
  setFlow(flow: Flow): boolean {
    const isTaken = this.tableWriter.setFlow(flow, this.maxFlows);
    if (isTaken) this.schedule();
    else this.refusals['flow-limit']++;
    return isTaken;
  }

  deleteFlow(name: FlowName): void {
    this.tableWriter.deleteFlow(name);
    this.schedule();
  }

  /** Resolves once what was wanted is in the maps, or the kernel has refused it. */
  async settled(): Promise<void> {
    await this.tasks.idle();
    await this.writer?.save();
  }

  flows(): Iterable<Flow> {
    return this.wanted.flows.values();
  }

  flowTraffic(name: FlowName): Traffic {
    return this.current?.flows.meters.read(flowId(name)) ?? NO_TRAFFIC;
  }

  /** The root that a flow is accepted from now, if the flow has a root. */
  activeRoot(name: FlowName): Address | undefined {
    const id = flowId(name);
    return this.current?.flows.watches.active(id) ?? this.wanted.flows.get(id)?.root;
  }

  /** Resolves once frames are being captured, with the function that ends it. One capture runs at a time. */
  async capture(filter: CaptureFilter, onFrame: Capture['onFrame']): Promise<() => Promise<void>> {
    const capture = { filter, onFrame };
    await this.tasks.add(async () => {
      if (this.capturing) throw new OperatorError('another capture is running; end it first');
      if (!this.current) throw new OperatorError('the router is not forwarding');
      await this.replace(this.current.layout, capture);
      this.capturing = capture;
    });
    return () =>
      this.tasks.add(async () => {
        if (this.capturing !== capture) return;
        this.capturing = undefined;
        if (this.current) await this.replace(this.current.layout);
      });
  }

  bift(): BiftRow[] {
    return this.current?.bifts.rows() ?? [];
  }

  counters(): Record<string, number> {
    return {
      ...this.current?.counters.totals(),
      ...this.refusals,
      'state-save-failed': this.writer?.failures ?? 0,
    };
  }

  /** Why the state could not be saved, if the last attempt failed. */
  get saveFailure(): string | undefined {
    return this.writer?.failure;
  }

  /** Pins the programs and saves the state anew, after the state directory was full or deleted. */
  async saveAgain(): Promise<void> {
    await this.tasks.add(() => Promise.resolve(this.current && this.handover.pinAndSave(this.current)));
    await this.writer?.saveNow();
  }

  /** Brings `copy-lost` up to date. */
  findLostCopies(): Promise<void> {
    return this.tasks.add(async () => this.current?.counters.findLostCopies(this.current.options.grace));
  }

  portTraffic(name: string): PortTraffic {
    return this.current?.counters.port(name) ?? NO_PORT_TRAFFIC;
  }

  /** In XDP, the copies that a device's driver has refused, if the Router traces them. On tc, those of a shaped port. */
  refusedCopies(hook: Hook, ifindex: number): number {
    return this.current?.counters.refused(hook, ifindex) ?? 0;
  }

  /** The packets from the core that each CPU has forwarded since the programs were last loaded. */
  receivedByCpu(): number[] {
    return this.current?.counters.byCpu('bier-received') ?? [];
  }

  /** How many replication sets are installed. */
  get replicationSets(): number {
    return this.current?.replicationSets.size ?? 0;
  }

  /** The instance of a frame that a control flow gave to the daemon's port. */
  instanceOf(frame: Buffer): string | undefined {
    return frame.length >= TAG_OFFSET + 4
      ? this.handover.instanceOf(frame.readUInt32BE(TAG_OFFSET))
      : undefined;
  }

  /** Detaches the programs. `beforeXdp` may delay each device's loss of its XDP program. */
  close(beforeXdp?: (ifindex: number) => Promise<void>): Promise<void> {
    return this.tasks.add(async () => {
      try {
        await this.handover.detach(beforeXdp);
      } finally {
        await this.release();
        if (this.options.stateDir !== undefined) forgetDataplane(this.options.stateDir);
      }
    });
  }

  /** Leaves the programs forwarding, for another daemon to adopt. */
  leave(): Promise<void> {
    return this.tasks.add(() => {
      if (this.writer && this.current) this.writer.standbys = this.current.flows.watches.standbysInUse();
      return this.release();
    });
  }

  private get tableWriter(): TableWriter {
    return this.staleState ?? this.wanted;
  }

  private get current(): Generation | undefined {
    return this.handover.current;
  }

  private followDevices(): void {
    for (const generation of [this.current, this.handover.incoming]) generation?.followDevices(this.wanted);
  }

  private release(): Promise<void> {
    clearTimeout(this.retry);
    return this.handover.release();
  }

  private withinLimit<Row>(rows: readonly Row[]): Row[] {
    this.refusals['prefix-limit'] += Math.max(0, rows.length - LIMITS.prefixes);
    return rows.slice(0, LIMITS.prefixes);
  }

  private want(tables: Partial<Tables>): void {
    this.tableWriter.setTables(tables);
    this.schedule();
  }

  private schedule(): void {
    this.nextCommit ??= this.tasks.add(async () => {
      // Waits one turn of the event loop, so that changes that belong together are written together.
      await nextTurn();
      this.nextCommit = undefined;
      try {
        await this.commit();
      } catch (error) {
        this.refusals['map-update-failed']++;
        this.options.log.error(
          { error: messageOf(error) },
          'could not update the forwarding tables; will retry',
        );
        clearTimeout(this.retry);
        this.retry = setTimeout(() => this.schedule(), RETRY_MS).unref();
      }
    });
  }

  private async commit(): Promise<void> {
    if (!this.current) return;
    try {
      await this.current.update(this.wanted);
    } catch (error) {
      if (!(error instanceof CapacityExceeded)) throw error;
      await this.replace(this.current.layout);
    }
    if (this.wanted.hasFlowChanges) this.schedule();
    if (this.writer && this.haveStandbysChanged)
      this.writer.standbys = this.current.flows.watches.standbysInUse();
    this.haveStandbysChanged = false;
    void this.writer?.save();
    if (this.announcedRoots === this.roots) return;
    this.announcedRoots = this.roots;
    for (const listener of this.rootListeners) listener();
  }

  private notice(notice: Notice): void {
    if (notice.kind === 'root-switched') {
      this.haveStandbysChanged = true;
      this.schedule();
    }
    this.options.onNotice(notice);
  }

  private async replace(layout: Layout, capture = this.capturing): Promise<void> {
    await this.handover.replace(layout, capture);
    if (this.wanted.hasFlowChanges) this.schedule();
  }
}
