import type { FilterRule } from '../config/sections/bgp-filter.js';
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import type { Attributes } from './attributes.js';
import type { PeerIdentity } from './client.js';
import type { WireAttributes } from './codec/carried.js';
import { decodeUpdate } from './codec/decode-update.js';
import type { Open } from './codec/open.js';
import type { Core } from './core.js';
import type { BgpFamily } from './families.js';
import { acceptingRule, changesOf, RuleCache } from './filter.js';
import { nlriKey, type Nlri } from './nlri.js';
import type { Source } from './table.js';

/** RFC 9793 §7. */
export const WITHOUT_BIER: Attributes = { bier: undefined, gBier: undefined };

/** Puts what one established session hears into the tables. */
export class Inbox implements Source {
  received = 0;
  accepted = 0;
  readonly routeReflectorClient: boolean;
  /** The routes of a session before that the neighbour has not sent again. */
  private readonly stale = new Map<BgpFamily, Set<string>>();
  private readonly ended = new Set<BgpFamily>();

  constructor(
    private readonly core: Core,
    private neighbor: BgpNeighborConfig,
    readonly peer: PeerIdentity,
    public open: Open,
  ) {
    this.routeReflectorClient = neighbor.routeReflectorClient;
  }

  /** Every family has had its End-of-RIB. */
  get isComplete(): boolean {
    return this.open.families.every((family) => this.ended.has(family));
  }

  get staleCount(): number {
    return [...this.stale.values()].reduce((sum, keys) => sum + keys.size, 0);
  }

  markStale(): void {
    this.ended.clear();
    for (const family of this.open.families) {
      this.stale.set(family, new Set(Array.from(this.core.tables[family].offeredBy(this), ([key]) => key)));
    }
  }

  /** Removes the stale routes, except in these families. */
  sweep(kept: readonly BgpFamily[] = []): void {
    for (const family of this.stale.keys()) if (!kept.includes(family)) this.sweepFamily(family);
  }

  /** Returns the family that went over the prefix limit, if one did. */
  update(body: Buffer): BgpFamily | undefined {
    const { core, peer } = this;
    const dialect = { fourByteAs: this.open.fourByteAs, external: peer.external, carried: core.carried };
    const { routes, problems, skipped, endOfRib } = decodeUpdate(body, dialect);
    if (endOfRib) {
      this.ended.add(endOfRib);
      this.sweepFamily(endOfRib);
    }
    core.count('bgp-unknown-route', skipped);
    for (const { action, text } of problems) {
      const fields = { neighbor: peer.address, problem: text, action, update: body.toString('hex') };
      core.complain(`bgp-${action}`, fields, 'malformed UPDATE');
    }
    const cache = new RuleCache<WireAttributes>();
    for (const { family, nlris, attributes } of routes) {
      const stale = this.stale.get(family);
      if (stale) for (const nlri of nlris) stale.delete(nlriKey(nlri));
      if (!this.open.families.includes(family)) {
        core.count('bgp-unknown-route', nlris.length);
      } else if (attributes && !this.hasLooped(attributes)) {
        for (const nlri of nlris) this.offer(family, nlri, attributes, cache);
        if (this.received > this.neighbor.maxPrefixes) return family;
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
    const cache = new RuleCache<WireAttributes>();
    for (const family of this.open.families) {
      for (const [, { nlri, received }] of this.core.tables[family].offeredBy(this)) {
        this.offer(family, nlri, received, cache);
      }
    }
  }

  close(): void {
    this.stale.clear();
    for (const family of this.open.families) {
      const table = this.core.tables[family];
      for (const [key] of table.offeredBy(this)) table.remove(this, key);
    }
  }

  private sweepFamily(family: BgpFamily): void {
    for (const key of this.stale.get(family) ?? []) this.core.tables[family].remove(this, key);
    this.stale.delete(family);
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

  private offer(
    family: BgpFamily,
    nlri: Nlri,
    received: WireAttributes,
    cache: RuleCache<WireAttributes>,
  ): void {
    const isForeignTunnel = received.pmsiTunnel?.bier && !this.neighbor.bierDomain;
    const rule = isForeignTunnel ? undefined : acceptingRule(this.neighbor.import, family, nlri, received);
    const attributes = rule ? cache.get(rule, received, () => this.apply(rule, received)) : received;
    this.core.tables[family].put({
      source: this,
      peer: this.peer,
      nlri,
      received,
      attributes,
      accepted: !!rule,
    });
  }

  private apply(rule: FilterRule, received: WireAttributes): WireAttributes {
    const mustStrip = !this.neighbor.bierDomain && (received.bier ?? received.gBier);
    const changes = { ...changesOf(rule, received), ...(mustStrip && WITHOUT_BIER) };
    return Object.keys(changes).length > 0 ? this.core.carried.change(received, changes) : received;
  }
}
