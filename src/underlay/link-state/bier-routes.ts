// From shortest-path trees to the BIRTs (RFC 8279 §6.3).
import {
  type BierNeighbor,
  type BierRoute,
  type BierRoutes,
  type Birt,
  type BlockedRoute,
  mergeNeighbors,
} from '../../bier/routes.js';
import type { BfrIdRange } from '../../config/bfr-ids.js';
import type { LengthConfig, SubDomainConfig } from '../../config/types.js';
import { type Address, formatPrefix, hostPrefix } from '../../net/address.js';
import { BfrIdClaims, bfrIdsWithin } from '../../rib/bfr-id-claims.js';
import type { SubDomainReport } from '../../rib/domain-report.js';
import { type BfrAddresses, collectBfrAddresses } from './bfr-addresses.js';
import { NeighborFinder } from './bier-neighbors.js';
import type { BierAdvertisement } from './graph.js';
import { type BestPaths, compareRanks, type Path, selectBestPaths } from './routes.js';
import type { LinkStateSettings } from './settings.js';
import type { Redistributed } from '../../rib/redistribution.js';
import type { Tree } from './spf.js';
import { each, type Steps } from '../../util/steps.js';
import type { Warning } from '../../util/warnings.js';

/** A BFR-prefix, with its best paths in one sub-domain. */
type Bfr = BestPaths<BierAdvertisement>;

/** The BFER or border router that each route leads to. */
type BfrByRoute = ReadonlyMap<BierRoute, Bfr>;

export interface BierRouting {
  readonly underlay: BierRoutes;
  /** By sub-domain, the BFR-ids that other routers claim. */
  readonly claimed: ReadonlyMap<number, Pick<ReadonlySet<number>, 'has'>>;
  readonly reports: ReadonlyMap<number, Omit<SubDomainReport, 'progress'>>;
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

function rangesOf({ advertisement }: Path<BierAdvertisement>): readonly BfrIdRange[] {
  return advertisement.info.bfrIdRanges;
}

/** Builds one sub-domain's BIRTs, one for each BitString length. */
class BirtBuilder {
  readonly claims: BfrIdClaims<Bfr>;
  readonly warnings: Warning[] = [];
  mtu: SubDomainReport['mtu'];

  constructor(
    private readonly vertices: Tree,
    readonly config: SubDomainConfig,
    private readonly ownRanges: readonly BfrIdRange[],
    private readonly bfrOf: Map<BierRoute, Bfr>,
  ) {
    this.claims = new BfrIdClaims(config.bfrId, identify);
  }

  *findBfrs(settings: LinkStateSettings): Steps {
    const { id } = this.config;
    // A BFR-prefix that several routers leak is one BFR. This router's own prefix may be leaked back to it.
    const selected = yield* selectBestPaths(
      this.vertices,
      settings,
      ({ bier }) => bier,
      ({ info }) => info.subDomain === id,
    );
    selected.delete(formatPrefix(hostPrefix(settings.prefix)));
    yield* each(selected.values(), (bfr) => this.add(bfr));
    for (const conflict of this.claims.conflicts(settings.hostname)) this.warn('duplicate BFR-id', conflict);
  }

  *birt({ bsl, maxSi }: LengthConfig, ownPrefix: Address): Steps<Birt> {
    const finder = yield* NeighborFinder.over(this.vertices, this.config, bsl, ownPrefix);
    const highest = (maxSi + 1) * bsl;
    const routes = yield* this.rangeRoutes(finder, highest);
    const blocked: BlockedRoute[] = [];
    // Sorting numbers costs less than sorting routes.
    yield* each(this.claims.bfrIds(), (bfrId) => {
      const bfr = this.claims.soleBfer(bfrId);
      if (!bfr) return;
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
    if (this.claims.hasBorders) routes.sort((a, b) => a.bfrId - b.bfrId);
    return { subDomain: this.config.id, bsl, routes, blocked };
  }

  private add(bfr: Bfr): void {
    const { mtu, bfrId } = bfr.paths[0].advertisement.info;
    if (mtu !== undefined && mtu < (this.mtu?.mtu ?? Infinity)) this.mtu = { mtu, from: nameOf(bfr) };
    if (bfr.paths.some((path) => rangesOf(path).length > 0))
      this.claims.addBorder(bfr, bfr.paths.flatMap(rangesOf));
    this.claims.addBfer(bfr, bfrId);
  }

  private *rangeRoutes(finder: NeighborFinder, highest: number): Steps<BierRoute[]> {
    if (!this.claims.hasBorders) return [];
    const own = new Set(bfrIdsWithin(this.ownRanges, highest));
    const routes = yield* this.claims.rangeRoutes({
      highest: () => highest,
      // By metric alone, routers that reach one border router through different areas could form a loop.
      compare: compareRanks,
      neighborsTo: (border, bfrId) =>
        own.has(bfrId) ? [] : neighborsOf(border, (path) => finder.towardsRange(path, bfrId)),
    });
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
  external: Redistributed,
): Steps<{ subDomains: BirtBuilder[]; tables: Birt[]; bfrOf: BfrByRoute }> {
  const bfrOf = new Map<BierRoute, Bfr>();
  const tables: Birt[] = [];
  const subDomains = settings.subDomains.map((config) => {
    return new BirtBuilder(vertices, config, external.ranges.get(config.id) ?? [], bfrOf);
  });
  for (const builder of subDomains) {
    yield* builder.findBfrs(settings);
    for (const length of builder.config.lengths) tables.push(yield* builder.birt(length, settings.prefix));
  }
  return { subDomains, tables, bfrOf };
}

export function* bierRouting(
  vertices: Tree,
  settings: LinkStateSettings,
  external: Redistributed,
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
    reports: new Map(
      subDomains.map((builder) => [
        builder.config.id,
        { mtu: builder.mtu, holderOf: (bfrId) => builder.claims.holderOf(bfrId) },
      ]),
    ),
    warnings: [...duplicates, ...subDomains.flatMap(({ warnings }) => warnings)],
  };
}
