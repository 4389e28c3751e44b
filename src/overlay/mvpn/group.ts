import type { Route } from '../../bgp/client.js';
import type { Address } from '../../net/address.js';
import { SmallMap } from '../../util/small-map.js';
import type { FlowRow } from '../flow-rows.js';
import { uniteBfrIds } from '../flow-table.js';
import { acceptedRoots, historyOf, NO_HISTORY, SETTLING_MS } from './dual-root.js';
import type { ActiveSource } from './imported-routes.js';
import { joinTowards, listenToAnnouncers, type LeafRequest } from './leaf.js';
import { localPrefixOf } from './local-prefixes.js';
import { Reception } from './reception.js';
import type { Meter, Meters } from './meter.js';
import type { Receivers } from './receivers.js';
import { bindingRoutes, transmit, type Transmission } from './root.js';
import type { Channel } from './settings.js';
import type { VrfTables } from './vrf-tables.js';

/** How long an any-source flow outlives its last join (RFC 6514 §11.3.1.1). */
const PRUNE_DELAY_MS = 3000;

export class FlowState implements Channel {
  /** Present while this PE's own receivers want the flow. */
  reception?: Reception;
  /** With `dual-root`, the end of SETTLING_MS. */
  settlesAt?: number;
  /** Present while other PEs want the flow. */
  transmission?: Transmission;
  /** Infinity while there is a join. */
  joinedUntil = -Infinity;
  isRegistered = false;
  /**
   * Another protocol has a flow for the source, so the data plane reports no packets and only the meter can detect
   * them.
   */
  isUnreported = false;
  /** This PE announces a Source Active route for it. */
  isAnnounced = false;
  meter?: Meter;
  problem?: string;

  constructor(
    readonly source: Address | undefined,
    readonly group: Address,
  ) {}
}

export interface GroupPlan {
  readonly rows: FlowRow[];
  readonly routes: Route[];
  /** When to plan the group again, even if nothing has changed. */
  deadline: number;
}

/** The flows of one group in one instance. They are planned together, since (*,G) affects every (S,G). */
export class Group {
  /** By source; undefined for (*,G). */
  readonly flows = new SmallMap<Address | undefined, FlowState>();

  constructor(
    readonly address: Address,
    private readonly vrf: VrfTables,
    private readonly meters: Meters,
    private readonly onChange: (group: Address) => void,
  ) {}

  setRegistered(source: Address, isRegistered: boolean): void {
    this.flow(source).isRegistered = isRegistered;
  }

  sawPacket(source: Address, now: number): void {
    if (this.discovers(source)) this.meterOf(this.flow(source)).sawPacket(now);
  }

  plan(receivers: Receivers, now: number): GroupPlan {
    const plan: GroupPlan = { rows: [], routes: [], deadline: Infinity };
    const joined = this.remoteJoins();
    for (const source of receivers.joined.keys()) this.flow(source);
    for (const source of joined.keys()) this.flow(source);
    for (const source of receivers.unreported.keys()) if (this.discovers(source)) this.flow(source);

    const shared = this.flows.get(undefined);
    const sharedLeaf = shared && this.receiveShared(shared, receivers, plan);
    if (shared) this.planFlow(shared, sharedLeaf, joined.has(undefined), now, plan);

    const announced = receivers.want(undefined) ? this.announcedSources(sharedLeaf) : undefined;
    if (announced) for (const source of announced.keys()) this.flow(source);
    for (const flow of this.flows.values()) {
      const { source } = flow;
      if (source === undefined) continue;
      const leaf = this.receiveSource(flow, source, receivers, announced?.get(source), plan);
      flow.isUnreported = receivers.unreported.has(source);
      this.planFlow(flow, leaf, joined.has(source), now, plan);
    }
    if (shared && sharedLeaf && this.isSptOnly && this.flows.size === 1)
      shared.problem ??= 'no active source';
    return plan;
  }

  close(): void {
    for (const flow of this.flows.values()) this.closeMeter(flow);
  }

  private get isSsm(): boolean {
    return this.vrf.settings.isSsm(this.address);
  }

  private get isSptOnly(): boolean {
    return this.vrf.settings.anySource === 'spt-only';
  }

