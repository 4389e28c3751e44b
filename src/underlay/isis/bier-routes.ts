// From shortest-path trees to BIER routes.
import type { BierNeighbor, BierRoute, BlockedRoute, RouteTable, Underlay } from '../../bier/routes.js';
import { type BfrIdRange, expandRanges, mergeRanges } from '../../config/bfr-ids.js';
import type { LengthConfig, SubDomainConfig } from '../../config/types.js';
import { type Address, formatPrefix, hostPrefix } from '../../net/address.js';
import { mergeNeighbors, NeighborFinder } from './bier-neighbors.js';
import type { BierReach } from './bier-rules.js';
import type { External, IsisSettings } from './context.js';
import { nodeId, type NodeId } from './packet/ids.js';
import { type Best, compareRanks, type Origin, selectBest } from './routes.js';
import type { Tree } from './spf.js';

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
  readonly underlay: Underlay;
  /** By sub-domain, the BFR-ids that other routers claim. */
  readonly claimed: ReadonlyMap<number, ReadonlySet<number>>;
  readonly complaints: readonly Complaint[];
  readonly sources: Sources;
}

function identify({ origins: [{ vertex, reach }] }: Bfr): { prefix: Address; name?: string } {
  return { prefix: reach.entry.prefix.address, name: reach.isOwn ? vertex.node.name : undefined };
}

function nameOf(bfr: Bfr): string {
  const { name, prefix } = identify(bfr);
  return name ?? prefix;
}

function claimsOf(bfrs: readonly Bfr[]): Map<number, Bfr[]> {
  const claims = new Map<number, Bfr[]>();
  for (const bfr of bfrs) {
    const { bfrId } = bfr.origins[0].reach.info;
    if (bfrId === 0) continue;
    const claimants = claims.get(bfrId) ?? [];
    claimants.push(bfr);
    claims.set(bfrId, claimants);
  }
  return claims;
}

function neighborsOf(
  bfr: Bfr,
  find: (origin: Origin<BierReach>) => readonly BierNeighbor[],
): readonly BierNeighbor[] {
  return bfr.origins.map(find).reduce(mergeNeighbors);
}

function bfrIdsWithin(ranges: readonly BfrIdRange[], highest: number): number[] {
  const clipped = ranges.map(([first, last]): BfrIdRange => [Math.max(first, 1), Math.min(last, highest)]);
  return expandRanges(mergeRanges(clipped.filter(([first, last]) => first <= last)));
}

/** The routes of one sub-domain. */
class SubDomainRoutes {
  readonly bfrs: readonly Bfr[];
  readonly claims: ReadonlyMap<number, readonly Bfr[]>;
  readonly complaints: Complaint[] = [];
  readonly sources = new Map<BierRoute, Bfr>();
  private readonly bfers = new Map<number, Bfr>();

  constructor(
    private readonly trees: readonly Tree[],
    readonly config: SubDomainConfig,
    settings: IsisSettings,
    private readonly ownRanges: readonly BfrIdRange[],
  ) {
    // One BFR-prefix that several routers leak is one BFR, and this router's own may come back that way.
    const selected = selectBest(trees, ({ bier }) => bier.filter(({ info }) => info.subDomain === config.id));
    selected.delete(formatPrefix(hostPrefix(settings.prefix)));
    this.bfrs = [...selected.values()];
    this.claims = claimsOf(this.bfrs);
    for (const [bfrId, claimants] of this.claims) {
      const routers = [...(bfrId === config.bfrId ? [settings.hostname] : []), ...claimants.map(nameOf)];
      if (routers.length === 1 && claimants[0]) this.bfers.set(bfrId, claimants[0]);
      // RFC 8401 §5.2. They still serve as transit routers.
      else this.complain('duplicate BFR-id', { bfrId, routers: routers.sort() });
    }
  }

  table({ bsl, maxSi }: LengthConfig): RouteTable {
    const finder = new NeighborFinder(this.trees, this.config, bsl);
    const highest = (maxSi + 1) * bsl;
    const routes = this.rangeRoutes(finder, highest);
    const blocked: BlockedRoute[] = [];
    for (const [bfrId, bfr] of this.bfers) {
      const neighbors =
        bfrId > highest ? [] : neighborsOf(bfr, (origin) => finder.towardsBfer(origin, bfrId));
      if (neighbors.length > 0) routes.push(this.routeTo(bfr, { bfrId, neighbors, ...identify(bfr) }));
      else {
        const obstacles =
          bfrId > highest ? [] : bfr.origins.flatMap((origin) => finder.obstaclesTo(origin, bfrId));
        const problem =
          obstacles.length > 0 && `it needs a tunnel through ${[...new Set(obstacles)].sort().join(' or ')}`;
        if (problem) blocked.push({ bfrId, metric: bfr.metric, ...identify(bfr), problem });
        const reason =
          bfrId > highest
            ? "it is beyond this router's max-si"
            : problem || 'it lacks this encapsulation or bsl';
        this.complain('a BFR-id gets no route', { bfrId, router: nameOf(bfr), bsl, reason });
      }
    }
    return { subDomain: this.config.id, bsl, routes: routes.sort((a, b) => a.bfrId - b.bfrId), blocked };
  }

