// The state of one group's trees (RFC 7761 §4.1), and the macros that sum it up. There is no SPT bit: the data
// plane takes a source from one port only, so a source is on its own tree as soon as that tree is joined.
import { type Address, familyOf } from '../../net/address.js';
import { SourceActivity } from './activity.js';
import { Asserts, type AssertMetric, type AssertInputs } from './asserts.js';
import { Joins, SharedTreePrunes } from './downstream.js';
import type { PimInterface } from './interface.js';
import type { TreeEntry } from './messages.js';
import { NO_DEMAND, type Demand, type PimEnvironment, type PimRpfRoute } from './types.js';
import { isSameNeighbor, Upstream, type RpfNeighbor } from './upstream.js';

/** Administrative distances, as Asserts compare them. */
const PREFERENCE = { connected: 0, static: 1, core: 200 } as const;

/** The root of a tree, which is the source or the RP, with its RPF route. */
export interface Root {
  readonly address: Address;
  /** This router is the RP. */
  readonly isLocal: boolean;
  readonly route: PimRpfRoute | undefined;
  /** RPF_interface, if PIM runs on it. */
  readonly on: PimInterface | undefined;
}

/** The next hop of a root's RPF route. A route that names none leads to the link's only neighbour. */
export function nextHopTo({ address, route, on }: Root): Address | undefined {
  if (!route || !on) return undefined;
  const nextHop = route.connected ? address : route.nextHop;
  if (nextHop === undefined) return on.soleNeighbor;
  // An IPv4 route may have an IPv6 gateway (RFC 8950), which the neighbour's IPv4 Hellos need not list.
  return on.neighborAt(nextHop)?.address ?? (familyOf(nextHop) === on.family ? undefined : on.soleNeighbor);
}

export abstract class Tree {
  readonly joins = new Joins();
  readonly asserts: Asserts;
  readonly upstream: Upstream;
  abstract root: Root | undefined;
  abstract readonly kind: TreeEntry['kind'];

  constructor(
    group: Address,
    source: Address | undefined,
    protected readonly environment: PimEnvironment,
  ) {
    this.asserts = new Asserts(group, source);
    this.upstream = new Upstream(group);
  }

  /** lost_assert, if the winner is known to forward. */
  hasLost(on: PimInterface): boolean {
    const winner = on === this.root?.on ? undefined : this.asserts.lostTo(on);
    return winner !== undefined && on.hasForwarded(winner);
  }

  /** The DR serves a link's hosts, unless an Assert has chosen a router for this tree. */
  servesHosts(on: PimInterface): boolean {
    return this.asserts.won(on) || (on.isDr && !on.isTakingOver && !this.hasLost(on));
  }

  /** RPF'. */
  target(): RpfNeighbor | undefined {
    const { root, kind } = this;
    if (!root?.on) return undefined;
    const routed = kind === 'S,G' && root.route?.connected ? undefined : nextHopTo(root);
    const neighbor = routed && (this.asserts.lostTo(root.on) ?? routed);
    if (neighbor === undefined) return undefined;
    const generationId = root.on.neighbors.get(neighbor)?.generationId;
    const entry = { kind, address: root.address };
    return { on: root.on, neighbor, generationId, isAssertWinner: neighbor !== routed, entry };
  }

  protected assertMetric({ address }: PimInterface): AssertMetric | undefined {
    const route = this.root?.route;
    const kind = this.root?.isLocal || route?.connected ? 'connected' : route ? 'static' : 'core';
    if (address === undefined || (kind === 'core' && this.environment.isCutOff())) return undefined;
    return { sharedTree: this.kind === '*,G', preference: PREFERENCE[kind], metric: 0, address };
  }
}

export class SharedTree extends Tree {
  readonly kind = '*,G';
  root: Root | undefined;
  /** What the hosts on each link want. */
  readonly members = new Map<PimInterface, Demand>();
  /** What the core and the ports without PIM want. */
  outside = NO_DEMAND;

  constructor(group: Address, environment: PimEnvironment) {
    super(group, undefined, environment);
  }

  get isIdle(): boolean {
    return (
      this.joins.isEmpty && this.asserts.isEmpty && this.members.size === 0 && this.outside === NO_DEMAND
    );
  }

  /** The interfaces that may be in an outgoing list because of this tree or of hosts. */
  candidates(): PimInterface[] {
    return [...new Set([...this.joins.interfaces(), ...this.members.keys()])];
  }

  /** pim_include(*,G). */
  hasHosts(on: PimInterface): boolean {
    return this.members.get(on)?.anySource === true && this.servesHosts(on);
  }

  /** immediate_olist(*,G). */
  forwards(on: PimInterface): boolean {
    return (this.joins.has(on) || this.hasHosts(on)) && !this.hasLost(on);
  }