  private flow(source: Address | undefined): FlowState {
    let flow = this.flows.get(source);
    if (!flow) this.flows.set(source, (flow = new FlowState(source, this.address)));
    return flow;
  }

  /** The sources that other PEs have joined here. A join for what is not at this site is ignored (RFC 6514 §11.3). */
  private remoteJoins(): SmallMap<Address | undefined, true> {
    const { imported, local, settings } = this.vrf;
    const joined = new SmallMap<Address | undefined, true>();
    for (const { type, source } of imported.joins(this.address)) {
      if (settings.sourceAddress === undefined || !local.longestMatch(source)) continue;
      if (type === 'source-tree-join') joined.set(source, true);
      else if (!this.isSptOnly && !this.isSsm) joined.set(undefined, true);
    }
    return joined;
  }

  /**
   * The sources that a (*,G) receiver gets as (S,G) flows, with the PEs that announce each, best first (RFC 6514
   * §12.3).
   */
  private announcedSources(shared: Reception | undefined): Map<Address, ActiveSource[]> {
    const announced = new Map<Address, ActiveSource[]>();
    if (this.isSsm) return announced;
    const actives = this.vrf.imported.activeSources(this.address);
    for (const active of actives.sort((a, b) => a.rank - b.rank || (a.pe > b.pe ? -1 : 1))) {
      announced.set(active.source, [...(announced.get(active.source) ?? []), active]);
    }
    if (shared?.pe === undefined) return announced;
    for (const { nlri } of this.vrf.imported.selective(shared.pe, this.address)) {
      if (nlri.type !== 's-pmsi' || nlri.source === undefined) continue;
      if (!announced.has(nlri.source))
        announced.set(nlri.source, [{ rd: nlri.rd, source: nlri.source, pe: shared.pe, rank: 0 }]);
    }
    return announced;
  }

  private receiveShared(flow: FlowState, receivers: Receivers, plan: GroupPlan): Reception | undefined {
    if (!receivers.want(undefined)) return undefined;
    if (this.isSsm) return new Reception('the group is source-specific, and no source was named');
    if (this.isSptOnly) return new Reception();
    const rendezvousPoint = this.vrf.settings.rendezvousPoint(this.address);
    if (rendezvousPoint === undefined) return new Reception('no rendezvous point');
    return joinTowards(this.vrf, this.requestOf(flow, plan), rendezvousPoint);
  }

  private receiveSource(
    flow: FlowState,
    source: Address,
    receivers: Receivers,
    announcers: readonly ActiveSource[] | undefined,
    plan: GroupPlan,
  ): Reception | undefined {
    const isWanted = receivers.want(source);
    // An RP joins a source for the receivers on its shared tree, wherever they are.
    const joinsAsRp =
      flow.isRegistered && (isWanted || this.flows.get(undefined)?.transmission !== undefined);
    if (receivers.joined.has(source) || joinsAsRp)
      return joinTowards(this.vrf, this.requestOf(flow, plan), source);
    if (!isWanted || !announcers) return undefined;
    const request = this.requestOf(flow, plan);
    // RFC 6514 §14.2 and §13.2.
    if (this.isSptOnly || localPrefixOf(this.vrf, source)) return joinTowards(this.vrf, request, source);
    return listenToAnnouncers(this.vrf, request, announcers);
  }

  private requestOf(flow: FlowState, { routes }: GroupPlan): LeafRequest {
    const { vrf } = this;
    const history = vrf.settings.dualRoot ? historyOf(flow.reception, vrf.activeRoot(flow)) : NO_HISTORY;
    return { channel: flow, history, routes };
  }

  /**
   * Whether traffic from the source makes it active. With shared trees, sources behind customer routers are left to
   * the RP.
   */
  private discovers(source: Address | undefined): boolean {
    if (source === undefined || this.vrf.settings.sourceAddress === undefined || this.isSsm) return false;
    const local = localPrefixOf(this.vrf, source);
    return local !== undefined && (this.isSptOnly || local.isAttached);
  }

