import { describe, expect, test } from 'vitest';
import { Community } from '../../../src/bgp/attributes.js';
import { unicastRoute } from '../../../src/bgp/client.js';
import { MessageStream } from '../../../src/bgp/codec/message.js';
import { nlriKey } from '../../../src/bgp/nlri.js';
import { parsePrefix } from '../../../src/net/address.js';
import { bgpConfig, BgpNetwork } from '../../support/sim/bgp.js';
import { seededRandom } from '../../support/random.js';

const addressOf = (n) => `2001:db8::${n}`;
const route = (prefix, attributes = {}) => unicastRoute(parsePrefix(prefix), attributes);
const PREFIX = '2001:db8:aa::/48';
const CLIENT = { 'route-reflector-client': true };
const OPEN = { import: { action: 'accept' }, export: { action: 'accept' } };
const sequence = (...numbers) => [{ type: 'sequence', numbers }];

/** `ases` gives each router's AS. A link is [a, b, a's keys for b, b's keys for a]. */
function build(ases, links, more = {}) {
  const network = new BgpNetwork();
  const [speakers, clients] = [{}, {}];
  for (const n of Object.keys(ases).map(Number)) {
    const neighbors = links.flatMap(([a, b, atA, atB]) => {
      const [other, keys] = a === n ? [b, atA] : [a, atB];
      return a === n || b === n ? { address: addressOf(other), as: ases[other], ...OPEN, ...keys } : [];
    });
    const section = { as: ases[n], 'router-id': `192.0.2.${n}`, neighbors, ...more[n] };
    speakers[n] = network.add(addressOf(n), bgpConfig(addressOf(n), section));
    clients[n] = speakers[n].client();
  }
  const settle = () => network.clock.advance(1000);
  settle();
  const routesAt = (n) => (settle(), speakers[n].routes());
  return { network, speakers, clients, settle, routesAt };
}

const TUNNEL = { flags: 1, tunnelType: 11, label: 0, bier: { subDomain: 1, bfrId: 1, prefix: addressOf(1) } };
const I_PMSI = {
  family: 'ipv4-mvpn',
  nlri: { type: 'intra-as-i-pmsi', rd: '65000:1', originator: addressOf(1) },
  attributes: {
    nextHop: addressOf(1),
    routeTargets: ['65000:100', '[2001:db8::1]:0'],
    pmsiTunnel: TUNNEL,
    msid: { address: '2001:db8:a::100' },
  },
};

describe('inside an AS', () => {
  test('a reflector passes routes from and to clients, but not between others', () => {
    const { clients, routesAt } = build({ 1: 1, 2: 1, 3: 1, 4: 1, 9: 1 }, [
      [9, 1, CLIENT],
      [9, 2, CLIENT],
      [9, 3],
      [9, 4],
    ]);
    clients[1].originate(I_PMSI);
    clients[3].originate(route(PREFIX));
    const reflected = { ...I_PMSI.attributes, originatorId: '192.0.2.1', clusterList: ['192.0.2.9'] };
    expect(routesAt(2)).toMatchObject([{ route: PREFIX, nextHop: addressOf(3) }, reflected]);
    expect(routesAt(4)).toMatchObject([reflected]);
    clients[1].close();
    expect(routesAt(4)).toEqual([]);
  });

  test('a reflector passes on an Inter-AS I-PMSI route, which bierd itself does not use', () => {
    const { clients, routesAt } = build({ 1: 1, 2: 1, 9: 1 }, [
      [9, 1, CLIENT],
      [9, 2, CLIENT],
    ]);
    clients[1].originate({ ...I_PMSI, nlri: { type: 'inter-as-i-pmsi', rd: '65000:1', sourceAs: 7 } });
    expect(routesAt(2)).toMatchObject([{ route: 'inter-as-i-pmsi 65000:1 AS7', ...I_PMSI.attributes }]);
  });

  test('reflectors of one cluster ignore what the other reflected', () => {
    const cluster = { 'cluster-id': '10.0.0.1' };
    const { speakers, clients, routesAt } = build(
      { 1: 1, 8: 1, 9: 1 },
      [
        [8, 1, CLIENT],
        [9, 1, CLIENT],
        [8, 9],
      ],
      { 8: cluster, 9: cluster },
    );
    clients[1].originate(route(PREFIX));
    expect(routesAt(9)).toMatchObject([{ neighbor: addressOf(1) }]);
    expect(speakers[9].counters['bgp-looped-route']).toBe(1);
  });
});

