// From shortest-path trees to BIER routes.
import type { BierNeighbor, BierRoute, BlockedRoute, Birt, BierRoutes } from '../../bier/routes.js';
import { type BfrIdRange, expandRanges, mergeRanges } from '../../config/bfr-ids.js';
import type { LengthConfig, SubDomainConfig } from '../../config/types.js';
import { type Address, formatPrefix, hostPrefix } from '../../net/address.js';
import type { SubDomainReport, Holder } from '../../rib/domain-report.js';
import { mergeNeighbors, NeighborFinder } from './bier-neighbors.js';
import type { BierReach } from '../isis/bier-rules.js';
import { type Census, takeCensus } from './bfr-addresses.js';
import type { External, IsisSettings } from '../isis/context.js';
import { type Best, compareRanks, type Origin, selectBest } from '../isis/routes.js';
import type { Tree } from './spf.js';
import { each, type Steps } from './steps.js';

/** A BFR-prefix, with its best advertisements in one sub-domain. */
type Bfr = Best<BierReach>;

/** The BFER or border router that each route leads to. */
type Sources = ReadonlyMap<BierRoute, Bfr>;

/** Something for the operator to mend. */
export interface Complaint {
  readonly message: string;
  readonly fields: Record<string, unknown>;
}

export interface BierRouting {
  readonly underlay: BierRoutes;
  /** By sub-domain, the BFR-ids that other routers claim. */
  readonly claimed: ReadonlyMap<number, Pick<ReadonlySet<number>, 'has'>>;
  readonly findings: ReadonlyMap<number, Omit<SubDomainReport, 'progress'>>;
  readonly complaints: readonly Complaint[];
  readonly sources: Sources;
  readonly census: Census;
}

function identify({ origins }: Bfr): { prefix: Address; name?: string } {
  const { vertex, reach } = origins[0];
  return { prefix: reach.entry.prefix.address, name: reach.isOwn ? vertex.node.name : undefined };
}

function nameOf(bfr: Bfr): string {
  const { name, prefix } = identify(bfr);
  return name ?? prefix;
}

function neighborsOf(
  bfr: Bfr,
  find: (origin: Origin<BierReach>) => readonly BierNeighbor[],
): readonly BierNeighbor[] {
  return bfr.origins.length === 1 ? find(bfr.origins[0]) : bfr.origins.map(find).reduce(mergeNeighbors);
}

function bfrIdsWithin(ranges: readonly BfrIdRange[], highest: number): number[] {
  const clipped = ranges.map(([first, last]): BfrIdRange => [Math.max(first, 1), Math.min(last, highest)]);
  return expandRanges(mergeRanges(clipped.filter(([first, last]) => first <= last)));
}

/** The routes of one sub-domain. */
class SubDomainRoutes {
  /** By BFR-id, the first router that claims it. */
  readonly claims = new Map<number, Bfr>();
  readonly complaints: Complaint[] = [];
  mtu: SubDomainReport['mtu'];
  /** The other routers' claims to each BFR-id that several have, this router perhaps among them. */
  private readonly duplicates = new Map<number, Bfr[]>();
  /** Those that announce BFR-id ranges. */
  private readonly borders: Bfr[] = [];

  constructor(
    private readonly vertices: Tree,
    readonly config: SubDomainConfig,
    private readonly ownRanges: readonly BfrIdRange[],
    private readonly sources: Map<BierRoute, Bfr>,
  ) {}

  *findBfrs(settings: IsisSettings): Steps {
    const { id, bfrId: ownId } = this.config;
    // One BFR-prefix that several routers leak is one BFR, and this router's own may come back that way.
    const selected = yield* selectBest(
      this.vertices,
      ({ bier }) => bier,
      ({ info }) => info.subDomain === id,
    );
    selected.delete(formatPrefix(hostPrefix(settings.prefix)));
    yield* each(selected.values(), (bfr) => this.add(bfr));
    for (const [bfrId, claimants] of this.duplicates) {
      const routers = [...(bfrId === ownId ? [settings.hostname] : []), ...claimants.map(nameOf)];
      // RFC 8401 §5.2. They still serve as transit routers.
      this.complain('duplicate BFR-id', { bfrId, routers: routers.sort() });
    }
  }

  *table({ bsl, maxSi }: LengthConfig): Steps<Birt> {
    const finder = yield* NeighborFinder.over(this.vertices, this.config, bsl);
    const highest = (maxSi + 1) * bsl;
    const routes = yield* this.rangeRoutes(finder, highest);
    const blocked: BlockedRoute[] = [];
    // Sorting numbers costs less than sorting routes.
    yield* each(Uint16Array.from(this.claims.keys()).sort(), (bfrId) => {
      const bfr = this.claims.get(bfrId);
      if (!bfr || this.duplicates.has(bfrId)) return;
      const neighbors =
        bfrId > highest ? [] : neighborsOf(bfr, (origin) => finder.towardsBfer(origin, bfrId));
      const { prefix, name } = identify(bfr);
      const { metric } = bfr;
      if (neighbors.length > 0)
        return routes.push(this.routeTo(bfr, { bfrId, neighbors, prefix, name, metric }));
      const obstacles =
        bfrId > highest ? [] : bfr.origins.flatMap((origin) => finder.obstaclesTo(origin, bfrId));
      const problem =
        obstacles.length > 0 && `it needs a tunnel through ${[...new Set(obstacles)].sort().join(' or ')}`;
      if (problem) blocked.push({ bfrId, metric, prefix, name, problem });
      const reason =
        bfrId > highest
          ? "it is beyond this router's max-si"
          : problem || 'it lacks this encapsulation or bsl';
      return this.complain('a BFR-id gets no route', { bfrId, router: nameOf(bfr), bsl, reason });
    });
    if (this.borders.length > 0) routes.sort((a, b) => a.bfrId - b.bfrId);
    return { subDomain: this.config.id, bsl, routes, blocked };
  }

