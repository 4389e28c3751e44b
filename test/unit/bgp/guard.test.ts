import { expect, test } from 'vitest';
import { unicastRoute } from '../../../src/bgp/client.js';
import { parseConfig } from '../../../src/config/load.js';
import { Guard } from '../../../src/daemon/bgp/guard.js';
import { parsePrefix, prefixContains } from '../../../src/net/address.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const CONFIG = `
bier:
  prefix: 2001:db8::1
  interfaces: [core]
  address-blocks: [2001:db8:b::/64]
  sub-domains: [{ id: 1, bfr-id: 1, address: 2001:db8:b::1 }]
bgp:
  as: 1
  router-id: 192.0.2.1
  neighbors: [{ address: 2001:db8:77::9, as: 1 }, { address: 10.0.1.2, as: 2, import: [{ action: accept }] }]
instances:
  - { name: red, interfaces: [red] }
  - { name: blue, interfaces: [blue], source-address: 2001:db8:a::2 }
  - { name: public, interfaces: [tv], source-routes: [{ prefix: 10.50.0.0/16, interface: tv }] }
`;
const SUBNETS = { red: '10.0.1.1/24', blue: '10.0.2.1/24', core: '10.0.3.1/24', tv: '10.0.4.1/24' };
const NEIGHBORS = { red: '10.0.1.2', core: '10.0.3.2', tv: '10.0.4.2' };

function start() {
  const world = { clock: new VirtualClock(), changes: 0, igp: ['10.255.0.0/24', '0.0.0.0/0'] };
  const config = parseConfig(Buffer.from(CONFIG), 'router.yaml');
  const guard = new Guard(config, {
    clock: world.clock,
    exitTo: (address) => {
      const port = Object.keys(SUBNETS).find((name) => prefixContains(parsePrefix(SUBNETS[name]), address));
      return port && { port, isOnLink: true };
    },
    addressesOf: (port) => [parsePrefix(SUBNETS[port])],
    bierRoutes: () => ({ bierAddresses: [], bfrPrefixes: ['2001:db8::3'] }),
    igpPrefixes: () => world.igp.map(parsePrefix),
    changed: () => world.changes++,
  });
  guard.reconfigure(config);
  const { nlri } = unicastRoute(parsePrefix('10.60.0.0/16'), {});
  guard.learn({ key: '10.60.0.0/16', nlri, paths: [{ attributes: { routeImport: {} } }] });
  world.clock.advance(1000);
  /** The ports on which a neighbour may not announce it. */
  const refusedOn = (prefix, { nextHop = undefined, named = undefined } = {}) =>
    Object.keys(NEIGHBORS).filter((port) =>
      guard.refusalOf({
        neighbor: NEIGHBORS[port],
        prefix: parsePrefix(prefix),
        nextHop: nextHop ?? NEIGHBORS[port],
        rule: { action: 'accept', prefixes: named && [parsePrefix(named)] },
      }),
    );
  return { world, guard, refusedOn };
}

test.each([
  ['a default route', '0.0.0.0/0', []],
  ['the other default route', '::/0', []],
  ['a foreign prefix', '203.0.113.0/24', []],
  ['a prefix of IS-IS', '10.255.0.0/24', ['red', 'core', 'tv']],
  ['a part of one', '10.255.0.7/32', ['red', 'core', 'tv']],
  ["a part of another VPN's link", '10.0.2.0/25', ['red', 'core', 'tv']],
  ["a part of red's link", '10.0.1.128/25', ['core', 'tv']],
  ['a BFR-prefix', '2001:db8::3/128', ['red', 'tv']],
  ['a part of the BIER addresses', '2001:db8:b::/112', ['red', 'tv']],
  ['an outer source', '2001:db8:a::2/128', ['red', 'tv']],
  ['the route reflector', '2001:db8:77::9/128', ['red', 'tv']],
  ['a prefix around it', '2001:db8:77::/48', ['red']],
  ["this PE's sources in public", '10.50.1.0/24', ['red']],
  ["another PE's", '10.60.1.0/24', ['red']],
])('%s, %s, is refused on %j', (_, prefix, ports) => {
  expect(start().refusedOn(prefix)).toEqual(ports);
});

test("a next hop must be on the neighbour's own link", () => {
  expect(start().refusedOn('203.0.113.0/24', { nextHop: '10.0.1.7' })).toEqual(['core', 'tv']);
});

test('a rule lets a prefix of the domain in by naming it, and not by naming what is around it', () => {
  const { refusedOn } = start();
  expect(refusedOn('10.255.0.7/32', { named: '10.255.0.0/25' })).toEqual([]);
  expect(refusedOn('10.255.0.7/32', { named: '10.0.0.0/8' })).toHaveLength(3);
});

test('routes are judged again only when the domain has changed', () => {
  const { world, guard, refusedOn } = start();
  const changesWith = (igp) => {
    Object.assign(world, { igp, changes: 0 });
    guard.updateSoon();
    guard.exitsChanged();
    world.clock.advance(1000);
    return world.changes;
  };
  expect([changesWith(world.igp), changesWith([])]).toEqual([0, 1]);
  expect(refusedOn('10.255.0.0/24')).toEqual([]);
});
