import type { FilterRule } from '../config/sections/bgp-filter.js';
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import { Walk } from '../util/walk.js';
import type { Attributes } from './attributes.js';
import type { PeerIdentity } from './client.js';
import type { WireAttributes } from './codec/carried.js';
import { decodeUpdate, KnownAttributes } from './codec/decode-update.js';
import type { Open } from './codec/open.js';
import type { Core } from './core.js';
import { withoutDomainAttributes } from './domain-edge.js';
import type { BgpFamily } from './families.js';
import { acceptingRule, changesOf, RuleCache } from './filter.js';
import { nlriKey, type Nlri } from './nlri.js';
import { offerOf } from './loc-rib.js';
import type { Offer, Source } from './path.js';

/** Puts what one established session hears into the tables. */
export class AdjRibIn implements Source {
  received = 0;
  accepted = 0;
  epoch = 0;
  /** The routes of a session before that the neighbour has not sent again. */
  stale = 0;
  readonly routeReflectorClient: boolean;
  /** Those whose stale routes are being kept. */
  private readonly retained = new Set<BgpFamily>();
  /** For the next sweep: by family, the oldest epoch that stays. */
  private toSweep = new Map<BgpFamily, number>();
  private readonly sweeper: Walk;
  private known = new KnownAttributes();
  private filtered = new RuleCache<WireAttributes>();
  private readonly ended = new Set<BgpFamily>();

  constructor(
    private readonly core: Core,
    private neighbor: BgpNeighborConfig,
    readonly peer: PeerIdentity,
    public open: Open,
  ) {
    this.routeReflectorClient = neighbor.routeReflectorClient;
    this.sweeper = new Walk(core.clock, () => this.removeStale());
  }

  /** Every family has had its End-of-RIB. */
  get isComplete(): boolean {
    return this.open.families.every((family) => this.ended.has(family));
  }

  /** Routes that are only waiting to be swept do not count. */
  exceeds(limit: number): boolean {
    if (this.received > limit) this.sweeper.finish();
    return this.received > limit;
  }

  markStale(): void {
    this.ended.clear();
    this.epoch++;
    this.stale = this.received;
    // The next session may code them differently.
    this.known = new KnownAttributes();
    for (const family of this.open.families) this.retained.add(family);
  }

  /** Removes the stale routes, except in these families. A large table takes several turns. */
  sweep(kept: readonly BgpFamily[] = []): void {
    this.sweepFamilies([...this.retained].filter((family) => !kept.includes(family)));
  }

  /** Returns the family that went over the prefix limit, if one did. */
  update(body: Buffer): BgpFamily | undefined {
    const { core, peer } = this;
    const dialect = { fourByteAs: this.open.fourByteAs, external: peer.external, carried: core.carried };
    const { routes, problems, skipped, endOfRib } = decodeUpdate(body, dialect, this.known);
    if (endOfRib) {
      this.ended.add(endOfRib);
      this.sweepFamilies([endOfRib]);
    }
    core.count('bgp-unknown-route', skipped);
    for (const { action, text } of problems) {
      const fields = { neighbor: peer.address, problem: text, action, update: body.toString('hex') };
      core.complain(`bgp-${action}`, fields, 'malformed UPDATE');
    }
    for (const { family, nlris, attributes } of routes) {
      if (!this.open.families.includes(family)) {
        core.count('bgp-unknown-route', nlris.length);
      } else if (attributes && !this.hasLooped(attributes)) {
        if (!this.neighbor.import) core.count('bgp-no-policy', nlris.length);
        for (const nlri of nlris) this.offer(family, nlri, attributes, this.epoch);
        if (this.exceeds(this.neighbor.maxPrefixes)) return family;
      } else {
        if (attributes) core.count('bgp-looped-route', nlris.length);
        for (const nlri of nlris) core.tables[family].remove(this, nlriKey(nlri));
      }
    }
    return undefined;
  }

