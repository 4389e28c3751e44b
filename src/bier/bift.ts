// Builds the BIFTs from the BIRT (RFC 8279 §6.4), with deterministic ECMP (§6.7.2).
import { setOf } from './bitstring.js';
import { LIMITS } from './limits.js';
import type { BierNeighbor, BierRoute, Birt } from './routes.js';

export interface BiftEntry<Hop> {
  readonly neighbor: BierNeighbor;
  /** Absent while the neighbour cannot be reached. */
  readonly nextHop?: Hop;
  /** The F-BM, ascending. */
  readonly bfrIds: readonly number[];
}

/** The ECMP tables of one set. A BFR-id is in exactly one entry of each table. */
export type Bift<Hop> = readonly (readonly BiftEntry<Hop>[])[];

type HopsOf<Hop> = (neighbor: BierNeighbor) => readonly Hop[];

export function neighborId({ address, php, firstBiftId, linksId, isTunnelled }: BierNeighbor): string {
  return `${address} ${php} ${firstBiftId} ${linksId} ${isTunnelled}`;
}

function greatestCommonDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestCommonDivisor(b, a % b);
}

/** The fewest ECMP tables that split every route evenly, up to the limit. */
function tableCount(pathCounts: Iterable<number>): number {
  let tables = 1;
  for (const paths of pathCounts) {
    tables *= paths / greatestCommonDivisor(tables, paths);
    if (tables > LIMITS.ecmpTables) return LIMITS.ecmpTables;
  }
  return tables;
}

/**
 * The reachable neighbours, or all if none is reachable. Sorted, so that the same BIRT always gives a flow
 * the same path.
 */
function usableNeighbors<Hop>(
  neighbors: readonly BierNeighbor[],
  hopsOf: HopsOf<Hop>,
): readonly BierNeighbor[] {
  if (neighbors.length <= 1) return neighbors;
  const sorted = neighbors.toSorted((a, b) => (a.address < b.address ? -1 : 1));
  const reachable = sorted.filter((neighbor) => hopsOf(neighbor).length > 0);
  return reachable.length > 0 ? reachable : sorted;
}

/** The routes that share one list of neighbours. Thousands of routes share a few lists. */
interface Group {
  readonly neighbors: readonly BierNeighbor[];
  /** For each ECMP table, the F-BM that these routes' BFR-ids go into. */
  readonly masks: number[][];
}

function buildBift<Hop>(routes: readonly BierRoute[], hopsOf: HopsOf<Hop>): Bift<Hop> {
  const groups = new Map<readonly BierNeighbor[], Group>();
  const pathCounts = new Set<number>();
  for (const route of routes) {
    if (groups.has(route.neighbors)) continue;
    const neighbors = usableNeighbors(route.neighbors, hopsOf);
    groups.set(route.neighbors, { neighbors, masks: [] });
    for (const neighbor of neighbors) pathCounts.add(neighbors.length * Math.max(1, hopsOf(neighbor).length));
  }
  const tables = tableCount(pathCounts);

  const bift = Array.from({ length: tables }, (_, table) => {
    const entries = new Map<string, BiftEntry<Hop> & { bfrIds: number[] }>();
    for (const { neighbors, masks } of groups.values()) {
      // Neighbours alternate from table to table and next hops change in blocks, so the two choices are independent.
      const neighbor = neighbors[table % neighbors.length];
      if (!neighbor) continue;
      const id = neighborId(neighbor);
      let entry = entries.get(id);
      if (!entry) {
        const hops = hopsOf(neighbor);
        entry = { neighbor, nextHop: hops[Math.floor((table * hops.length) / tables)], bfrIds: [] };
        entries.set(id, entry);
      }
      masks.push(entry.bfrIds);
    }
    return [...entries.values()];
  });
  for (const { bfrId, neighbors } of routes)
    for (const mask of groups.get(neighbors)?.masks ?? []) mask.push(bfrId);
  return bift;
}

/** The BIFT of each set from 0 to `maxSi`. `hopsOf` gives the equal-cost next hops to a neighbour. */
export function buildBifts<Hop>(
  { bsl, routes }: Pick<Birt, 'bsl' | 'routes'>,
  maxSi: number,
  hopsOf: HopsOf<Hop>,
): Bift<Hop>[] {
  const sets = Array.from({ length: maxSi + 1 }, (): BierRoute[] => []);
  for (const route of routes.toSorted((a, b) => a.bfrId - b.bfrId))
    sets[setOf(route.bfrId, bsl)]?.push(route);
  return sets.map((set) => buildBift(set, hopsOf));
}