  private planFlow(
    flow: FlowState,
    leaf: Reception | undefined,
    isJoined: boolean,
    now: number,
    plan: GroupPlan,
  ): void {
    const { vrf } = this;
    const discovers = this.discovers(flow.source);
    const isActive = discovers && flow.meter?.isActive === true;
    if (isJoined) flow.joinedUntil = Infinity;
    else if (flow.joinedUntil === Infinity) flow.joinedUntil = now + (this.isSsm ? 0 : PRUNE_DELAY_MS);
    // No Register can reach a remote RP, so an attached source is sent directly to the shared tree's leaves.
    const sends = flow.joinedUntil > now || (isActive && !this.isSptOnly);

    if (discovers || (sends && vrf.settings.switchToSelective?.threshold)) this.meterOf(flow);
    else this.closeMeter(flow);
    if (!leaf && !sends && !isActive && !flow.isRegistered && !(discovers && flow.isUnreported)) {
      this.closeMeter(flow);
      this.flows.set(flow.source, undefined);
      return;
    }

    if (vrf.settings.dualRoot) this.followRoots(flow, leaf, now);
    flow.reception = leaf;
    flow.transmission = sends
      ? transmit(vrf, flow, flow.transmission, flow.meter?.isFast === true, now)
      : undefined;
    // RFC 6514 §14.1 and §13.1.
    flow.isAnnounced =
      flow.source !== undefined && !this.isSsm && (this.isSptOnly ? isActive || flow.isRegistered : sends);
    const row = this.rowOf(flow, now);
    flow.problem =
      (leaf?.standby?.root === undefined ? leaf?.problem : undefined) ?? this.rootProblem(flow, row);

    plan.rows.push(row);
    if (flow.transmission) plan.routes.push(...bindingRoutes(vrf, flow, flow.transmission));
    if (flow.source && flow.isAnnounced) plan.routes.push(vrf.own.sourceActive(flow.source, this.address));
    for (const deadline of [
      flow.joinedUntil,
      flow.transmission?.held?.until ?? Infinity,
      flow.settlesAt ?? Infinity,
    ]) {
      if (deadline > now) plan.deadline = Math.min(plan.deadline, deadline);
    }
  }

  private followRoots(flow: FlowState, leaf: Reception | undefined, now: number): void {
    const { vrf } = this;
    const roots = [leaf?.root, leaf?.standby?.root].filter((root) => root !== undefined);
    const [first] = roots;
    if (first === undefined) return;
    const hasHadTraffic = vrf.hasHadTraffic(flow);
    flow.settlesAt ??= hasHadTraffic ? now : now + SETTLING_MS;
    const primary = flow.reception?.root;
    if (primary !== undefined && hasHadTraffic && !roots.includes(primary)) flow.settlesAt = now;
    const inUse = flow.reception?.standby && hasHadTraffic ? vrf.activeRoot(flow) : undefined;
    if (inUse !== undefined && !roots.includes(inUse)) vrf.rootWithdrawn(flow, first);
  }

  private rowOf({ source, reception, settlesAt = 0, transmission }: FlowState, now: number): FlowRow {
    const { settings, isMuted } = this.vrf;
    const { root: accepted, standby } = acceptedRoots(reception, settings.dualRoot, settlesAt > now);
    // No packet arrives from this PE's own address, so naming it as the root makes the flow accept nothing.
    const root = accepted ?? (settings.sharesFlows ? undefined : settings.address);
    if (!transmission) return { source, root, standby };
    const sharedTree = this.flows.get(undefined)?.transmission?.bfrIds ?? [];
    const bfrIds = isMuted ? [] : uniteBfrIds([transmission.bfrIds, source ? sharedTree : []]);
    return { source, root, standby, bfrIds, rpfCheck: true };
  }

  private rootProblem({ source, transmission }: FlowState, { bfrIds }: FlowRow): string | undefined {
    if (transmission) return transmission.problem ?? (bfrIds?.length ? undefined : 'no leaf');
    const isOnlyAnnounced = !this.flows.has(undefined) && !this.flows.get(source)?.reception;
    return isOnlyAnnounced ? 'no leaf' : undefined;
  }

  private meterOf(flow: FlowState): Meter {
    const name = { instance: this.vrf.settings.instance, source: flow.source, group: this.address };
    return (flow.meter ??= this.meters.open(
      name,
      () => this.vrf.settings,
      () => this.onChange(this.address),
    ));
  }

  private closeMeter(flow: FlowState): void {
    if (flow.meter) this.meters.close(flow.meter);
    flow.meter = undefined;
  }
}
