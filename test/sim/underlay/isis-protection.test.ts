// Fast reroute, with SPF held back so that only the repair can have moved a route.
import { expect, test } from 'vitest';
import { times } from '../../support/config.js';
import { bierAddress, chain, IsisNetwork } from '../../support/sim/isis.js';

const HELD = { spf: { 'initial-delay': '60s', 'short-delay': '60s', 'long-delay': '60s' } };
const PLAIN = { subDomains: [] };
const PHP = { subDomain: { 'php-request': true } };

function holdSpf(network) {
  network.advance(5000);
  for (const router of network.routers) router.reconfigure({ isis: { ...router.options.isis, ...HELD } });
}

/** Each link is `[a, b, metric, metric back]`, by router numbers. `options` are by router number too. */
function build(links, options = {}) {
  const network = new IsisNetwork();
  const routers = times(Math.max(...links.flatMap(([a, b]) => [a, b])), (at) =>
    network.router({ ...options[at + 1] }),
  );
  for (const [a, b, metric = 10, back = metric] of links) {
    network.link([routers[a - 1], routers[b - 1]], { metric, ports: [{}, { metric: back }] });
  }
  network.start();
  holdSpf(network);
  return { network, first: routers[0], cut: (index = 0) => routers[0].ports[index].set({ up: false }) };
}

const routeTo = (router, bfrId) =>
  router.routing.underlay.tables[0].routes.find((each) => each.bfrId === bfrId);
const waysTo = (router, bfrId) =>
  routeTo(router, bfrId).neighbors.map(({ address, via }) => [
    address,
    ...(via ?? []).map((hop) => hop.address),
  ]);
const protectionOf = (router, bfrId) =>
  router.isis.alternates().find((row) => row.bfrId === bfrId).protection;
const square = (metric) => [
  [1, 2],
  [1, 3],
  [2, 4],
  [3, 4, metric],
];

test.for([
  [10, 'ecmp'],
  [29, 'node'],
])('with metric %i on the other way, a route has %s protection and moves at once', ([metric, protection]) => {
  const { first, cut } = build(square(metric));
  expect(protectionOf(first, 4)).toBe(protection);
  cut();
  expect(waysTo(first, 4)).toEqual([[bierAddress(3), 'fe80::3']]);
  expect(first.routing.routes.get('2001:db8::4/128').nextHops).toEqual([
    { interface: 'link2', address: 'fe80::3' },
  ]);
});

test.for([
  ['may send the packet back', square(30), {}],
  ['is overloaded', square(20), { 3: { isis: { overload: true } } }],
  ['is behind a costed-out link', square(20).with(1, [1, 3, 0xfffffe, 10]), {}],
  ['has costed out its link', square(20).with(1, [1, 3, 10, 0xfffffe]), {}],
  ['is not to be used', square(20), { 1: { isis: { 'loop-free-alternates': false } } }],
])('a neighbour that %s is no LFA', ([, links, options]) => {
  const { first, cut } = build(links, options);
  expect(protectionOf(first, 4)).toBe('none');
  cut();
  expect(first.bierRoutes()[4]).toEqual([2]);
});

test.for([
  ['a non-BIER router', PLAIN],
  ['a PHP requester', PHP],
])('an LFA that is %s is passed, to the first BIER router behind it', ([, options]) => {
  const { first, cut } = build(
    [
      [1, 2],
      [1, 3],
      [2, 4],
      [3, 5],
      [5, 4],
    ],
    { 3: options },
  );
  cut();
  expect(waysTo(first, 4)).toEqual([[bierAddress(5), 'fe80::3']]);
});

test('over MPLS, an LFA is used with its own label, and only if it runs BIER', () => {
  const mpls = (number) => ({
    subDomain: { encapsulation: 'mpls', address: undefined, 'first-label': 1000 * number },
  });
  const options = Object.fromEntries([1, 2, 3, 4].map((number) => [number, mpls(number)]));
  const { first, cut } = build(square(20), options);
  cut();
  expect(routeTo(first, 4).neighbors).toMatchObject([{ firstBiftId: 3000, via: [{ interface: 'link2' }] }]);
  expect(protectionOf(build(square(20), { ...options, 3: PLAIN }).first, 4)).toBe('none');
});

test('a PHP requester behind a non-BIER LFA still gets its packets popped', () => {
  const { first, cut } = build(square(20), { 3: PLAIN, 4: PHP });
  cut();
  expect(routeTo(first, 4).neighbors).toMatchObject([{ address: bierAddress(4), php: true }]);
});

test('an LFA that avoids the next router beats a shorter one, which serves if it is alone', () => {
  const triangle = [
    [1, 2],
    [1, 3],
    [3, 2],
    [2, 4],
  ];
  const both = build([...triangle, [1, 5, 50], [5, 4, 50]]);
  both.cut();
  expect(both.first.bierRoutes()[4]).toEqual([5]);
  const alone = build(triangle);
  expect(protectionOf(alone.first, 4)).toBe('link');
  alone.cut();
  expect(alone.first.bierRoutes()[4]).toEqual([3]);
});