describe('between ASes', () => {
  const line = (keys) =>
    build({ 1: 4_200_000_001, 2: 2, 3: 2, 4: 4 }, [
      [1, 2, keys, keys],
      [2, 3],
      [3, 4, keys, keys],
    ]);

  test('the path grows, the next hop changes, and MED goes one AS far', () => {
    const { clients, routesAt } = line();
    clients[1].originate(route('10.0.0.0/8', { med: 7, localPref: 500 }));
    expect(routesAt(3)).toMatchObject([
      { asPath: [4_200_000_001], med: 7, localPref: 100, nextHop: addressOf(1) },
    ]);
    expect(routesAt(4)).toMatchObject([
      { asPath: [2, 4_200_000_001], med: undefined, nextHop: addressOf(3) },
    ]);
  });

  test('next-hop-self hides the external next hop', () => {
    const { clients, routesAt } = build({ 1: 1, 2: 2, 3: 2 }, [
      [1, 2],
      [2, 3, { 'next-hop-self': true }],
    ]);
    clients[1].originate(route(PREFIX));
    expect(routesAt(3)).toMatchObject([{ nextHop: addressOf(2) }]);
  });

  test('NO_EXPORT stays in the AS, NO_ADVERTISE in the router, and a route never returns', () => {
    const { clients, routesAt } = line();
    clients[2].originate(route('10.1.0.0/16', { communities: [Community.noExport] }));
    clients[2].originate(route('10.2.0.0/16', { communities: [Community.noAdvertise] }));
    clients[2].originate(route('10.3.0.0/16', { asPath: sequence(4) }));
    expect([1, 3, 4].map((n) => routesAt(n).map((row) => row.route))).toEqual([
      ['10.3.0.0/16'],
      ['10.1.0.0/16', '10.3.0.0/16'],
      [],
    ]);
  });

  const gBier = [{ subDomain: 1, bfrId: 1, lengths: [], address: '2001:db8:b::1', ranges: [[1, 9]] }];

  test('within a BIER domain, tunnels and BIER attributes cross unchanged', () => {
    const { clients, routesAt } = line({ 'bier-domain': true });
    clients[1].originate(I_PMSI);
    clients[1].originate(route(PREFIX, { gBier }));
    expect(routesAt(4)).toMatchObject([{ gBier }, I_PMSI.attributes]);
  });

  test.each([
    ['sender', [1, 2, {}, { 'bier-domain': true }]],
    ['receiver', [1, 2, { 'bier-domain': true }, {}]],
  ])('without bier-domain at the %s, they do not', (_, link) => {
    const { clients, routesAt } = build({ 1: 1, 2: 2 }, [link]);
    clients[1].originate(I_PMSI);
    clients[1].originate(route(PREFIX, { gBier }));
    expect(routesAt(2).filter(({ state }) => state === 'best')).toMatchObject([
      { route: PREFIX, gBier: undefined },
    ]);
  });

  test('a route whose attributes outgrow a message is withdrawn', () => {
    const { speakers, clients, routesAt } = line();
    clients[1].originate(route(PREFIX));
    expect(routesAt(2)).toHaveLength(1);
    clients[1].originate(route(PREFIX, { communities: Array.from({ length: 1020 }, (_, index) => index) }));
    expect([routesAt(2), speakers[1].counters['bgp-route-too-large']]).toEqual([[], 1]);
  });
});

