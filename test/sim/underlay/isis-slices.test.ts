// In a large domain a route computation spans turns of the event loop. Here each of its steps takes a millisecond.
import { expect, test, vi } from 'vitest';
import { times } from '../../support/config.js';
import { IsisNetwork } from '../../support/sim/isis.js';

vi.mock('../../../src/util/slices.js', () => ({ startSlice: () => () => true }));

const SIZE = 18;
const spf = { 'initial-delay': '0ms', 'short-delay': '0ms', 'long-delay': '0ms' };

/** A ring with chords. */
function slowNetwork(seed) {
  const network = new IsisNetwork(seed);
  const after = network.clock.after.bind(network.clock);
  network.clock.after = (delayMs, callback) => after(Math.max(1, delayMs), callback);
  network.interfaceDefaults = { 'hello-padding': false };
  const routers = times(SIZE, (index) =>
    network.router({ isis: { spf, 'loop-free-alternates': index === 0 } }),
  );
  routers.forEach((router, index) => {
    network.link([router, routers[(index + 1) % SIZE]]);
    if (index % 3 === 0) network.link([router, routers[(index + 7) % SIZE]], { metric: 20 });
  });
  network.link([routers[0], routers[2]]);
  network.start(5000);
  return network;
}

function outcomeOf({ routing: { underlay, routes }, isis }) {
  expect(isis.summary().settled).toBe(true);
  const hopsOf = ({ nextHops }) => nextHops.map((hop) => hop.interface).sort();
  const unicast = Array.from(routes, ([prefix, route]) => `${prefix} ${route.metric} ${hopsOf(route)}`);
  return { underlay, unicast: unicast.sort(), alternates: isis.alternates() };
}

/** Leaves the first router in the middle of a computation. */
function startComputing(network) {
  const [router] = network.routers;
  const { routing } = router;
  router.isis.setExternal({ prefixes: [], ranges: new Map([[1, [[100, 101]]]]) });
  network.advance(3);
  expect(router.routing).toBe(routing);
  expect(router.isis.summary().settled).toBe(false);
  return router;
}

test.each([1, 2])('seed %i: changes during SPF end in the routes that a fresh start gives', (seed) => {
  const network = slowNetwork(seed);
  const pick = (items) => items[Math.floor(network.random() * items.length)];
  const [router, ...others] = network.routers;
  for (let change = 0; change < 40; change++) {
    const port = pick(pick(others).ports);
    port.set({ up: !port.state.up || network.random() < 0.6 });
    const other = pick(others);
    other.reconfigure({ isis: { ...other.options.isis, overload: network.random() < 0.1 } });
    network.advance(10 * network.random());
    if (network.random() < 0.3) router.isis.domain();
  }
  network.advance(40_000);
  const outcome = outcomeOf(router);
  router.crash();
  router.start();
  network.advance(40_000);
  expect(outcome).toEqual(outcomeOf(router));
});

test('a router that joins after another has aged out gets none of its links', () => {
  const network = slowNetwork(1);
  const [router, , , , leaving] = network.routers;
  const joining = network.router();
  const link = network.link([network.routers[9], joining]);
  leaving.reconfigure({ isis: { 'lsp-lifetime': '60s' } });
  network.advance(25_000);
  leaving.crash();
  network.advance(70_000);
  link.ports[0].router.reconfigure();
  joining.start();
  network.advance(5000);
  const { parents } = router.isis.domain().find(({ name }) => name === `r${joining.number}`);
  expect(parents).toEqual(['0000.0000.0010.00']);
  expect(router.bierRoutes()[joining.number]).toEqual(router.bierRoutes()[10]);
  expect(router.bierRoutes()[leaving.number]).toBeUndefined();
});

test('an address or a name that changes is noticed, though the same routers are reached', () => {
  const network = slowNetwork(1);
  const [router, , , , other] = network.routers;
  other.reconfigure({ subDomain: { address: '2001:db8:b::55' } });
  network.advance(2000);
  expect(router.routing.underlay.bierAddresses).toContain('2001:db8:b::55');
  for (const hostname of ['twin', 'renamed']) {
    other.reconfigure({ prefix: '2001:db8::1', isis: { hostname } });
    network.advance(2000);
    const warning = { message: 'duplicate BFR-prefix', prefix: '2001:db8::1', routers: ['r1', hostname] };
    expect(router.warnings).toContainEqual(warning);
  }
});

test('a computation that began before a link failed does not undo the repair', () => {
  const network = slowNetwork(1);
  const router = startComputing(network);
  const [port] = router.ports;
  const usesPort = () => router.routing.routes.get('2001:db8::2/128').nextHops[0].interface === port.name;
  expect(usesPort()).toBe(true);
  port.set({ up: false });
  for (let ms = 0; ms < 200; ms++) {
    network.advance(1);
    expect(usesPort()).toBe(false);
  }
});

test('a computation that began before a reload gives no routes', () => {
  const network = slowNetwork(1);
  const router = startComputing(network);
  const { routing } = router;
  router.reconfigure({ subDomain: { bsl: 64 } });
  for (let ms = 0; ms < 200 && router.routing === routing; ms++) network.advance(1);
  expect(router.routing.underlay.tables.map(({ bsl }) => bsl)).toEqual([64]);
});

test('a router that stops during a computation gives no routes', () => {
  const network = slowNetwork(1);
  const router = startComputing(network);
  router.crash();
  network.advance(200);
  expect(router.routing).toBeUndefined();
});

test('adjacencies that fail one after another do not hold back all routes', () => {
  const network = slowNetwork(1);
  const [router, , , , other] = network.routers;
  const spokes = times(30, () => network.router());
  const ports = spokes.map((spoke) => network.link([router, spoke]).ports[0]);
  router.reconfigure();
  for (const spoke of spokes) spoke.start();
  network.advance(5000);
  expect(router.bierRoutes()[spokes[0].number]).toBeDefined();
  other.reconfigure({ subDomain: { address: '2001:db8:b::55' } });
  for (const port of ports) {
    port.set({ up: false });
    network.advance(10);
  }
  expect(router.routing.underlay.bierAddresses).toContain('2001:db8:b::55');
});
