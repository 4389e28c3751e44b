import { expect, test } from 'vitest';
import { loadConfig } from '../../../src/config/load.js';

test('the example loads, with every default filled in', () => {
  expect(loadConfig('examples/router.yaml')).toMatchObject({
    bier: {
      prefix: '2001:db8::1',
      interfaces: ['core0', 'core1'],
      allowedSources: [{ address: '2001:db8::', length: 32 }],
      addressBlocks: [{ address: '2001:db8:b::', length: 64 }],
      ttl: 255,
      optionType: 0x7a,
      subDomains: [
        {
          id: 1,
          bfrId: 1,
          encapsulation: 'bierv6',
          lengths: [{ bsl: 256, maxSi: 3 }],
          address: '2001:db8:b::1',
          phpRequest: false,
          staticNeighbors: [
            { address: '2001:db8:b::2', bfrIds: [2, 5, 6, 7, 8, 9], php: false },
            { address: '2001:db8:b::3', bfrIds: [3], php: true },
          ],
        },
      ],
    },
    instances: [
      {
        name: 'public',
        subDomain: 1,
        bsl: 256,
        interfaces: ['access0'],
        hostInterface: 'bier0',
        sourceAddress: '2001:db8::1',
        staticFlows: [
          { source: '198.51.100.2', group: '232.1.1.1', bfrIds: [2, 3] },
          { group: 'ff3e::8000:1', bfrIds: [5, 6, 7, 8, 9] },
        ],
        staticJoins: [
          { group: '232.1.1.2', interface: 'access0' },
          { group: '232.1.1.2', interface: 'bier0' },
        ],
        staticRoots: [{ address: '2001:db8::', length: 112 }],
        sourceRoutes: [
          { prefix: { address: '203.0.113.0', length: 24 }, interface: 'access0', nextHop: '198.51.100.254' },
        ],
      },
      {
        name: 'red',
        subDomain: 1,
        bsl: 256,
        interfaces: ['access1'],
        sourceAddress: '2001:db8:a:1::1',
        staticFlows: [{ group: '239.1.1.1', bfrIds: [2] }],
        staticJoins: [],
        staticRoots: [{ address: '2001:db8:a:1::', length: 64 }],
      },
    ],
    dataplane: {
      mode: 'auto',
      missingInterfaces: 'refuse',
      maxFlows: 1_000_000,
      replicationSets: 4096,
      alwaysFragment: true,
    },
    log: { level: 'info' },
  });
});
