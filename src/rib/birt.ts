import type { BierRoute, BlockedRoute, Birt, BierRoutes } from '../bier/routes.js';
import type { Address } from '../net/address.js';

export interface BestRoute extends BierRoute {
  /** `static`, or the name of the service that it came from. */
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

/** In a large domain this takes longer than merging the routes, and seldom gives anything new. */
function mergeAddresses(underlays: readonly Lists[]): Lists {
  const union = (name: keyof Lists): Address[] => {
    const all = new Set<Address>();
    for (const underlay of underlays) for (const address of underlay[name]) all.add(address);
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
      for (const { bfrId, neighbors, prefix, name, metric } of table.routes) {
        if (!best.has(bfrId)) best.set(bfrId, { bfrId, neighbors, prefix, name, metric, protocol });
      }
    }
  }
  const blockedIn = ({ subDomain, bsl }: Birt): NonNullable<BestBirt['blocked']> =>
    [...byProtocol].flatMap(([protocol, { tables }]) => {
      const table = tables.find((each) => each.subDomain === subDomain && each.bsl === bsl);
      return table?.blocked?.map((route) => ({ ...route, protocol })) ?? [];
    });
  return {
    tables: Array.from(merged.values(), ({ table, best }) => ({
      ...table,
      routes: [...best.values()].sort((a, b) => a.bfrId - b.bfrId),
      blocked: blockedIn(table).filter(({ bfrId }) => !best.has(bfrId)),
    })),
    bierAddresses,
    bfrPrefixes,
  };
}
