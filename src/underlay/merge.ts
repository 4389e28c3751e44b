import type { BierRoute, BlockedRoute, RouteTable, Underlay } from '../bier/routes.js';

export interface MergedRoute extends BierRoute {
  /** `static`, or the name of the service that it came from. */
  readonly protocol: string;
}

export interface MergedTable extends RouteTable {
  /** By ascending BFR-id. */
  readonly routes: readonly MergedRoute[];
  readonly blocked?: readonly (BlockedRoute & { readonly protocol: string })[];
}

export interface MergedUnderlay extends Underlay {
  readonly tables: readonly MergedTable[];
}

/** For each BFR-id, the first protocol that has a route wins. */
export function mergeUnderlays(byProtocol: ReadonlyMap<string, Underlay>): MergedUnderlay {
  const merged = new Map<string, { table: RouteTable; best: Map<number, MergedRoute> }>();
  for (const [protocol, { tables }] of byProtocol) {
    for (const table of tables) {
      const key = `${table.subDomain} ${table.bsl}`;
      const best = merged.get(key)?.best ?? new Map<number, MergedRoute>();
      merged.set(key, { table, best });
      for (const route of table.routes) {
        if (!best.has(route.bfrId)) best.set(route.bfrId, { ...route, protocol });
      }
    }
  }
  const blockedIn = ({ subDomain, bsl }: RouteTable): NonNullable<MergedTable['blocked']> =>
    [...byProtocol].flatMap(([protocol, { tables }]) => {
      const table = tables.find((each) => each.subDomain === subDomain && each.bsl === bsl);
      return table?.blocked?.map((route) => ({ ...route, protocol })) ?? [];
    });
  const underlays = [...byProtocol.values()];
  return {
    tables: Array.from(merged.values(), ({ table, best }) => ({
      ...table,
      routes: [...best.values()].sort((a, b) => a.bfrId - b.bfrId),
      blocked: blockedIn(table).filter(({ bfrId }) => !best.has(bfrId)),
    })),
    bierAddresses: [...new Set(underlays.flatMap(({ bierAddresses }) => bierAddresses))],
    bfrPrefixes: [...new Set(underlays.flatMap(({ bfrPrefixes }) => bfrPrefixes))],
  };
}