  /** Filters again all that was received. */
  reconfigure(neighbor: BgpNeighborConfig): void {
    this.neighbor = neighbor;
    this.filtered = new RuleCache();
    for (const family of this.open.families) {
      for (const entry of this.core.tables[family].entries.values()) {
        const old = offerOf(entry, this);
        if (old) this.offer(family, old.nlri, old.received, old.epoch);
      }
    }
  }

  /** Judges one of its routes again, after a change in the domain. */
  review(family: BgpFamily, { nlri, received, epoch, accepted }: Offer): void {
    if (this.neighbor.bierDomain) return;
    const rule = this.ruleFor(family, nlri, received);
    if (rule && accepted === Boolean(this.objection(nlri, received, rule)))
      this.offer(family, nlri, received, epoch);
  }

  refusalOf(family: BgpFamily, { nlri, received }: Offer): string | undefined {
    if (!this.neighbor.import) return 'the neighbour has no import policy';
    const rule = this.ruleFor(family, nlri, received);
    return rule && this.objection(nlri, received, rule);
  }

  close(): void {
    this.markStale();
    this.sweep();
  }

  private sweepFamilies(families: readonly BgpFamily[]): void {
    for (const family of families) if (this.retained.delete(family)) this.toSweep.set(family, this.epoch);
    if (this.toSweep.size > 0) this.sweeper.start();
  }

  private *removeStale(): Generator<void> {
    const families = this.toSweep;
    this.toSweep = new Map();
    for (const [family, oldest] of families) {
      const table = this.core.tables[family];
      for (const entry of table.entries.values()) {
        if (this.stale === 0) return;
        if ((offerOf(entry, this)?.epoch ?? oldest) < oldest) table.remove(this, entry.key);
        yield;
      }
    }
  }

  /** RFC 4271 §9.1.2 and RFC 4456 §8. */
  private hasLooped({ asPath = [], originatorId, clusterList = [] }: Attributes): boolean {
    const { as, routerId, clusterId } = this.core.config;
    return (
      originatorId === routerId ||
      clusterList.includes(clusterId) ||
      asPath.some(({ numbers }) => numbers.includes(as))
    );
  }

  private ruleFor(family: BgpFamily, nlri: Nlri, received: Attributes): FilterRule | undefined {
    return acceptingRule(this.neighbor.import ?? [], family, nlri, received);
  }

  /** What speaks against a route that the import filter accepts. */
  private objection(
    nlri: Nlri,
    { pmsiTunnel, asPath, nextHop }: Attributes,
    rule: FilterRule,
  ): string | undefined {
    const { address: neighbor, bierDomain } = this.neighbor;
    if (bierDomain) return undefined;
    if (nlri.type !== 'prefix' || pmsiTunnel?.bier) return 'the neighbour lacks bier-domain';
    // It would pass for a route of this AS (RFC 4271 §5.1.2).
    if (this.peer.external && !asPath?.length) return 'its AS path is empty';
    return this.core.guard?.refusalOf({ neighbor, prefix: nlri.prefix, nextHop: nextHop ?? neighbor, rule });
  }

  private offer(family: BgpFamily, nlri: Nlri, received: WireAttributes, epoch: number): void {
    let rule = this.ruleFor(family, nlri, received);
    const problem = rule && this.objection(nlri, received, rule);
    if (problem !== undefined) {
      const fields = { neighbor: this.peer.address, route: nlriKey(nlri), problem };
      this.core.complain('bgp-outside-route-refused', fields, 'route from outside the domain refused');
      rule = undefined;
    }
    const attributes = rule ? this.filtered.get(rule, received, () => this.apply(rule, received)) : received;
    this.core.tables[family].put(nlriKey(nlri), {
      source: this,
      epoch,
      peer: this.peer,
      nlri,
      received,
      attributes,
      accepted: !!rule,
    });
  }

  private apply(rule: FilterRule, received: WireAttributes): WireAttributes {
    const { carried } = this.core;
    const changes = changesOf(rule, received);
    const changed = Object.keys(changes).length > 0 ? carried.change(received, changes) : received;
    return this.neighbor.bierDomain ? changed : withoutDomainAttributes(carried, changed);
  }
}
