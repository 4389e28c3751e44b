import type { Address } from '../../net/address.js';
import type { PimInterface } from './interface.js';
import type { TreeQuota } from './tree-quota.js';
import { nextHopTo, SharedTree, SourceTree, type Root, type Tree } from './trees.js';
import { NO_DEMAND, type Demand, type PimEnvironment } from './types.js';

/** What a group needs from its router. */
export interface GroupContext {
  readonly environment: PimEnvironment;
  joinPruneInterval(): number;
  sourceRoot(source: Address): Root;
  /** Undefined for a group with no RP, or a source-specific one. */
  sharedRoot(group: Address): Root | undefined;
  readonly quota: TreeQuota;
  /** Schedules an update of a group, and returns it if it exists. */
  edit(group: Address): Group | undefined;
}

interface PortDemand extends Demand {
  readonly included: Set<Address>;
  readonly excluded: Set<Address>;
}

/** The trees of one group. Events only record what has happened, and `update` acts on it. */
export class Group {
  readonly shared: SharedTree;
  readonly sources = new Map<Address, SourceTree>();
  /** The ports on which some of this group's sources wait for room in the quota. */
  private waitingPorts: Set<string | undefined> | undefined;

  constructor(
    readonly address: Address,
    readonly context: GroupContext,
  ) {
    this.shared = new SharedTree(address, context.environment);
    this.shared.root = context.sharedRoot(address);
  }

  get isIdle(): boolean {
    return this.shared.isIdle && this.sources.size === 0;
  }

  /** Finds or makes the tree of a source. Undefined if there is no room for it. `port` is where it was asked for. */
  sourceTree(source: Address, port: string | undefined): SourceTree | undefined {
    const { context } = this;
    if (!this.sources.has(source) && context.quota.reserve(port)) {
      const tree = new SourceTree(this.address, context.sourceRoot(source), this.shared, context.environment);
      tree.askedOn = port;
      this.sources.set(source, tree);
    }
    return this.sources.get(source);
  }

  /** After a change of routes, RPs or interfaces. */
  reroute(): void {
    const formerRp = this.shared.root?.address;
    this.shared.root = this.context.sharedRoot(this.address);
    for (const tree of this.sources.values()) {
      const formerPort = tree.root.on;
      tree.root = this.context.sourceRoot(tree.source);
      if (formerPort && formerPort !== tree.root.on) tree.asserts.forgetLoss(formerPort);
      if (formerRp !== this.shared.root?.address) tree.activity.restartRegisters();
    }
  }

  /** Runs the timers, joins and prunes upstream, and says what to forward. Returns the next deadline. */
  update(now: number): number {
    const { shared } = this;
    for (const on of [undefined, ...shared.members.keys()]) this.openSources(on);
    let next = this.updateTree(shared, now);
    for (const tree of this.sources.values()) {
      next = Math.min(next, tree.sharedPrunes.expire(now), this.updateActivity(tree, now));
      next = Math.min(next, this.updateTree(tree, now));
    }
    const hasJoined = shared.upstream.joinIfDue(now, this.context.joinPruneInterval());
    for (const tree of this.sources.values()) {
      tree.upstream.joinIfDue(now, this.context.joinPruneInterval());
      this.updateSharedPrune(tree, now, hasJoined);
      next = Math.min(next, tree.upstream.deadline, tree.overrideAt);
      if (tree.isIdle) this.remove(tree);
    }
    this.publish();
    return Math.min(next, shared.upstream.deadline);
  }

  /** Creates the trees of the sources that an interface's hosts name. Without `on`, those that the core names. */
  openSources(on: PimInterface | undefined): void {
    const { context, shared } = this;
    const port = on?.link.name;
    const { included, excluded } = (on ? shared.members.get(on) : shared.outside) ?? NO_DEMAND;
    const refused = [...included, ...excluded].filter((source) => !this.sourceTree(source, port));
    if (refused.length === 0) return;
    const retry = (): void => context.edit(this.address)?.openSources(on);
    this.waitingPorts = (this.waitingPorts ?? new Set()).add(port);
    context.quota.wait(port, `sources ${this.address}`, { needs: () => 1, retry });
  }

  /** For a group that is being removed. */
  stopWaiting(): void {
    for (const port of this.waitingPorts ?? []) this.context.quota.cancel(port, `sources ${this.address}`);
  }

