import { describe, expect, test } from 'vitest';
import { unicastRoute } from '../../../src/bgp/client.js';
import { KEEPALIVE } from '../../../src/bgp/codec/message.js';
import { encodeOpen } from '../../../src/bgp/codec/open.js';
import { BGP_FAMILIES } from '../../../src/bgp/families.js';
import { Customers } from '../../../src/daemon/bgp/customers.js';
import { parsePrefix } from '../../../src/net/address.js';
import { bgpConfig, BgpNetwork, updateOf } from '../../support/sim/bgp.js';

const [PE, OTHER] = ['2001:db8::1', '2001:db8::2'];
const ALL = { action: 'accept' };
const FILTERS = { import: ALL, export: ALL };
const INSIDE = { 'bier-domain': true };
const PLAIN = ['ipv4-unicast', 'ipv6-unicast', 'ipv4-multicast', 'ipv6-multicast'];

const route = (prefix, attributes = {}) => unicastRoute(parsePrefix(prefix), attributes);
const vpnNlri = (n) => ({ type: 'vpn', rd: `${n}:1`, label: 3, prefix: parsePrefix('10.0.0.0/8') });
const routesOf = (n) => [
  route(`10.${n}.0.0/16`),
  route(`2001:db8:${n}::/48`),
  { family: 'ipv4-vpn', nlri: vpnNlri(n), attributes: { routeTargets: ['1:100'] } },
  {
    family: 'ipv6-mvpn',
    nlri: { type: 'source-active', rd: `${n}:1`, source: '2001:db8:9::1', group: 'ff05::1' },
    attributes: { routeTargets: ['1:100'] },
  },
];

/** A PE with these keys for a neighbour that sends and takes everything. */
function start(keys, { as = 2, guard = undefined } = {}) {
  const network = new BgpNetwork();
  const configOf = (keys) =>
    bgpConfig(PE, { as: 1, 'router-id': '192.0.2.1', neighbors: [{ address: OTHER, as, ...keys }] });
  const pe = network.add(PE, configOf(keys), undefined, guard);
  const neighbors = [{ address: PE, as: 1, ...INSIDE }];
  const other = network.add(OTHER, bgpConfig(OTHER, { as, 'router-id': '192.0.2.2', neighbors }));
  const clients = [pe.client(), other.client()];
  clients.forEach((client, index) => client.originateOnly(routesOf(index + 1)));
  const learnt = (speaker) => {
    network.clock.advance(5000);
    return speaker.routes().filter(({ neighbor, state }) => neighbor && state !== 'filtered');
  };
  /** How many routes the PE uses, and how many the neighbour has. */
  const crossing = () => [learnt(pe).length, learnt(other).length];
  return { network, pe, other, clients, learnt, crossing, configOf };
}

describe('RFC 8212', () => {
  test.each([
    [{}, [0, 0], /^no import or export policy, so no routes are accepted or sent/],
    [{ import: ALL }, [2, 0], /^no export policy/],
    [{ export: ALL }, [0, 2], /^no import policy/],
    [FILTERS, [2, 2], undefined],
    [INSIDE, [4, 4], undefined],
    [{ ...INSIDE, import: { action: 'reject' } }, [0, 4], undefined],
    [{ ...FILTERS, families: ['ipv4-unicast', 'ipv4-vpn'] }, [1, 1], /^ipv4-vpn left out.*bier-domain/],
    [{ ...FILTERS, families: ['ipv4-vpn'] }, [0, 0], /^ipv4-vpn left out/],
  ])('an external neighbour with %j', (keys, counts, text) => {
    const { network, pe, crossing } = start(keys);
    expect(crossing()).toEqual(counts);
    const problem = text && expect.stringMatching(text);
    expect(pe.neighbors()[0].problem).toEqual(problem);
    const logged = network.logs.filter(({ message }) => message.includes('missing policy'));
    expect(logged.map(({ fields }) => fields)).toEqual(text ? [{ neighbor: OTHER, problem }] : []);
  });

  test('an internal neighbour needs no filter, and gets VPN routes unless it is put outside the domain', () => {
    expect(start({}, { as: 1 }).crossing()).toEqual([4, 4]);
    expect(start({ 'bier-domain': false }, { as: 1 }).crossing()).toEqual([2, 2]);
  });

  test('a reload opens and closes each direction, and only bier-domain costs the session', () => {
    const { pe, crossing, configOf } = start({});
    const after = (keys) => (pe.reconfigure(configOf(keys)), crossing());
    expect(crossing()).toEqual([0, 0]);
    expect(pe.routes().filter(({ neighbor }) => neighbor)).toMatchObject(
      Array(2).fill({ state: 'filtered', refusal: 'the neighbour has no import policy' }),
    );
    expect(pe.counters['bgp-no-policy']).toBe(2);
    expect([FILTERS, { import: ALL }, {}].flatMap(after)).toEqual([2, 2, 2, 0, 0, 0]);
    expect(pe.neighbors()[0]).toMatchObject({ timesEstablished: 1, families: PLAIN });
    expect([INSIDE, FILTERS, INSIDE, {}].flatMap(after)).toEqual([4, 4, 2, 2, 4, 4, 0, 0]);
  });

  test.each([
    [FILTERS, {}, 2, 0],
    [INSIDE, FILTERS, 4, 0],
    [{ ...INSIDE, families: PLAIN }, { families: PLAIN }, 2, 0],
  ])('the routes kept for a restarting neighbour go when %j becomes %j', (before, after, kept, left) => {
    const { network, pe, learnt, configOf } = start(before);
    learnt(pe);
    network.kill(OTHER);
    expect(learnt(pe)).toHaveLength(kept);
    pe.reconfigure(configOf(after));
    expect(learnt(pe)).toHaveLength(left);
  });

  test('a restart does not wait for a neighbour without an import policy', () => {
    const { configOf } = start({});
    const network = new BgpNetwork();
    let hasResumed = false;
    const restart = { neighbors: [OTHER], isIgpReady: () => true, resumed: () => (hasResumed = true) };
    network.add(PE, configOf({}), restart);
    network.clock.advance(1000);
    expect(hasResumed).toBe(true);
  });
});

