import { expect, test } from 'vitest';
import { selectBierRoutes } from '../../../src/rib/birt.js';
import { withStaticTunnels } from '../../../src/rib/static-tunnels.js';
import { staticBierRoutes } from '../../../src/underlay/static.js';
import { parse } from '../../support/config.js';

test('only a static route gets a tunnel, in a sub-domain that has one, and in the family of the BFR-prefix', () => {
  const { bier } = parse(`
bier:
  prefix: 192.0.2.1
  interfaces: [eth0]
  sub-domains:
    - id: 1
      encapsulation: mpls
      tunnel: udp
      static-neighbors:
        - { address: 192.0.2.2, bfr-ids: [2] }
        - { address: 192.0.2.3, bfr-ids: [3] }
        - { address: 2001:db8::4, bfr-ids: [4] }
    - { id: 2, encapsulation: mpls, static-neighbors: [{ address: 192.0.2.2, bfr-ids: [2] }] }`);
  const routes = [{ bfrId: 5, neighbors: [{ address: '192.0.2.2', php: false, links: [] }] }];
  const isis = { tables: [{ subDomain: 1, bsl: 256, routes }], bierAddresses: [], bfrPrefixes: [] };
  const { tables } = selectBierRoutes(new Map(Object.entries({ static: staticBierRoutes(bier), isis })));
  const tunnelled = withStaticTunnels(tables, bier, (address) => address !== '192.0.2.3').map((table) =>
    table.routes.flatMap(({ bfrId, neighbors }) => (neighbors[0].isTunnelled ? bfrId : [])),
  );
  expect(tunnelled).toEqual([[2], []]);
});
