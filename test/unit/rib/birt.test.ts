import { describe, expect, it } from 'vitest';
import { parseConfig } from '../../../src/config/load.js';
import { selectBierRoutes } from '../../../src/rib/birt.js';
import { staticBierRoutes } from '../../../src/underlay/static.js';

function staticConfig() {
  const neighbors = [
    { address: '2001:db8:b::2', 'bfr-ids': [3, 2] },
    { address: '2001:db8:b::3', 'bfr-ids': [3] },
  ];
  const subDomain = { id: 1, bsl: [64, 256], address: '2001:db8:b::1', 'static-neighbors': neighbors };
  const file = {
    bier: { prefix: '2001:db8::1', 'sub-domains': [subDomain] },
  };
  return parseConfig(Buffer.from(JSON.stringify(file)), 'router.yaml');
}

describe('merged routes', () => {
  it('prefer static routes for each BFR-id, then the first protocol', () => {
    const learnt = (address, bfrIds) => ({
      tables: [
        { subDomain: 1, bsl: 256, routes: bfrIds.map((bfrId) => ({ bfrId, neighbors: [{ address }] })) },
      ],
      bierAddresses: [address],
      bfrPrefixes: ['2001:db8::9'],
    });
    const merged = selectBierRoutes(
      new Map([
        ['static', staticBierRoutes(staticConfig().bier)],
        ['isis', learnt('2001:db8:b::2', [4, 3])],
        ['bgp', learnt('2001:db8:b::7', [10, 4])],
      ]),
    );
    const summary = ({ bfrId, protocol, neighbors }) => `${bfrId} ${protocol} ${neighbors.length}`;
    expect(merged.tables.map(({ bsl, routes }) => [bsl, routes.map(summary)])).toEqual([
      [64, ['2 static 1', '3 static 2']],
      [256, ['2 static 1', '3 static 2', '4 isis 1', '10 bgp 1']],
    ]);
    expect(merged.bierAddresses).toEqual(['2001:db8:b::2', '2001:db8:b::3', '2001:db8:b::7']);
    expect(merged.bfrPrefixes).toEqual(['2001:db8::9']);
  });
});