describe('the best path', () => {
  // Router 9 hears the prefix from each router named. 1 to 3 are in its AS.
  test.each([
    ['highest LOCAL_PREF', { 1: {}, 2: { localPref: 200, asPath: sequence(7, 8) } }, 2],
    [
      'shortest AS path',
      { 1: { asPath: sequence(7, 8) }, 2: { asPath: [{ type: 'set', numbers: [6, 7, 8] }] } },
      2,
    ],
    ['lowest origin', { 1: { origin: 'incomplete' }, 2: { origin: 'egp' } }, 2],
    ['lowest MED from one AS', { 1: { med: 2, asPath: sequence(7) }, 2: { med: 1, asPath: sequence(7) } }, 2],
    ['no MED between ASes', { 1: { med: 2, asPath: sequence(7) }, 2: { med: 1, asPath: sequence(8) } }, 1],
    [
      'MED before the identifier, in any order',
      { 1: { med: 2, asPath: sequence(7) }, 2: { asPath: sequence(8) }, 3: { med: 1, asPath: sequence(7) } },
      2,
    ],
    ['external before internal', { 1: { asPath: sequence(5) }, 5: {} }, 5],
    ['nearest next hop', { 1: {}, 2: { nextHop: '2001:db8::77' } }, 2],
    ['lowest originator', { 1: {}, 2: { originatorId: '9.0.0.1' } }, 2],
    ['shortest cluster list', { 1: { clusterList: ['1.1.1.1'] }, 2: { originatorId: '192.0.2.1' } }, 2],
    ['lowest address', { 1: {}, 2: { originatorId: '192.0.2.1' } }, 1],
  ])('has the %s', (_, offers, winner) => {
    for (const order of [Object.keys(offers), Object.keys(offers).reverse()]) {
      const { network, clients, settle, routesAt } = build(
        { 1: 1, 2: 1, 3: 1, 5: 5, 9: 1 },
        [1, 2, 3, 5].map((n) => [9, n, { export: { action: 'reject' } }]),
      );
      network.setCost('2001:db8::77', 5);
      for (const n of order) {
        clients[n].originate(route(PREFIX, offers[n]));
        settle();
      }
      expect(routesAt(9)).toHaveLength(order.length);
      expect(routesAt(9)[0]).toMatchObject({ state: 'best', neighbor: addressOf(winner) });
    }
  });

  test('moves when its next hop is lost, and comes back with it', () => {
    const { network, clients, routesAt } = build(
      { 1: 1, 2: 1, 3: 1, 9: 1 },
      [1, 2, 3].map((n) => [9, n, CLIENT]),
    );
    clients[1].originate(route(PREFIX, { nextHop: '2001:db8::77' }));
    clients[2].originate(route(PREFIX, { localPref: 50 }));
    const nextHopAt = (cost) => (network.setCost('2001:db8::77', cost), routesAt(3)[0].nextHop);
    expect([10, undefined, 10].map(nextHopAt)).toEqual(['2001:db8::77', addressOf(2), '2001:db8::77']);
  });
});

test('filters choose by prefix, length, community and route target, and set attributes', () => {
  const filters = {
    export: [
      { prefixes: '10.9.0.0/16', action: 'reject' },
      { communities: '1:1', prepend: 2, med: 5 },
      {
        prefixes: ['10.0.0.0/9', '2001:db8::/32'],
        'max-length': 24,
        'add-communities': ['1:2', 'no-export'],
      },
      { families: 'ipv4-vpn', 'route-targets': '1:100' },
    ],
  };
  const { clients, routesAt } = build({ 1: 1, 2: 2 }, [
    [
      1,
      2,
      { ...filters, 'bier-domain': true },
      { import: [{ communities: '1:2', 'local-pref': 300 }, {}], 'bier-domain': true },
    ],
  ]);
  for (const prefix of [
    '10.0.0.0/8',
    '10.9.1.0/24',
    '10.127.0.0/24',
    '10.127.0.0/25',
    '10.128.0.0/24',
    PREFIX,
  ]) {
    clients[1].originate(route(prefix));
  }
  clients[1].originate(route('11.0.0.0/8', { communities: [0x10001] }));
  for (const rd of ['1:100', '1:200']) {
    const nlri = { type: 'vpn', rd, label: 3, prefix: parsePrefix('12.0.0.0/8') };
    clients[1].originate({ family: 'ipv4-vpn', nlri, attributes: { routeTargets: [rd] } });
  }
  expect(routesAt(2)).toMatchObject([
    { route: '10.127.0.0/24', communities: ['1:2', 'no-export'], localPref: 300 },
    { route: '11.0.0.0/8', asPath: [1, 1, 1], med: 5, localPref: 100 },
    { route: '1:100 12.0.0.0/8', label: 3 },
  ]);
});

describe('a client', () => {
  test('watches what is there and what changes, under each RD', () => {
    const { clients, settle, routesAt } = build({ 1: 1, 2: 1 }, [[1, 2]]);
    const nlri = (rd, prefix, label = 16) => ({ type: 'vpn', rd, label, prefix: parsePrefix(prefix) });
    const originate = (...fields) =>
      clients[1].originate({ family: 'ipv6-vpn', nlri: nlri(...fields), attributes: {} });
    originate('1:1', '2001:db8::/32');
    settle();
    const told = [];
    clients[2].watch('ipv6-vpn', ({ nlri, paths }) =>
      told.push(`${nlriKey(nlri)} ${nlri.label} ${paths.length}`),
    );
    expect(told).toEqual([]);
    originate('1:1', PREFIX);
    originate('1:2', PREFIX);
    settle();
    expect(routesAt(2)).toHaveLength(3);
    originate('1:1', PREFIX);
    originate('1:2', PREFIX, 17);
    clients[1].withdraw('ipv6-vpn', nlri('1:1', '2001:db8::/32'));
    settle();
    expect(told).toEqual([
      '1:1 2001:db8::/32 16 1',
      `1:1 ${PREFIX} 16 1`,
      `1:2 ${PREFIX} 16 1`,
      `1:2 ${PREFIX} 17 1`,
      '1:1 2001:db8::/32 16 0',
    ]);
    expect(routesAt(2)).toHaveLength(2);
  });

  test('is not hidden by a bare network of the same prefix', () => {
    const { clients, routesAt } = build({ 1: 1, 2: 1 }, [[1, 2]], { 1: { networks: [PREFIX] } });
    clients[1].originate(route(PREFIX, { routeImport: { address: addressOf(1), number: 0 } }));
    expect(routesAt(2)).toMatchObject([{ routeImport: '[2001:db8::1]:0' }]);
  });
});

