import { overIpv6 } from '../bier/header.js';
import type { BierNeighbor, BierRoute, BierRoutes } from '../bier/routes.js';
import { firstLabelAt } from '../config/sections/labels.js';
import type { BierConfig, StaticNeighborConfig } from '../config/types.js';

function staticRoutes(staticNeighbors: readonly StaticNeighborConfig[], lengthIndex: number): BierRoute[] {
  const paths = new Map<number, BierNeighbor[]>();
  for (const { bfrIds, firstLabel, address, php } of staticNeighbors) {
    const neighbor = { address, php, firstBiftId: firstLabelAt(firstLabel, lengthIndex) };
    for (const bfrId of bfrIds) paths.set(bfrId, [...(paths.get(bfrId) ?? []), neighbor]);
  }
  return Array.from(paths, ([bfrId, neighbors]) => ({ bfrId, neighbors }));
}

/** The routes of `static-neighbors`, which hold for every BitString length of their sub-domain. */
export function staticBierRoutes({ subDomains }: BierConfig): BierRoutes {
  return {
    tables: subDomains.flatMap(({ id, lengths, staticNeighbors }) => {
      return lengths.map(({ bsl }, index) => ({
        subDomain: id,
        bsl,
        routes: staticRoutes(staticNeighbors, index),
      }));
    }),
    bierAddresses: overIpv6(subDomains).flatMap(({ staticNeighbors }) =>
      staticNeighbors.map(({ address }) => address),
    ),
    bfrPrefixes: [],
  };
}
