import { describe, expect, test } from 'vitest';
import { times } from '../../support/config.js';
import { chain, IsisNetwork, netOf, pduOf, systemId } from '../../support/sim/isis.js';

const key = (algorithm, secret = 'secret', id = 1) => ({ algorithm, key: secret, 'key-id': id });
const withKeys = (...authentication) => ({ isis: { authentication } });
const states = (router) => router.isis.neighbors().map(({ state }) => state);

describe.each(['point-to-point', 'broadcast'])('on a %s link', (kind) => {
  const pair = (a = {}, b = {}, link = {}) => chain([a, b], { network: kind, ...link });

  test('a row of routers has its routes within a second, long before the second hello', () => {
    const { network, routers } = chain(
      times(5, () => ({})),
      { network: kind },
    );
    network.start(1000);
    expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2], 4: [2], 5: [2] });
  });

  test.each([
    ['area mismatch: it is in 49.0002, this router in 49.0001', { level: 1 }, { level: 1, net: netOf(2, 2) }],
    ['level mismatch: it runs level 1, this interface 2', {}, { level: 1 }],
    ['duplicate system id: it has the same as this router', {}, { net: netOf(1, 1) }],
    ['authentication mismatch: its hellos have no authentication', withKeys(key('hmac-md5')).isis, {}],
    [
      'authentication mismatch: it signs its hellos, and this interface has no key',
      {},
      withKeys(key('hmac-md5')).isis,
    ],
    [
      'authentication mismatch: its hellos have another key',
      withKeys(key('hmac-sha-256')).isis,
      withKeys(key('hmac-sha-256', 'other')).isis,
    ],
    [
      'authentication mismatch: its hellos have another algorithm or key id',
      withKeys(key('hmac-sha-1')).isis,
      withKeys(key('hmac-sha-1', 'secret', 2)).isis,
    ],
    [
      'authentication mismatch: its level 2 CSNPs have no authentication',
      { 'domain-authentication': key('hmac-md5') },
      {},
    ],
    ['topology mismatch: only it uses multi-topology', {}, { 'multi-topology': true }],
    ['topology mismatch: only this router uses multi-topology', { 'multi-topology': true }, {}],
  ])('a neighbour gives no routes, because of: %s', (reason, ours, theirs) => {
    const { network, routers } = pair({ isis: ours }, { isis: theirs });
    network.start(20_000);
    const [row, ...others] = routers[0].isis.neighbors();
    // Whichever kind of PDU was refused last is named.
    expect([row.reason.replace(/LSPs|PSNPs/, 'CSNPs'), others]).toEqual([reason, []]);
    expect(routers[0].bierRoutes()).toEqual({});
  });

  test('an MTU mismatch is named, and mending it brings the adjacency up', () => {
    const { network, routers, links } = pair();
    links[0].ports[0].set({ mtu: 1800 });
    network.start(20_000);
    expect(routers.map(({ isis }) => isis.neighbors()[0].reason)).toEqual([
      "MTU mismatch: its hellos are padded to 1500, this interface's to 1800",
      'no hello heard; check that the neighbour runs IS-IS, and that its MTU is 1500',
    ]);
    links[0].ports[1].set({ mtu: 1800 });
    network.advance(1000);
    expect(routers[0].bierRoutes()).toEqual({ 2: [2] });
  });

  test.each([1280, 1500, 1501, 1520, 1535, 1536, 9000])('hellos fill an MTU of %i', (mtu) => {
    const { network, routers, links } = pair({}, {}, { mtu });
    network.start();
    const hellos = links[0].sent
      .map(({ frame }) => frame)
      .filter((frame) => pduOf(frame).kind.endsWith('hello'));
    expect(new Set(hellos.map((frame) => `${frame.length} ${frame.readUInt16BE(12)}`))).toEqual(
      new Set([`${mtu + 14} ${mtu > 1500 ? 0x8870 : mtu}`]),
    );
    expect(routers[0].bierRoutes()).toEqual({ 2: [2] });
  });

  test('a silent neighbour goes after its hold time, and one that stops at once', () => {
    const { network, routers, links } = pair();
    network.start();
    links[0].loss = 1;
    network.advance(26_000);
    expect(routers[0].bierRoutes()).toEqual({ 2: [2] });
    network.advance(4100);
    expect(routers[0].routing.underlay).toMatchObject({
      tables: [{ routes: [] }],
      bierAddresses: [],
      bfrPrefixes: [],
    });

    links[0].loss = 0;
    network.advance(10_000);
    expect(routers[0].bierRoutes()).toEqual({ 2: [2] });
    routers[1].isis.stop();
    network.advance(10);
    expect([routers[0].bierRoutes(), routers[0].routing.routes.size]).toEqual([{}, 0]);
  });

  test('keys and metrics change without the adjacency going down', () => {
    const [old, fresh] = [key('hmac-md5'), key('hmac-sha-512', 'fresh', 7)];
    const { network, routers, links } = pair(withKeys(old), withKeys(old));
    network.start();
    links[0].metric = 33;
    for (const keys of [[old, fresh], [fresh, old], [fresh]]) {
      for (const router of routers) {
        router.reconfigure(withKeys(...keys));
        network.advance(15_000);
      }
    }
    expect(routers[0].isis.neighbors()).toMatchObject([{ state: 'up', upSeconds: 91 }]);
    expect(routers.map(({ isis }) => isis.counters['isis-authentication-failed'])).toEqual([0, 0]);
    expect(routers[0].routing.routes.get('2001:db8::2/128').metric).toBe(33);
  });
});

test('the two kinds of network do not mix', () => {
  const { network, routers } = chain([{}, {}], { ports: [{ network: 'broadcast' }] });
  network.start();
  expect(routers[0].isis.neighbors()).toMatchObject([
    { state: 'down', reason: 'network mismatch: it is point-to-point, this interface broadcast' },
  ]);
});

test('a link that works one way only never comes up', () => {
  const { network, routers, links } = chain([{}, {}]);
  links[0].ports[0].send = () => undefined;
  network.start(30_000);
  expect(routers.map(states)).toEqual([['initializing'], ['down']]);
});

test('a neighbour that restarts with another circuit id is up again before any hold time passes', () => {
  const { network, routers, links } = chain([{}, {}]);
  network.start();
  routers[1].crash();
  links[0].ports[1].name = 'renamed';
  routers[1].start();
  network.advance(1000);
  expect(routers.map((router) => router.bierRoutes())).toEqual([{ 2: [2] }, { 1: [1] }]);
});

test('the DIS is elected by priority and then MAC, and the pseudonode follows', () => {
  const network = new IsisNetwork();
  const routers = times(4, () => network.router());
  const lan = network.link(routers);
  const pseudonodes = () => routers[0].lsps().flatMap((lsp) => /^2 (\S+)\.01-00/.exec(lsp)?.[1] ?? []);
  network.start();
  expect(pseudonodes()).toEqual([systemId(4)]);

  lan.ports[1].settings = { priority: 100 };
  routers[1].reconfigure();
  network.advance(2000);
  expect(pseudonodes()).toEqual([systemId(2)]);
  expect(routers[0].isis.neighbors().filter(({ dis }) => dis)).toMatchObject([{ hostname: 'r2' }]);

  routers[1].crash();
  network.advance(33_000);
  expect(routers[0].bierRoutes()).toEqual({ 3: [3], 4: [4] });
});