  private updateTree(tree: SharedTree | SourceTree, now: number): number {
    const joinsDue = tree.joins.expire(now, (on) => this.echoPrune(tree, on));
    const dataDue = this.checkUpstreamWinner(tree, now);
    const assertsDue = tree.asserts.review(now, (on) => tree.assertInputs(on));
    tree.upstream.moveTo(tree.isJoinDesired() ? tree.target() : undefined, now);
    return Math.min(joinsDue, dataDue, assertsDue);
  }

  /**
   * Joins follow an unproven Assert winner only while the flow's packet count grows. XDP consumes the packets, so
   * their sender cannot be watched.
   */
  private checkUpstreamWinner(tree: SharedTree | SourceTree, now: number): number {
    const on = tree.root?.on;
    const winner = on && tree.asserts.lostTo(on);
    if (!on || winner === undefined || on.hasForwarded(winner)) return Infinity;
    const sources = tree.kind === 'S,G' ? [tree.source] : [undefined, ...this.sources.keys()];
    const { environment } = this.context;
    return tree.asserts.requireData(on, now, () =>
      sources.reduce((sum, source) => sum + environment.packets(source, this.address), 0),
    );
  }

  /** Gives the other routers a second chance to override (RFC 7761 §4.5.1). */
  private echoPrune({ kind, root }: Tree, on: PimInterface): void {
    if (!root || on.address === undefined || on.neighbors.size < 2) return;
    on.outbox.add(on.address, this.address, { kind, address: root.address }, false);
  }

  private updateActivity(tree: SourceTree, now: number): number {
    const { activity, isFirstHop } = tree;
    const rp = this.shared.root;
    if (!rp) {
      activity.end(now);
      return Infinity;
    }
    const pollAt = activity.poll(now, tree.root.route?.connected === true);
    activity.announce(now, isFirstHop);
    return Math.min(pollAt, activity.register(now, isFirstHop ? this.registerSender(tree, rp) : undefined));
  }

  private registerSender({ source, root }: SourceTree, rp: Root): (() => void) | undefined {
    const { on } = rp;
    const nextHop = on?.neighbors.get(nextHopTo(rp) ?? '');
    const from = on?.routableAddress ?? root.on?.routableAddress;
    if (!on || !nextHop || from === undefined) return undefined;
    const register = { type: 'register', isNull: true, source, group: this.address } as const;
    return () => on.unicast(register, { source: from, destination: rp.address }, nextHop.mac);
  }

  /** §4.5.6 and §4.5.7. A Join(*,G) must repeat every prune, and itself undoes those that it leaves out. */
  private updateSharedPrune(tree: SourceTree, now: number, hasJoined: boolean): void {
    const { target } = this.shared.upstream;
    const wasPruned = tree.isPruned;
    const overrides = tree.overrideAt <= now;
    tree.isPruned = target !== undefined && tree.isPruneDesired(target);
    if (!target || tree.isPruned || overrides) tree.overrideAt = Infinity;
    const isNeeded = tree.isPruned ? hasJoined || !wasPruned : !hasJoined && (wasPruned || overrides);
    if (!target || !isNeeded) return;
    target.on.outbox.add(
      target.neighbor,
      this.address,
      { kind: 'S,G,rpt', address: tree.source },
      !tree.isPruned,
    );
  }

  private remove(tree: SourceTree): void {
    this.sources.delete(tree.source);
    this.context.quota.release(tree.askedOn);
  }

  private publish(): void {
    const ports = new Map<string, PortDemand>();
    const demandOn = (on: PimInterface): PortDemand => {
      const known = ports.get(on.link.name);
      const demand = known ?? {
        anySource: this.shared.forwards(on),
        included: new Set(),
        excluded: new Set(),
      };
      ports.set(on.link.name, demand);
      return demand;
    };
    const candidates = this.shared.candidates();
    for (const on of candidates) if (this.shared.forwards(on)) demandOn(on);
    const sending: Address[] = [];
    for (const tree of this.sources.values()) {
      if (tree.activity.isAlive) sending.push(tree.source);
      for (const on of [...candidates, ...tree.joins.interfaces()]) {
        if (tree.forwards(on) && tree.isAskedFor(on)) demandOn(on).included.add(tree.source);
        if (!tree.forwards(on) && this.shared.forwards(on)) demandOn(on).excluded.add(tree.source);
      }
    }
    this.context.environment.forward(this.address, ports, sending);
  }
}
