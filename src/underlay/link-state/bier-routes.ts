// From shortest-path trees to the BIRTs (RFC 8279 §6.3).
import type { BierNeighbor, BierRoute, BlockedRoute, Birt, BierRoutes } from '../../bier/routes.js';
import { type BfrIdRange, expandRanges, mergeRanges } from '../../config/bfr-ids.js';
import type { LengthConfig, SubDomainConfig } from '../../config/types.js';
import { type Address, formatPrefix, hostPrefix } from '../../net/address.js';
import type { SubDomainReport, Holder } from '../../rib/domain-report.js';
import { type BfrAddresses, collectBfrAddresses } from './bfr-addresses.js';
import { mergeNeighbors, NeighborFinder } from './bier-neighbors.js';
import type { BierAdvertisement } from './graph.js';
import { type BestPaths, compareRanks, type Path, selectBestPaths } from './routes.js';
import type { External, LinkStateSettings } from './settings.js';
import type { Tree } from './spf.js';
import { each, type Steps } from './steps.js';
import type { Warning } from './warnings.js';

/** A BFR-prefix, with its best paths in one sub-domain. */
type Bfr = BestPaths<BierAdvertisement>;

/** The BFER or border router that each route leads to. */
type BfrByRoute = ReadonlyMap<BierRoute, Bfr>;

export interface BierRouting {
  readonly underlay: BierRoutes;
  /** By sub-domain, the BFR-ids that other routers claim. */
  readonly claimed: ReadonlyMap<number, Pick<ReadonlySet<number>, 'has'>>;
  readonly findings: ReadonlyMap<number, Omit<SubDomainReport, 'progress'>>;
  readonly warnings: readonly Warning[];
  readonly bfrOf: BfrByRoute;
  readonly addresses: BfrAddresses;
}

function identify({ paths }: Bfr): { prefix: Address; name?: string } {
  const { vertex, advertisement } = paths[0];
  return { prefix: advertisement.prefix.address, name: advertisement.isOwn ? vertex.node.name : undefined };
}

function nameOf(bfr: Bfr): string {
  const { name, prefix } = identify(bfr);
  return name ?? prefix;
}

function neighborsOf(
  bfr: Bfr,
  find: (path: Path<BierAdvertisement>) => readonly BierNeighbor[],
): readonly BierNeighbor[] {
  return bfr.paths.length === 1 ? find(bfr.paths[0]) : bfr.paths.map(find).reduce(mergeNeighbors);
}

function bfrIdsWithin(ranges: readonly BfrIdRange[], highest: number): number[] {
  const clipped = ranges.map(([first, last]): BfrIdRange => [Math.max(first, 1), Math.min(last, highest)]);
  return expandRanges(mergeRanges(clipped.filter(([first, last]) => first <= last)));
}

/** Builds one sub-domain's BIRTs, one for each BitString length. */
class BirtBuilder {
  /** By BFR-id, the first router that claims it. */
  readonly claims = new Map<number, Bfr>();
  readonly warnings: Warning[] = [];
  mtu: SubDomainReport['mtu'];
  /** By duplicate BFR-id, the other routers that claim it. The conflict may be with this router. */
  private readonly duplicates = new Map<number, Bfr[]>();
  /** The border routers that announce BFR-id ranges. */
  private readonly borders: Bfr[] = [];

  constructor(
    private readonly vertices: Tree,
    readonly config: SubDomainConfig,
    private readonly ownRanges: readonly BfrIdRange[],
    private readonly bfrOf: Map<BierRoute, Bfr>,
  ) {}

  *findBfrs(settings: LinkStateSettings): Steps {
    const { id, bfrId: ownId } = this.config;
    // A BFR-prefix that several routers leak is one BFR. This router's own prefix may be leaked back to it.
    const selected = yield* selectBestPaths(
      this.vertices,
      settings,
      ({ bier }) => bier,
      ({ info }) => info.subDomain === id,
    );
    selected.delete(formatPrefix(hostPrefix(settings.prefix)));
    yield* each(selected.values(), (bfr) => this.add(bfr));
    for (const [bfrId, claimants] of this.duplicates) {
      const routers = [...(bfrId === ownId ? [settings.hostname] : []), ...claimants.map(nameOf)];
      // The BFR-id gets no route (RFC 8401 §5.2), but its claimants still serve as transit routers.
      this.warn('duplicate BFR-id', { bfrId, routers: routers.sort() });
    }
  }

  *birt({ bsl, maxSi }: LengthConfig): Steps<Birt> {
    const finder = yield* NeighborFinder.over(this.vertices, this.config, bsl);
    const highest = (maxSi + 1) * bsl;
    const routes = yield* this.rangeRoutes(finder, highest);
    const blocked: BlockedRoute[] = [];
    // Sorting numbers costs less than sorting routes.
    yield* each(Uint16Array.from(this.claims.keys()).sort(), (bfrId) => {
      const bfr = this.claims.get(bfrId);
      if (!bfr || this.duplicates.has(bfrId)) return;
      const neighbors = bfrId > highest ? [] : neighborsOf(bfr, (path) => finder.towardsBfer(path, bfrId));
      const { prefix, name } = identify(bfr);
      const { metric } = bfr;
      if (neighbors.length > 0)
        return routes.push(this.routeTo(bfr, { bfrId, neighbors, prefix, name, metric }));
      const nonBierHops =
        bfrId > highest ? [] : bfr.paths.flatMap((path) => finder.nonBierHopsTo(path, bfrId));
      const problem =
        nonBierHops.length > 0 &&
        `it needs a tunnel through ${[...new Set(nonBierHops)].sort().join(' or ')}`;
      if (problem) blocked.push({ bfrId, metric, prefix, name, problem });
      const reason =
        bfrId > highest
          ? "it is beyond this router's max-si"
          : problem || 'it lacks this encapsulation or bsl';
      return this.warn('a BFR-id gets no route', { bfrId, router: nameOf(bfr), bsl, reason });
    });
    if (this.borders.length > 0) routes.sort((a, b) => a.bfrId - b.bfrId);
    return { subDomain: this.config.id, bsl, routes, blocked };
  }

