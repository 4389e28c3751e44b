import type { BierRoute, BlockedRoute, Birt, Underlay } from '../bier/routes.js';
import type { Address } from '../net/address.js';

export interface MergedRoute extends BierRoute {
  /** `static`, or the name of the service that it came from. */
  readonly protocol: string;
}

export interface MergedTable extends Birt {
  /** By ascending BFR-id. */
  readonly routes: readonly MergedRoute[];
  readonly blocked?: readonly (BlockedRoute & { readonly protocol: string })[];
}

export interface MergedUnderlay extends Underlay {
  readonly tables: readonly MergedTable[];
}

type Lists = Pick<Underlay, 'bierAddresses' | 'bfrPrefixes'>;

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
export function mergeUnderlays(
  byProtocol: ReadonlyMap<string, Underlay>,
  { bierAddresses, bfrPrefixes } = mergeAddresses([...byProtocol.values()]),
): MergedUnderlay {
  const merged = new Map<string, { table: Birt; best: Map<number, MergedRoute> }>();
  for (const [protocol, { tables }] of byProtocol) {
    for (const table of tables) {
      const key = `${table.subDomain} ${table.bsl}`;
      const best = merged.get(key)?.best ?? new Map<number, MergedRoute>();
      merged.set(key, { table, best });
      // Spreading a route costs ten times as much as naming its fields.
      for (const { bfrId, neighbors, prefix, name, metric } of table.routes) {
        if (!best.has(bfrId)) best.set(bfrId, { bfrId, neighbors, prefix, name, metric, protocol });
      }
    }
  }
  const blockedIn = ({ subDomain, bsl }: Birt): NonNullable<MergedTable['blocked']> =>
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
