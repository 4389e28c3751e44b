import { describe, expect, it } from 'vitest';
import { describeRouter } from '../../../src/daemon/router.js';
import { parseConfig } from '../../../src/config/load.js';

function configWith(more) {
  const subDomain = { id: 1, bsl: [64, 256], address: '2001:db8:b::1' };
  const file = {
    bier: { prefix: '2001:db8::1', 'sub-domains': [subDomain], ...more },
    instances: [{ name: 'public' }, { name: 'red', bsl: 256 }],
  };
  return parseConfig(Buffer.from(JSON.stringify(file)), 'router.yaml');
}

describe('the longest payload', () => {
  const ports = [
    { role: 'core', mtu: 3000 },
    { role: 'core', mtu: 1600 },
    { role: 'access', mtu: 1400 },
  ];

  it.each([
    [{}, [1536, 1512]],
    [{ mtu: 1500 }, [1436, 1412]],
    [{ mtu: 9000 }, [1536, 1512]],
  ])('is what the narrowest link leaves, with %j', (more, expected) => {
    const { instances } = describeRouter(configWith(more), ports, new Set());
    expect(instances.map(({ maxPayload }) => maxPayload)).toEqual(expected);
  });
});