describe('a neighbour outside the domain, with filters that accept everything', () => {
  const OF_DOMAIN = {
    routeTargets: ['1:100', '[2001:db8::1]:0'],
    sourceAs: 1,
    routeImport: { address: PE, number: 0 },
    serviceSid: { address: '2001:db8:a::1', behavior: 0x45 },
    msid: { address: '2001:db8:a::1' },
    bier: { subDomains: [{ subDomain: 1, bfrId: 1, encapsulations: [] }] },
    gBier: [{ subDomain: 1, bfrId: 1, lengths: [], address: '2001:db8:b::1', ranges: [] }],
  };

  test("neither hears nor sets the domain's attributes on a unicast route", () => {
    const { network, pe, other, clients, learnt } = start(FILTERS);
    const bare = Object.fromEntries(Object.keys(OF_DOMAIN).map((key) => [key, undefined]));
    clients[0].originateOnly([route('10.1.0.0/16', { ...OF_DOMAIN, communities: [0x10001] })]);
    expect(learnt(other)).toMatchObject([{ ...bare, unknownCodes: undefined, communities: ['1:1'] }]);
    clients[1].originateOnly([route('10.2.0.0/16', { ...OF_DOMAIN, communities: [0x20002] })]);
    expect(learnt(pe)).toMatchObject([bare]);

    // A router of the domain is sent the route's stored bytes, so those must be stripped too.
    const INNER = '2001:db8::3';
    const neighbors = [
      { address: OTHER, as: 2, ...FILTERS },
      { address: INNER, as: 1 },
    ];
    pe.reconfigure(bgpConfig(PE, { as: 1, 'router-id': '192.0.2.1', neighbors }));
    const inner = network.add(
      INNER,
      bgpConfig(INNER, { as: 1, 'router-id': '192.0.2.3', neighbors: [{ address: PE, as: 1 }] }),
    );
    expect(learnt(inner).find((row) => row.route === '10.2.0.0/16')).toMatchObject({
      ...bare,
      unknownCodes: undefined,
      communities: ['2:2'],
    });
  });

  test('cannot send a VPN route unasked, or pass a route off as one of this AS', () => {
    const { network, pe, learnt } = start(FILTERS);
    network.remove(OTHER);
    const open = { as: 2, routerId: '192.0.2.2', holdSeconds: 0, extendedNextHop: [], fourByteAs: true };
    const attributes = { nextHop: OTHER, asPath: [{ type: 'sequence', numbers: [2] }] };
    network
      .dial(OTHER, PE)
      .write(
        Buffer.concat([
          encodeOpen({ ...open, families: BGP_FAMILIES }),
          KEEPALIVE,
          updateOf('ipv4-vpn', vpnNlri(2), { ...attributes, routeTargets: ['1:100'] }),
          updateOf('ipv6-unicast', route('2001:db8:2::/48').nlri, { ...attributes, asPath: [] }),
          updateOf('ipv6-unicast', route('2001:db8:3::/48').nlri, attributes),
        ]),
      );
    expect(learnt(pe)).toMatchObject([{ route: '2001:db8:3::/48' }]);
    expect(pe.counters).toMatchObject({ 'bgp-unknown-route': 1, 'bgp-outside-route-refused': 1 });
  });

  test("does not hide a PE's route to its sources, whatever its preference", () => {
    const { pe, clients, learnt } = start({ import: { 'local-pref': 500 } });
    clients[0].originateOnly([route('10.2.0.0/16', { routeImport: OF_DOMAIN.routeImport })]);
    expect(learnt(pe)).toMatchObject([{ route: '10.2.0.0/16', state: 'valid' }, { state: 'best' }]);
  });

  test('has its routes judged again when the domain changes', () => {
    let claimed;
    const guard = { refusalOf: ({ prefix }) => (prefix.address === claimed ? 'ours' : undefined) };
    const { pe, learnt } = start(FILTERS, { guard });
    const usedWith = (address) => ((claimed = address), pe.domainChanged(), learnt(pe).length);
    expect([undefined, '10.2.0.0', undefined].map(usedWith)).toEqual([2, 1, 2]);
  });
});

