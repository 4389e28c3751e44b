// The BIRTs in use (RFC 8279 §6.3): for each BFR-id, the route of the most preferred protocol.
import { type BierRoute, type BierRoutes, type Birt, birtOf, type BlockedRoute } from '../bier/routes.js';
import type { Address } from '../net/address.js';

export const STATIC_ROUTES = 'static';
export const NO_BIER_ROUTES: BierRoutes = { tables: [], bierAddresses: [], bfrPrefixes: [] };

export interface BestRoute extends BierRoute {
  /** `static`, or the protocol that it came from. */
  readonly protocol: string;
}

export interface BestBirt extends Birt {
  /** By ascending BFR-id. */
  readonly routes: readonly BestRoute[];
  readonly blocked?: readonly (BlockedRoute & { readonly protocol: string })[];
}

export interface BestBierRoutes extends BierRoutes {
  readonly tables: readonly BestBirt[];
}

type Lists = Pick<BierRoutes, 'bierAddresses' | 'bfrPrefixes'>;

/** In a large domain this takes longer than selecting the routes, so callers reuse an unchanged result. */
function mergeAddresses(offers: readonly Lists[]): Lists {
  const union = (name: keyof Lists): Address[] => {
    const all = new Set<Address>();
    for (const offer of offers) for (const address of offer[name]) all.add(address);
    return [...all];
  };
  return { bierAddresses: union('bierAddresses'), bfrPrefixes: union('bfrPrefixes') };
}

/** For each BFR-id, the first protocol that has a route wins. */
export function selectBierRoutes(
  byProtocol: ReadonlyMap<string, BierRoutes>,
  { bierAddresses, bfrPrefixes } = mergeAddresses([...byProtocol.values()]),
): BestBierRoutes {
  const merged = new Map<string, { table: Birt; best: Map<number, BestRoute> }>();
  for (const [protocol, { tables }] of byProtocol) {
    for (const table of tables) {
      const key = `${table.subDomain} ${table.bsl}`;
      const best = merged.get(key)?.best ?? new Map<number, BestRoute>();
      merged.set(key, { table, best });
      // Spreading a route costs ten times as much as naming its fields.
      for (const { bfrId, neighbors, prefix, name, metric, isUnconfirmed } of table.routes) {
        if (!best.has(bfrId))
          best.set(bfrId, { bfrId, neighbors, prefix, name, metric, isUnconfirmed, protocol });
      }
    }
  }
  const blockedIn = (table: Birt): NonNullable<BestBirt['blocked']> =>
    [...byProtocol].flatMap(
      ([protocol, offer]) => birtOf(offer, table)?.blocked?.map((route) => ({ ...route, protocol })) ?? [],
    );
  return {
    tables: Array.from(merged.values(), ({ table, best }) => ({
      ...table,
      routes: [...best.values()].sort((a, b) => a.bfrId - b.bfrId),
      blocked: blockedIn(table).filter(({ bfrId }) => !best.has(bfrId ?? 0)),
    })),
    bierAddresses,
    bfrPrefixes,
  };
}

/** By sub-domain, the BFERs of this AS. An IGP's route without a BFR-prefix is a border router's range. */
export function interiorBfers(
  { tables }: BestBierRoutes,
  isIgp: (protocol: string) => boolean,
): Map<number, BestRoute[]> {
  const interior = new Map<number, Map<number, BestRoute>>();
  for (const { subDomain, routes } of tables) {
    const found = interior.get(subDomain) ?? new Map<number, BestRoute>();
    interior.set(subDomain, found);
    for (const route of routes) {
      const { protocol, prefix, bfrId } = route;
      if (protocol === STATIC_ROUTES || (prefix !== undefined && isIgp(protocol))) found.set(bfrId, route);
    }
  }
  return new Map(Array.from(interior, ([subDomain, found]) => [subDomain, [...found.values()]]));
}
