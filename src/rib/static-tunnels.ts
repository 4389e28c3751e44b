// A static neighbour's entry does not say whether it is adjacent, so its tunnel follows the kernel's route to it.
import type { BierNeighbor, Birt } from '../bier/routes.js';
import type { BierConfig } from '../config/types.js';
import { type Address, familyOf } from '../net/address.js';
import { STATIC_ROUTES } from './birt.js';

/** The BIRTs, with `isTunnelled` on the static neighbours that need a tunnel and can have one. */
export function withStaticTunnels<Table extends Birt>(
  tables: readonly Table[],
  { prefix, subDomains }: Pick<BierConfig, 'prefix' | 'subDomains'>,
  needsTunnel: (neighbor: Address) => boolean,
): readonly Table[] {
  const tunnelled = new Map<number, Set<Address>>();
  for (const { id, staticNeighbors } of subDomains.filter(({ tunnel }) => tunnel)) {
    const addresses = staticNeighbors.map(({ address }) => address);
    const remote = addresses.filter((each) => familyOf(each) === familyOf(prefix) && needsTunnel(each));
    if (remote.length > 0) tunnelled.set(id, new Set(remote));
  }
  if (tunnelled.size === 0) return tables;
  return tables.map((table) => {
    const remote = tunnelled.get(table.subDomain);
    if (!remote) return table;
    const mark = (each: BierNeighbor): BierNeighbor =>
      remote.has(each.address) ? { ...each, isTunnelled: true } : each;
    const routes = table.routes.map((route) =>
      'protocol' in route && route.protocol === STATIC_ROUTES
        ? { ...route, neighbors: route.neighbors.map(mark) }
        : route,
    );
    return { ...table, routes };
  });
}