  holderOf(bfrId: number): Holder | undefined {
    const bfr = this.claims.get(bfrId);
    if (bfr) return identify(bfr);
    const border = this.borders.find(({ origins }) => {
      const ranges = origins.flatMap(({ reach }) => reach.info.bfrIdRanges);
      return ranges.some(([first, last]) => first <= bfrId && bfrId <= last);
    });
    return border && { ...identify(border), isBorder: true };
  }

  private add(bfr: Bfr): void {
    const { mtu } = bfr.origins[0].reach.info;
    if (mtu !== undefined && mtu < (this.mtu?.mtu ?? Infinity)) this.mtu = { mtu, from: nameOf(bfr) };
    if (bfr.origins.some(({ reach }) => reach.info.bfrIdRanges.length > 0)) this.borders.push(bfr);
    const { bfrId } = bfr.origins[0].reach.info;
    if (bfrId === 0) return;
    const first = this.claims.get(bfrId);
    if (!first) this.claims.set(bfrId, bfr);
    if (!first && bfrId !== this.config.bfrId) return;
    if (!this.duplicates.get(bfrId)?.push(bfr)) this.duplicates.set(bfrId, first ? [first, bfr] : [bfr]);
  }

  /**
   * A BFER's own advertisement goes before a range. Border routers rank as routes do, by level and then by
   * metric: by metric alone, routers that reach one of them at different levels can form a loop.
   */
  private *rangeRoutes(finder: NeighborFinder, highest: number): Steps<BierRoute[]> {
    if (this.borders.length === 0) return [];
    const routes = new Map<number, { border: Bfr; neighbors: readonly BierNeighbor[] }>();
    const own = new Set([this.config.bfrId, ...bfrIdsWithin(this.ownRanges, highest)]);
    for (const bfr of this.borders) {
      const ranges = bfr.origins.flatMap(({ reach }) => reach.info.bfrIdRanges);
      for (const bfrId of bfrIdsWithin(ranges, highest)) {
        yield;
        const best = routes.get(bfrId);
        const order = compareRanks(bfr, best?.border);
        if (own.has(bfrId) || this.claims.has(bfrId) || order > 0) continue;
        const found = neighborsOf(bfr, (origin) => finder.towardsRange(origin, bfrId));
        const neighbors = best && order === 0 ? mergeNeighbors(best.neighbors, found) : found;
        if (found.length > 0) routes.set(bfrId, { border: bfr, neighbors });
      }
    }
    return Array.from(routes, ([bfrId, { border, neighbors }]) =>
      this.routeTo(border, { bfrId, neighbors, metric: border.metric }),
    );
  }

  private routeTo(bfr: Bfr, route: BierRoute): BierRoute {
    this.sources.set(route, bfr);
    return route;
  }

  private complain(message: string, fields: Record<string, unknown>): void {
    this.complaints.push({ message, fields: { subDomain: this.config.id, ...fields } });
  }
}

export function* bierTables(
  vertices: Tree,
  settings: IsisSettings,
  external: External,
): Steps<{ subDomains: SubDomainRoutes[]; tables: Birt[]; sources: Sources }> {
  const sources = new Map<BierRoute, Bfr>();
  const tables: Birt[] = [];
  const subDomains = settings.subDomains.map((config) => {
    return new SubDomainRoutes(vertices, config, external.ranges.get(config.id) ?? [], sources);
  });
  for (const routes of subDomains) {
    yield* routes.findBfrs(settings);
    for (const length of routes.config.lengths) tables.push(yield* routes.table(length));
  }
  return { subDomains, tables, sources };
}

export function* bierRouting(
  vertices: Tree,
  settings: IsisSettings,
  external: External,
  lastCensus?: Census,
): Steps<BierRouting> {
  const { subDomains, tables, sources } = yield* bierTables(vertices, settings, external);
  const census = yield* takeCensus(vertices, settings, lastCensus);
  // Such routers pass for one BFR, so a BFR-id that they share is not seen as a duplicate.
  const duplicates = census.sharedPrefixes.map((fields) => ({ message: 'duplicate BFR-prefix', fields }));
  return {
    underlay: { tables, bierAddresses: census.bierAddresses, bfrPrefixes: census.bfrPrefixes },
    census,
    sources,
    claimed: new Map(subDomains.map(({ config, claims }) => [config.id, claims])),
    findings: new Map(
      subDomains.map((routes) => [
        routes.config.id,
        { mtu: routes.mtu, holderOf: (bfrId) => routes.holderOf(bfrId) },
      ]),
    ),
    complaints: [...duplicates, ...subDomains.flatMap(({ complaints }) => complaints)],
  };
}