describe("behind a VPN's port", () => {
  const PORTS = {
    '2001:db8::2': 'red1',
    '2001:db8::3': 'red2',
    '2001:db8::4': 'blue',
    '2001:db8::5': 'core',
  };

  /** For each neighbour, the routes that it has from the PE, which are of the PE or of the first neighbour. */
  function heardWith(keys, isolatesUnicast = true) {
    const network = new BgpNetwork();
    const client = { as: 1, 'route-reflector-client': true };
    const neighbors = Object.keys(PORTS).map((address) => ({
      address,
      ...client,
      ...(PORTS[address] !== 'core' && keys),
    }));
    const instances = [
      { name: 'red', interfaces: ['red1', 'red2'], isolatesUnicast },
      { name: 'blue', interfaces: ['blue'], isolatesUnicast },
    ];
    const bgp = bgpConfig(PE, { as: 1, 'router-id': '192.0.2.1', neighbors });
    const placed = new Customers((address) => PORTS[address]).place({ bgp, instances });
    network.add(PE, placed.bgp).client().originateOnly(routesOf(1));
    const others = Object.keys(PORTS).map((address, index) =>
      network.add(
        address,
        bgpConfig(address, {
          as: 1,
          'router-id': `192.0.2.${index + 2}`,
          neighbors: [{ address: PE, as: 1 }],
        }),
      ),
    );
    others[0].client().originateOnly(routesOf(2));
    network.clock.advance(5000);
    return others.map((speaker) => speaker.routes().filter(({ neighbor }) => neighbor).length);
  }

  test.each([
    ['an internal neighbour is outside the domain, and needs filters', {}, true, [0, 0, 0, 4]],
    ["a neighbour's routes reach that VPN's other neighbours alone", FILTERS, true, [2, 4, 2, 4]],
    ['they reach all if the VPN is not isolated', FILTERS, false, [2, 4, 4, 6]],
    ['bier-domain holds where it is written', INSIDE, true, [4, 8, 8, 8]],
  ])('%s', (_, keys, isIsolated, counts) => expect(heardWith(keys, isIsolated)).toEqual(counts));

  test('a neighbour stays a customer while there is no route to it', () => {
    let port;
    const customers = new Customers(() => port);
    const bgp = bgpConfig(PE, { as: 1, 'router-id': '192.0.2.1', neighbors: [{ address: OTHER, as: 1 }] });
    const config = { bgp, instances: [{ name: 'red', interfaces: ['red'] }] };
    customers.place(config);
    const after = (next) => (
      (port = next),
      [customers.hasMoved, customers.place(config).bgp.neighbors[0].bierDomain]
    );
    expect(['red', undefined, 'core'].flatMap(after)).toEqual([true, false, false, false, true, true]);
  });
});

test("no session runs with a neighbour of the domain while a VPN's route is the way to it", () => {
  let isDiverted = false;
  const { network, pe } = start(INSIDE, { guard: { isDiverted: () => isDiverted } });
  const stateWith = (value) => {
    isDiverted = value;
    pe.routesChanged();
    network.clock.advance(60_000);
    return pe.neighbors()[0];
  };
  expect([false, true, false].map(stateWith)).toMatchObject([
    { state: 'established' },
    { state: 'active', timesEstablished: 1, lastError: expect.stringMatching(/VPN's access port/) },
    { state: 'established' },
  ]);
});
