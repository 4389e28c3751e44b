import { isDeepStrictEqual } from 'node:util';
import type { Address, Mac } from '../net/address.js';
import { sameList, sameListBy } from '../util/lists.js';
import type { Bsl } from './bitstring.js';
import { LIMITS } from './limits.js';

export interface Gateway {
  readonly interface: string;
  readonly address: Address;
  readonly mac: Mac;
}

/** The next BIER router towards a BFR-id. The kernel's route to `address` gives the next hop. */
export interface BierNeighbor {
  /** Its End.BIER address or MPRA. Over MPLS and Ethernet, any address whose route leads straight to it. */
  readonly address: Address;
  /** It asked for penultimate hop popping. */
  readonly php: boolean;
  /** Over MPLS: its copies go in UDP (RFC 7510), from this router's BFR-prefix to `address`. */
  readonly isTunnelled?: true;
  /** The links straight to it, which then take the place of the kernel's route: that may lead through others too. */
  readonly links?: readonly { readonly interface: string; readonly address: Address }[];
  /** Names `links`, if many neighbours share them or one has other links for other BFR-ids. */
  readonly linksId?: string;
  /** The BIFT-id or label that it advertised for set 0; absent for the static encoding. */
  readonly firstBiftId?: number;
  /** What the protocol knows of it, for display. */
  readonly prefix?: Address;
  readonly name?: string;
  /** Takes the place of the kernel's route, from a failure until the next SPF. */
  readonly via?: readonly Gateway[];
}

export interface BierRoute {
  readonly bfrId: number;
  /** Equal-cost neighbours; at least one. */
  readonly neighbors: readonly BierNeighbor[];
  /** What the protocol knows of the BFER, for display. */
  readonly prefix?: Address;
  readonly name?: string;
  readonly metric?: number;
  /** The BFER has not been heard yet, so what was sent to it may have been lost. */
  readonly isUnconfirmed?: true;
}

/** A router that is known, and to which nothing can be sent. */
export interface BlockedRoute extends Omit<BierRoute, 'neighbors' | 'bfrId'> {
  /** Absent for a transit router. */
  readonly bfrId?: number;
  readonly problem: string;
}

export interface Birt {
  readonly subDomain: number;
  readonly bsl: Bsl;
  /** One route per BFR-id, this router's own left out. */
  readonly routes: readonly BierRoute[];
  readonly blocked?: readonly BlockedRoute[];
}

/** All that one routing protocol contributes. Each new value replaces its last. */
export interface BierRoutes {
  readonly tables: readonly Birt[];
  /** Every End.BIER address and MPRA it knows in the domain. Access ports drop what is sent to them. */
  readonly bierAddresses: readonly Address[];
  /** BFR-prefixes of reachable routers. They are roots of the `public` instance. */
  readonly bfrPrefixes: readonly Address[];
}

export function birtOf<Table extends Birt>(
  { tables }: { readonly tables: readonly Table[] },
  { subDomain, bsl }: { readonly subDomain?: number; readonly bsl?: number },
): Table | undefined {
  return tables.find((birt) => birt.subDomain === subDomain && birt.bsl === bsl);
}

/**
 * The union of two lists of equal-cost paths, sorted by key so that the ECMP limit always keeps the same paths.
 * Returns `a` or `b` itself where it can, so that most vertices share their parent's list.
 */
export function mergePaths<T>(a: readonly T[], b: readonly T[], keyOf: (path: T) => string): readonly T[] {
  if (a.length === 0) return b;
  if (a === b || b.every((path) => a.includes(path))) return a;
  if (a.every((path) => b.includes(path))) return b;
  const paths = [...new Map([...a, ...b].map((path) => [keyOf(path), path]))];
  paths.sort(([x], [y]) => (x < y ? -1 : 1));
  return paths.slice(0, LIMITS.ecmpTables).map(([, path]) => path);
}

export function mergeNeighbors(
  a: readonly BierNeighbor[],
  b: readonly BierNeighbor[],
): readonly BierNeighbor[] {
  return mergePaths(a, b, ({ address }) => address);
}

/** Neighbours with the same key have the same next hops. */
export function nextHopsKey({ linksId, address }: BierNeighbor): string {
  return linksId ?? address;
}

/** For each `nextHopsKey`, the first neighbour that has it. */
export function distinctNeighbors(tables: readonly Birt[]): BierNeighbor[] {
  const lists = new Set<readonly BierNeighbor[]>();
  for (const { routes } of tables) routes.forEach(({ neighbors }) => lists.add(neighbors));
  const found = new Map<string, BierNeighbor>();
  for (const neighbors of lists)
    for (const neighbor of neighbors)
      if (!found.has(nextHopsKey(neighbor))) found.set(nextHopsKey(neighbor), neighbor);
  return [...found.values()];
}

export function sameAddresses(a: BierRoutes, b: BierRoutes): boolean {
  return sameList(a.bierAddresses, b.bierAddresses) && sameList(a.bfrPrefixes, b.bfrPrefixes);
}

/** As isDeepStrictEqual, which would compare the few lists of neighbours again for each of thousands of routes. */
export function sameBierRoutes(a: BierRoutes, b: BierRoutes): boolean {
  const twins = new Map<readonly BierNeighbor[], readonly BierNeighbor[]>();
  const sameRoute = (x: BierRoute, y: BierRoute): boolean => {
    if (x.bfrId !== y.bfrId || x.metric !== y.metric || x.prefix !== y.prefix || x.name !== y.name)
      return false;
    if (twins.get(x.neighbors) === y.neighbors) return true;
    twins.set(x.neighbors, y.neighbors);
    return isDeepStrictEqual(x.neighbors, y.neighbors);
  };
  const sameTable = (x: Birt, y: Birt): boolean =>
    x.subDomain === y.subDomain &&
    x.bsl === y.bsl &&
    sameListBy(x.routes, y.routes, sameRoute) &&
    isDeepStrictEqual(x.blocked, y.blocked);
  return sameListBy(a.tables, b.tables, sameTable) && sameAddresses(a, b);
}