test('a second failure moves on from the remaining path to the LFA', () => {
  const { first, cut } = build([
    [1, 2],
    [1, 2],
    [1, 2, 30],
  ]);
  const ports = () => routeTo(first, 2).neighbors.flatMap(({ via }) => via.map((hop) => hop.interface));
  cut(0);
  expect(ports()).toEqual(['link2']);
  cut(1);
  expect(ports()).toEqual(['link3']);
});

test('SPF replaces the repair', () => {
  const { network, first, cut } = build(square(20));
  cut();
  network.advance(130_000);
  expect(waysTo(first, 4)).toEqual([[bierAddress(3)]]);
  expect(first.bierRoutes()[2]).toEqual([3]);
});

/** Follows every choice of neighbour and next hop, and gives how the packets end. */
function fates(routers, at, target, bfrId, path = []) {
  const step = `${at.number}>${target?.number}`;
  if (path.includes(step)) return ['loop'];
  const byNumber = (address) => routers[Number(address.split(':').at(-1)) - 1];
  const hopsTo = (router) => at.routing.routes.get(`${bierAddress(router.number)}/128`).nextHops;
  const send = (hops, to) =>
    hops.flatMap((hop) => {
      if (!at.ports.find(({ name }) => name === hop.interface).state.up) return ['dropped'];
      return fates(routers, byNumber(hop.address), to, bfrId, [...path, step]);
    });
  if (target && target !== at) return send(hopsTo(target), target);
  if (at.number === bfrId) return ['delivered'];
  if (target && at.options.subDomain?.['php-request']) return ['popped too early'];
  return routeTo(at, bfrId).neighbors.flatMap(({ address, via }) =>
    send(via ?? hopsTo(byNumber(address)), byNumber(address)),
  );
}

test('in random networks no repair loops, and each protected route delivers', () => {
  let repairs = 0;
  for (let seed = 1; seed <= 14; seed++) {
    const network = new IsisNetwork(seed);
    network.interfaceDefaults = { 'hello-padding': false };
    const pick = (items) => items[Math.floor(network.random() * items.length)];
    const routers = times(9, (index) => network.router(index > 0 ? { ...pick([{}, {}, PLAIN, PHP]) } : {}));
    const join = (a, b) => {
      const ports = times(2, () => ({ metric: pick([10, 10, 20, 30]) }));
      if (a !== b) network.link([a, b], { ports });
    };
    routers.slice(1).forEach((router, index) => join(router, pick(routers.slice(0, index + 1))));
    for (const router of [routers[0], ...routers]) join(router, pick(routers));
    network.start();
    holdSpf(network);

    const rows = routers[0].isis.alternates();
    for (const port of pick(routers[0].ports).link.ports) port.set({ up: false });
    for (const { bfrId, protection } of rows) {
      const ends = new Set(fates(routers, routers[0], undefined, bfrId));
      if (protection === 'none') ends.delete('dropped');
      expect(
        [...ends].filter((end) => end !== 'delivered'),
        `seed ${seed}, BFR-id ${bfrId}`,
      ).toEqual([]);
      if (routeTo(routers[0], bfrId).neighbors.some(({ via }) => via)) repairs++;
    }
  }
  expect(repairs).toBeGreaterThan(12);
});

test.for(['point-to-point', 'broadcast'])('on a %s link, an adjacency follows BFD', (kind) => {
  const { network, routers } = chain([{ isis: { bfd: true } }, { isis: { bfd: true } }], { network: kind });
  let isUsable = false;
  const [listeners, watched] = [[], []];
  routers.forEach((router, index) => {
    router.monitorPeers = (_, listener) => {
      listeners[index] = listener;
      return { watch: (peers) => (watched[index] = peers.map(({ peer }) => peer)), isUsable: () => isUsable };
    };
  });
  const states = () => routers.map(({ isis }) => isis.neighbors()[0].state);
  network.start(10_000);
  expect(watched).toEqual([['fe80::2'], ['fe80::1']]);
  expect(routers[0].isis.neighbors()).toMatchObject([
    { state: 'initializing', reason: expect.stringContaining('BFD') },
  ]);

  isUsable = true;
  for (const listener of listeners) listener.usable();
  network.advance(50);
  expect(states()).toEqual(['up', 'up']);

  isUsable = false;
  listeners[0].failed('fe80::2');
  expect(states()[0]).toBe('down');
  network.advance(10_000);
  expect(states()).toEqual(['initializing', 'initializing']);

  routers[1].reconfigure({ isis: {} });
  network.advance(5000);
  expect([states(), watched[1]]).toEqual([['up', 'up'], []]);
});

test.for(['point-to-point', 'broadcast'])(
  'on a %s link, hellos deny the neighbour until BFD is up',
  (kind) => {
    const { network, routers } = chain([{ isis: { bfd: true } }, { isis: { bfd: true } }], { network: kind });
    // The second router announces BFD, but does not wait for it.
    let [listener, isUsable] = [undefined, false];
    routers[0].monitorPeers = (_, given) => {
      listener = given;
      return { watch: () => undefined, isUsable: () => isUsable };
    };
    const states = () => routers.map(({ isis }) => isis.neighbors()[0].state);
    network.start(10_000);
    expect(states()).toEqual(['initializing', 'initializing']);
    isUsable = true;
    listener.usable();
    network.advance(50);
    expect(states()).toEqual(['up', 'up']);
  },
);