  /**
   * A BFER's own advertisement goes before a range. Border routers rank as routes do, by level and then by
   * metric: by metric alone, routers that reach one of them at different levels can form a loop.
   */
  private rangeRoutes(finder: NeighborFinder, highest: number): BierRoute[] {
    const routes = new Map<number, { border: Bfr; neighbors: readonly BierNeighbor[] }>();
    const own = new Set([this.config.bfrId, ...bfrIdsWithin(this.ownRanges, highest)]);
    for (const bfr of this.bfrs) {
      const ranges = bfr.origins.flatMap(({ reach }) => reach.info.bfrIdRanges);
      for (const bfrId of ranges.length > 0 ? bfrIdsWithin(ranges, highest) : []) {
        const best = routes.get(bfrId);
        const order = compareRanks(bfr, best?.border);
        if (own.has(bfrId) || this.claims.has(bfrId) || order > 0) continue;
        const found = neighborsOf(bfr, (origin) => finder.towardsRange(origin, bfrId));
        const neighbors = best && order === 0 ? mergeNeighbors(best.neighbors, found) : found;
        if (found.length > 0) routes.set(bfrId, { border: bfr, neighbors });
      }
    }
    return Array.from(routes, ([bfrId, { border, neighbors }]) => this.routeTo(border, { bfrId, neighbors }));
  }

  private routeTo(bfr: Bfr, fields: BierRoute): BierRoute {
    const route = { ...fields, metric: bfr.metric };
    this.sources.set(route, bfr);
    return route;
  }

  private complain(message: string, fields: Record<string, unknown>): void {
    this.complaints.push({ message, fields: { subDomain: this.config.id, ...fields } });
  }
}

/** Such routers pass for one BFR, so a BFR-id that they share is not seen as a duplicate. */
function duplicatePrefixes(trees: readonly Tree[], settings: IsisSettings): Complaint[] {
  const owners = new Map([[settings.prefix, new Map([[nodeId(settings.systemId), settings.hostname]])]]);
  for (const { node } of trees.flat()) {
    for (const { entry } of node.bier.filter(({ isOwn }) => isOwn)) {
      const names = owners.get(entry.prefix.address) ?? new Map<NodeId, string>();
      owners.set(entry.prefix.address, names.set(node.id, node.name));
    }
  }
  return [...owners]
    .filter(([, names]) => names.size > 1)
    .map(([prefix, names]) => ({
      message: 'duplicate BFR-prefix',
      fields: { prefix, routers: [...names.values()].sort() },
    }));
}

export function bierTables(
  trees: readonly Tree[],
  settings: IsisSettings,
  external: External,
): { subDomains: SubDomainRoutes[]; tables: RouteTable[]; sources: Sources } {
  const subDomains = settings.subDomains.map((config) => {
    return new SubDomainRoutes(trees, config, settings, external.ranges.get(config.id) ?? []);
  });
  const tables = subDomains.flatMap((routes) => routes.config.lengths.map((length) => routes.table(length)));
  return { subDomains, tables, sources: new Map(subDomains.flatMap(({ sources }) => [...sources])) };
}

export function bierRouting(trees: readonly Tree[], settings: IsisSettings, external: External): BierRouting {
  const { subDomains, tables, sources } = bierTables(trees, settings, external);
  const bierAddresses = new Set<Address>();
  const bfrPrefixes = new Set<Address>();
  for (const { node } of trees.flat()) {
    for (const { info, entry } of node.bier) {
      for (const address of [...info.endBier, ...info.mpra]) bierAddresses.add(address);
      if (entry.prefix.address !== settings.prefix) bfrPrefixes.add(entry.prefix.address);
    }
  }
  return {
    underlay: { tables, bierAddresses: [...bierAddresses].sort(), bfrPrefixes: [...bfrPrefixes].sort() },
    sources,
    claimed: new Map(subDomains.map(({ config, claims }) => [config.id, new Set(claims.keys())])),
    complaints: [
      ...duplicatePrefixes(trees, settings),
      ...subDomains.flatMap(({ complaints }) => complaints),
    ],
  };
}