  /** JoinDesired(*,G). */
  isJoinDesired(): boolean {
    return this.outside.anySource || this.candidates().some((on) => this.forwards(on));
  }

  assertInputs(on: PimInterface): AssertInputs {
    const isUpstream = on === this.root?.on;
    const couldAssert = !isUpstream && (this.joins.has(on) || this.hasHosts(on));
    const wouldServeHosts = on.isDr && this.members.get(on)?.anySource === true;
    const isTracked = couldAssert || wouldServeHosts || (isUpstream && this.isJoinDesired());
    return { couldAssert, isTracked, assertMetric: couldAssert ? this.assertMetric(on) : undefined };
  }
}

export class SourceTree extends Tree {
  /** The port whose quota this tree counts against. */
  askedOn: string | undefined;
  readonly kind = 'S,G';
  readonly sharedPrunes = new SharedTreePrunes();
  readonly activity: SourceActivity;
  /** This router has pruned the source off the shared tree. */
  isPruned = false;
  /** The (S,G,rpt) Override Timer. */
  overrideAt = Infinity;

  constructor(
    group: Address,
    public root: Root,
    private readonly shared: SharedTree,
    environment: PimEnvironment,
  ) {
    super(group, root.address, environment);
    this.activity = new SourceActivity(root.address, group, environment);
  }

  get source(): Address {
    return this.root.address;
  }

  get isIdle(): boolean {
    const { source, shared } = this;
    const names = ({ included, excluded }: Demand): boolean => included.has(source) || excluded.has(source);
    const hasTimers = this.activity.isAlive || this.overrideAt < Infinity;
    const hasState = !this.joins.isEmpty || !this.sharedPrunes.isEmpty || !this.asserts.isEmpty;
    return !hasTimers && !hasState && !names(shared.outside) && ![...shared.members.values()].some(names);
  }

  /** The source is on one of this router's links, and this router is the DR there. */
  get isFirstHop(): boolean {
    return this.root.route?.connected === true && (this.root.on?.isDr ?? true);
  }

  /** joins(S,G) and pim_include(S,G). */
  isAskedFor(on: PimInterface): boolean {
    return this.joins.has(on) || (this.hostsName(on) && this.servesHosts(on));
  }

  /** inherited_olist(S,G). */
  forwards(on: PimInterface): boolean {
    return (this.isAskedFor(on) || this.inherits(on)) && !this.hasLost(on);
  }

  /** JoinDesired(S,G). */
  isJoinDesired(): boolean {
    const candidates = [...this.joins.interfaces(), ...this.shared.members.keys()];
    if (candidates.some((on) => this.isAskedFor(on) && !this.hasLost(on))) return true;
    return this.shared.outside.included.has(this.source) || (this.activity.isAlive && this.isInherited());
  }

  /** PruneDesired(S,G,rpt), while the shared tree is joined (§4.5.6). */
  isPruneDesired({ on, neighbor }: RpfNeighbor): boolean {
    if (!this.isInherited()) return true;
    if (this.isJoinDesired()) return !isSameNeighbor(this.upstream.target, this.shared.upstream.target);
    return (this.asserts.lostTo(on) ?? neighbor) !== neighbor;
  }

  assertInputs(on: PimInterface): AssertInputs {
    const isJoinDesired = this.isJoinDesired();
    const isDownstream = this.inherits(on) || this.isAskedFor(on);
    const couldAssert = isJoinDesired && on !== this.root.on && isDownstream;
    const isUpstream = isJoinDesired ? on === this.root.on : on === this.shared.upstream.target?.on;
    const isTracked = isDownstream || (on.isDr && this.hostsName(on)) || isUpstream;
    return {
      couldAssert,
      isTracked,
      assertMetric: couldAssert ? this.assertMetric(on) : this.shared.assertInputs(on).assertMetric,
    };
  }

  private hostsName(on: PimInterface): boolean {
    return this.shared.members.get(on)?.included.has(this.source) === true;
  }

  /** inherited_olist(S,G,rpt), before (S,G) Asserts. */
  private inherits(on: PimInterface): boolean {
    const { shared } = this;
    const byRouters = shared.joins.has(on) && !this.sharedPrunes.isPruned(on, this.environment.clock.now());
    const byHosts = shared.hasHosts(on) && !shared.members.get(on)?.excluded.has(this.source);
    return (byRouters || byHosts) && !shared.hasLost(on);
  }

  private isInherited(): boolean {
    const { outside } = this.shared;
    if (outside.anySource && !outside.excluded.has(this.source)) return true;
    return this.shared.candidates().some((on) => this.inherits(on) && !this.hasLost(on));
  }
}
