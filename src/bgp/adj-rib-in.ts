import type { FilterRule } from '../config/sections/bgp-filter.js';
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import { withZone } from '../net/zone.js';
import { Walk } from '../util/walk.js';
import type { Attributes } from './attributes.js';
import type { PeerIdentity } from './client.js';
import type { WireAttributes } from './codec/carried.js';
import { decodeUpdate, AttributeCache } from './codec/decode-update.js';
import type { Open } from './codec/open.js';
import type { Core } from './core.js';
import { withoutDomainAttributes } from './domain-edge.js';
import type { BgpFamily } from './families.js';
import { acceptingRule, changesOf, RuleCache } from './filter.js';
import { nlriKey, type Nlri } from './nlri.js';
import { pathFrom } from './loc-rib.js';
import type { RibPath, PathSource } from './path.js';

/** The Adj-RIB-In of one session (RFC 4271 §3.2): filters the received routes, and stores them in the Loc-RIBs. */
export class AdjRibIn implements PathSource {
  received = 0;
  accepted = 0;
  epoch = 0;
  /** How many routes of an earlier session the neighbour has not sent again. */
  stale = 0;
  readonly routeReflectorClient: boolean;
  /** The families whose stale routes are being retained. */
  private readonly retained = new Set<BgpFamily>();
  /** For the next sweep: by family, the oldest epoch that stays. */
  private toSweep = new Map<BgpFamily, number>();
  private readonly sweeper: Walk;
  private attributeCache = new AttributeCache();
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
    // The next session may encode attributes differently, so the cache is no longer valid.
    this.attributeCache = new AttributeCache();
    for (const family of this.open.families) this.retained.add(family);
  }

  /** Removes the stale routes, except in these families. A large table takes several turns. */
  sweep(kept: readonly BgpFamily[] = []): void {
    this.sweepFamilies([...this.retained].filter((family) => !kept.includes(family)));
  }

  /** Returns the family that went over the prefix limit, if one did. */
  update(body: Buffer): BgpFamily | undefined {
    const { core, peer } = this;
    const dialect = {
      fourByteAs: this.open.fourByteAs,
      external: peer.external,
      carried: core.carried,
      isLinkLocal: this.neighbor.interface !== undefined,
    };
    const { routes, problems, skipped, endOfRib } = decodeUpdate(body, dialect, this.attributeCache);
    if (endOfRib) {
      this.ended.add(endOfRib);
      this.sweepFamilies([endOfRib]);
    }
    core.count('bgp-unknown-route', skipped);
    for (const { action, text } of problems) {
      const fields = { neighbor: peer.address, problem: text, action, update: body.toString('hex') };
      core.warn(`bgp-${action}`, fields, 'malformed UPDATE');
    }
    for (const { family, nlris, attributes } of routes) {
      if (!this.open.families.includes(family)) {
        core.count('bgp-unknown-route', nlris.length);
      } else if (attributes && !this.hasLooped(attributes)) {
        if (!this.neighbor.import) core.count('bgp-no-policy', nlris.length);
        for (const nlri of nlris) this.store(family, nlri, attributes, this.epoch);
        if (this.exceeds(this.neighbor.maxPrefixes)) return family;
      } else {
        if (attributes) core.count('bgp-looped-route', nlris.length);
        for (const nlri of nlris) core.tables[family].remove(this, nlriKey(nlri));
      }
    }
    return undefined;
  }

  /** Applies the new import filter to every received route. */
  reconfigure(neighbor: BgpNeighborConfig): void {
    this.neighbor = neighbor;
    this.filtered = new RuleCache();
    for (const family of this.open.families) {
      for (const entry of this.core.tables[family].entries.values()) {
        const old = pathFrom(entry, this);
        if (old) this.store(family, old.nlri, old.received, old.epoch);
      }
    }
  }

  /** Checks one of this neighbour's routes again, after a change in the BIER domain. */
  review(family: BgpFamily, { nlri, received, epoch, accepted }: RibPath): void {
    if (this.neighbor.bierDomain) return;
    const rule = this.ruleFor(family, nlri, received);
    if (rule && accepted === Boolean(this.domainRefusal(nlri, received, rule)))
      this.store(family, nlri, received, epoch);
  }

  refusalOf(family: BgpFamily, { nlri, received }: RibPath): string | undefined {
    if (!this.neighbor.import) return 'the neighbour has no import policy';
    const rule = this.ruleFor(family, nlri, received);
    return rule && this.domainRefusal(nlri, received, rule);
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
        if ((pathFrom(entry, this)?.epoch ?? oldest) < oldest) table.remove(this, entry.key);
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

  /** Why a route from outside the BIER domain is refused although the import filter accepts it. */
  private domainRefusal(
    nlri: Nlri,
    { pmsiTunnel, asPath, nextHop }: Attributes,
    rule: FilterRule,
  ): string | undefined {
    const { address: neighbor, bierDomain } = this.neighbor;
    if (bierDomain) return undefined;
    if (nlri.type !== 'prefix' || pmsiTunnel?.bier) return 'the neighbour lacks bier-domain';
    // Such a route would look as if it came from this AS (RFC 4271 §5.1.2).
    if (this.peer.external && !asPath?.length) return 'its AS path is empty';
    const zoned = nextHop === undefined ? neighbor : withZone(nextHop, this.peer.link);
    return this.core.guard?.refusalOf({ neighbor, prefix: nlri.prefix, nextHop: zoned, rule });
  }

  private store(family: BgpFamily, nlri: Nlri, received: WireAttributes, epoch: number): void {
    let rule = this.ruleFor(family, nlri, received);
    const problem = rule && this.domainRefusal(nlri, received, rule);
    if (problem !== undefined) {
      const fields = { neighbor: this.peer.address, route: nlriKey(nlri), problem };
      this.core.warn('bgp-outside-route-refused', fields, 'route from outside the domain refused');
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
