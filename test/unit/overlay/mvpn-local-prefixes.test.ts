import { expect, test } from 'vitest';
import { parsePrefix } from '../../../src/net/address.js';
import { localPrefixes, MAX_ANNOUNCED_ROUTES, prevails } from '../../../src/overlay/mvpn/local-prefixes.js';
import { UmhRoutes } from '../../../src/overlay/mvpn/umh.js';

const learnt = (prefix, more = {}) => {
  const kernel = { table: 254, protocol: 12, metric: 32 };
  return { prefix: parsePrefix(prefix), port: 'a', forwards: true, isConnected: false, kernel, ...more };
};
const usesOf = (routes) => localPrefixes(routes).prefixes.map((each) => each.learnt);

test.each([
  ['10.0.0.0/8', {}, 'announced'],
  ['0.0.0.0/0', {}, 'unannounced'],
  ['128.0.0.0/1', {}, 'unannounced'],
  ['2000::/3', {}, 'unannounced'],
  ['10.0.0.0/8', { kernel: { protocol: 202 } }, 'unannounced'],
  ['10.0.0.0/8', { port: undefined, forwards: false }, 'remote'],
])('the kernel route %s with %j is %s', (prefix, more, use) => {
  expect(usesOf([learnt(prefix, more)])).toEqual([use]);
});

test('of too many routes, only those on a link are announced', () => {
  const routed = Array.from({ length: MAX_ANNOUNCED_ROUTES }, (_, n) =>
    learnt(`20.${n >> 8}.${n & 255}.0/24`),
  );
  const routes = [learnt('10.244.0.5/32', { isConnected: true }), ...routed];
  expect(new Set(usesOf(routed))).toEqual(new Set(['announced']));
  expect(usesOf(routes).lastIndexOf('announced')).toBe(0);
  expect(localPrefixes(routes).unannounced).toBe(MAX_ANNOUNCED_ROUTES);
});

const CONFIGURED = ['ipv4-unicast', { nextHop: '192.0.2.1' }];
const REDISTRIBUTED = ['ipv4-multicast', { nextHop: '192.0.2.2', origin: 'incomplete' }];

function candidatesOf(prefix, ...routes) {
  const umh = new UmhRoutes();
  for (const [family, attributes] of routes)
    umh.update(family, { type: 'prefix', prefix: parsePrefix(prefix) }, [{ attributes }]);
  return umh.candidates('10.1.0.1');
}

test("a PE's subnet or source route wins over another's kernel route through a gateway", () => {
  expect(candidatesOf('10.1.0.0/24', REDISTRIBUTED, CONFIGURED).routes).toMatchObject([{ pe: '192.0.2.1' }]);
});

test('and does so with a shorter prefix, until it is withdrawn', () => {
  const umh = new UmhRoutes();
  const offer = (prefix, [family, attributes]) =>
    umh.update(family, { type: 'prefix', prefix: parsePrefix(prefix) }, attributes ? [{ attributes }] : []);
  offer('10.1.0.0/24', REDISTRIBUTED);
  offer('10.0.0.0/8', CONFIGURED);
  expect(umh.candidates('10.1.0.1').routes).toMatchObject([{ pe: '192.0.2.1' }]);
  offer('10.0.0.0/8', [CONFIGURED[0]]);
  expect(umh.candidates('10.1.0.1').routes).toMatchObject([{ pe: '192.0.2.2' }]);
});

test.each([
  ['10.1.0.0/24', '10.1.0.0/24', CONFIGURED, false],
  ['10.1.0.0/24', '10.1.0.0/24', REDISTRIBUTED, true],
  ['10.1.0.0/24', '10.1.0.0/16', CONFIGURED, false],
  ['10.1.0.0/16', '10.1.0.0/24', REDISTRIBUTED, false],
  ['0.0.0.0/1', '0.0.0.0/0', CONFIGURED, false],
])('the kernel route %s against %s of %j prevails: %s', (own, other, route, wanted) => {
  const [local] = localPrefixes([learnt(own)]).prefixes;
  expect(prevails(local, candidatesOf(other, route))).toBe(wanted);
});