test('60,000 routes cross a reflector in packed messages, and a stalled peer gets only the outcome', () => {
  const { network, speakers, clients, settle } = build(
    { 1: 1, 2: 1, 3: 1, 9: 1 },
    [1, 2, 3].map((n) => [9, n, CLIENT]),
  );
  const messagesTo = { [addressOf(2)]: 0, [addressOf(3)]: 0 };
  network.onWrite = (_, to, bytes) => (messagesTo[to] += [...new MessageStream().push(bytes)].length);
  const stalled = [...network.pipes].find((pipe) => pipe.localAddresses[0] === addressOf(3));
  stalled.stalled = true;

  const prefixOf = (n) => ({ address: `${10 + (n >> 16)}.${(n >> 8) & 255}.${n & 255}.0`, length: 24 });
  for (let n = 0; n < 60_000; n++) clients[1].originate(unicastRoute(prefixOf(n), { med: n >> 12 }));
  settle();
  expect(speakers[2].neighbors()[0].accepted).toBe(60_000);
  expect(messagesTo[addressOf(2)]).toBeLessThan(180);
  expect(stalled.unreadBytes).toBeLessThan(100_000);

  for (let n = 0; n < 59_990; n++)
    clients[1].withdraw('ipv4-unicast', { type: 'prefix', prefix: prefixOf(n) });
  settle();
  stalled.stalled = false;
  settle();
  expect([2, 3].map((n) => speakers[n].routes().length)).toEqual([10, 10]);
  expect(messagesTo[addressOf(3)]).toBeLessThan(messagesTo[addressOf(2)] / 2);
});

test('after random churn and failures, every router has exactly the routes that are originated', () => {
  const random = seededRandom(5);
  const pick = (count) => 1 + Math.floor(random() * count);
  const links = [
    [1, 2],
    [2, 3],
    [3, 4],
    [4, 5],
    [5, 1],
    [2, 5],
    [6, 1],
    [6, 3],
  ];
  const { network, speakers, clients, routesAt } = build({ 1: 1, 2: 2, 3: 3, 4: 4, 5: 5, 6: 6 }, links);
  const live = new Set();
  for (let step = 0; step < 1500; step++) {
    const n = pick(6);
    const next = route(`10.${n}.${pick(10)}.0/24`, { med: pick(3) });
    if (random() < 0.05) network.setCost(addressOf(n), random() < 0.4 ? undefined : pick(20));
    if (live.delete(nlriKey(next.nlri))) clients[n].withdraw(next.family, next.nlri);
    else if (live.add(nlriKey(next.nlri))) clients[n].originate(next);
    network.clock.advance(random() < 0.02 ? 100_000 : pick(3));
  }
  for (let n = 1; n <= 6; n++) network.setCost(addressOf(n), 10);
  network.clock.advance(300_000);
  for (let n = 1; n <= 6; n++) {
    const best = routesAt(n).filter(({ state }) => state === 'best');
    expect(best.map((row) => row.route).sort()).toEqual([...live].sort());
    expect(speakers[n].neighbors().every(({ state }) => state === 'established')).toBe(true);
  }
  expect(speakers[1].neighbors()[0].timesEstablished).toBeGreaterThan(1);
});

test('a listing of routes is made row by row, while the tables change', () => {
  const { speakers, clients } = build({ 1: 65000 }, []);
  const [first, withdrawn, changed, late] = [1, 2, 3, 4].map((n) => route(`10.${n}.0.0/16`));
  clients[1].originateOnly([first, withdrawn, changed]);
  const rows = speakers[1].eachRoute();
  expect(rows.next().value.route).toBe('10.1.0.0/16');
  clients[1].originateOnly([first, { ...changed, attributes: { med: 7 } }, late]);
  expect([...rows]).toMatchObject([{ route: '10.3.0.0/16', med: 7 }]);
});