  holderOf(bfrId: number): Holder | undefined {
    const bfr = this.claims.get(bfrId);
    if (bfr) return identify(bfr);
    const border = this.borders.find(({ paths }) => {
      const ranges = paths.flatMap(({ advertisement }) => advertisement.info.bfrIdRanges);
      return ranges.some(([first, last]) => first <= bfrId && bfrId <= last);
    });
    return border && { ...identify(border), isBorder: true };
  }

  private add(bfr: Bfr): void {
    const { mtu } = bfr.paths[0].advertisement.info;
    if (mtu !== undefined && mtu < (this.mtu?.mtu ?? Infinity)) this.mtu = { mtu, from: nameOf(bfr) };
    if (bfr.paths.some(({ advertisement }) => advertisement.info.bfrIdRanges.length > 0))
      this.borders.push(bfr);
    const { bfrId } = bfr.paths[0].advertisement.info;
    if (bfrId === 0) return;
    const first = this.claims.get(bfrId);
    if (!first) this.claims.set(bfrId, bfr);
    if (!first && bfrId !== this.config.bfrId) return;
    if (!this.duplicates.get(bfrId)?.push(bfr)) this.duplicates.set(bfrId, first ? [first, bfr] : [bfr]);
  }

  /**
   * A BFER's own advertisement wins over a range. Border routers rank as routes do, by preference and
   * then by metric: by metric alone, routers that reach one border router through different areas can form a loop.
   */
  private *rangeRoutes(finder: NeighborFinder, highest: number): Steps<BierRoute[]> {
    if (this.borders.length === 0) return [];
    const routes = new Map<number, { border: Bfr; neighbors: readonly BierNeighbor[] }>();
    const own = new Set([this.config.bfrId, ...bfrIdsWithin(this.ownRanges, highest)]);
    for (const bfr of this.borders) {
      const ranges = bfr.paths.flatMap(({ advertisement }) => advertisement.info.bfrIdRanges);
      for (const bfrId of bfrIdsWithin(ranges, highest)) {
        yield;
        const best = routes.get(bfrId);
        const order = compareRanks(bfr, best?.border);
        if (own.has(bfrId) || this.claims.has(bfrId) || order > 0) continue;
        const found = neighborsOf(bfr, (path) => finder.towardsRange(path, bfrId));
        const neighbors = best && order === 0 ? mergeNeighbors(best.neighbors, found) : found;
        if (found.length > 0) routes.set(bfrId, { border: bfr, neighbors });
      }
    }
    return Array.from(routes, ([bfrId, { border, neighbors }]) =>
      this.routeTo(border, { bfrId, neighbors, metric: border.metric }),
    );
  }

  private routeTo(bfr: Bfr, route: BierRoute): BierRoute {
    this.bfrOf.set(route, bfr);
    return route;
  }

  private warn(message: string, fields: Record<string, unknown>): void {
    this.warnings.push({ message, fields: { subDomain: this.config.id, ...fields } });
  }
}

export function* computeBirts(
  vertices: Tree,
  settings: LinkStateSettings,
  external: External,
): Steps<{ subDomains: BirtBuilder[]; tables: Birt[]; bfrOf: BfrByRoute }> {
  const bfrOf = new Map<BierRoute, Bfr>();
  const tables: Birt[] = [];
  const subDomains = settings.subDomains.map((config) => {
    return new BirtBuilder(vertices, config, external.ranges.get(config.id) ?? [], bfrOf);
  });
  for (const builder of subDomains) {
    yield* builder.findBfrs(settings);
    for (const length of builder.config.lengths) tables.push(yield* builder.birt(length));
  }
  return { subDomains, tables, bfrOf };
}

export function* bierRouting(
  vertices: Tree,
  settings: LinkStateSettings,
  external: External,
  lastAddresses?: BfrAddresses,
): Steps<BierRouting> {
  const { subDomains, tables, bfrOf } = yield* computeBirts(vertices, settings, external);
  const addresses = yield* collectBfrAddresses(vertices, settings, lastAddresses);
  // Routers with the same BFR-prefix count as one BFR, so a BFR-id that they share is not seen as a duplicate.
  const duplicates = addresses.duplicatePrefixes.map((fields) => ({
    message: 'duplicate BFR-prefix',
    fields,
  }));
  return {
    underlay: { tables, bierAddresses: addresses.bierAddresses, bfrPrefixes: addresses.bfrPrefixes },
    addresses,
    bfrOf,
    claimed: new Map(subDomains.map(({ config, claims }) => [config.id, claims])),
    findings: new Map(
      subDomains.map((builder) => [
        builder.config.id,
        { mtu: builder.mtu, holderOf: (bfrId) => builder.holderOf(bfrId) },
      ]),
    ),
    warnings: [...duplicates, ...subDomains.flatMap(({ warnings }) => warnings)],
  };
}
