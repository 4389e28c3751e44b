// The link-state route computation under a made-up IGP, which supplies nothing but graphs and adjacencies.
import { describe, expect, test } from 'vitest';
import { parsePrefix } from '../../../src/net/address.js';
import { Directory } from '../../../src/oam/directory.js';
import { PLAIN_BIER_INFO } from '../../../src/underlay/link-state/bier-info.js';
import { domainOf } from '../../../src/underlay/link-state/domain.js';
import { Graph } from '../../../src/underlay/link-state/graph.js';
import { RouteComputation } from '../../../src/underlay/link-state/route-computation.js';
import { unicastRouting } from '../../../src/underlay/link-state/routes.js';
import { hopKey } from '../../../src/underlay/link-state/spf.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const [INTRA_AREA, INTER_AREA] = [1, 2];
const SPF_DELAY = 50;
const SETTINGS = {
  hostname: 'r1',
  prefix: '192.0.2.1',
  subDomains: [
    { id: 0, bfrId: 1, encapsulation: 'mpls', phpRequest: false, lengths: [{ bsl: 64, maxSi: 0 }] },
  ],
  overload: false,
  spf: {
    initialDelay: SPF_DELAY,
    shortDelay: SPF_DELAY,
    longDelay: SPF_DELAY,
    timeToLearn: 500,
    holdDown: 1000,
  },
  loopFreeAlternates: true,
  maxLinkMetric: 0xffff,
  maxPathMetric: 0xffffff,
};

const advertise = (key, metric = 0, preference = INTRA_AREA) => {
  return { key, prefix: parsePrefix(key), metric, preference };
};

function bfr(number, changes = {}, carrier = advertise(`192.0.2.${number}/32`)) {
  const mpls = [{ bsl: 64, maxSi: 0, first: 1000 * number }];
  const info = { ...PLAIN_BIER_INFO, subDomain: 0, bfrId: number, mpls, ...changes };
  return { ...carrier, info, isOwn: carrier.preference === INTRA_AREA };
}

/** Router N is `rN`, with the BFR-id N and the BFR-prefix 192.0.2.N. */
function router(number, links, { prefixes = [], bier = [bfr(number)], overload = false } = {}) {
  const id = `r${number}`;
  const metrics = new Map(Object.entries(links));
  const all = [advertise(`192.0.2.${number}/32`), ...prefixes];
  return { id, name: id, hostname: id, isLan: false, overload, metrics, prefixes: all, bier };
}

function lan(designatedRouter, members, prefixes = []) {
  const [id, metrics] = [`${designatedRouter}-lan`, new Map(members.map((member) => [member, 0]))];
  return { id, name: id, isLan: true, overload: false, metrics, prefixes, bier: [] };
}

function port(linkedTo, metric, neighbors = [linkedTo]) {
  const adjacencies = neighbors.map((id) => ({ id, address: `198.51.100.${id.slice(1)}` }));
  return { name: `to-${linkedTo}`, metric, linkedTo, neighbors: adjacencies };
}

/** The IGP of r1. Each area is `{ ports, nodes }`. */
function igp(...descriptions) {
  const clock = new VirtualClock();
  const areas = descriptions.map(({ ports, nodes }, id) => {
    const lsdb = new Map(nodes.map((node) => [node.id, node]));
    const graph = new Graph((node) => lsdb.get(node));
    for (const node of lsdb.keys()) graph.invalidate(node);
    const area = { id, graph, lsdb, ports, interfaces: () => area.ports };
    return area;
  });
  const hopsOf = ({ name, neighbors }) =>
    neighbors.map(({ address }) => hopKey({ interface: name, address }));
  const [given, warnings] = [[], []];
  const computation = new RouteComputation(
    clock,
    { debug: () => undefined },
    {
      settings: () => SETTINGS,
      root: () => 'r1',
      areas: () => areas,
      liveHops: () =>
        new Map(areas.flatMap(({ ports }) => ports.flatMap(hopsOf)).map((key) => [key, '02:00:00:00:00:01'])),
      external: () => ({ prefixes: [], ranges: new Map() }),
      progress: () => 'synchronized',
      *unicastRoutes(trees) {
        const toRoute = ({ prefix }, metric, nextHops) => ({ prefix, metric, external: false, nextHops });
        const own = new Set(['192.0.2.1/32']);
        const unicast = yield* unicastRouting([...trees.values()].flat(), SETTINGS, own, toRoute);
        return { ...unicast, interArea: () => [].values() };
      },
      computed: (result) => given.push(result),
      repaired: (routing) => given.push(routing),
      warn: (warning) => warnings.push(warning),
    },
  );
  computation.schedule();
  clock.advance(2000);

  const naming = { routerOf: (id) => id.replace('-lan', ''), formatId: (id) => id, lanName: (id) => id };
  const domain = () => domainOf({ root: 'r1', settings: SETTINGS, bfrIds: new Map([[0, 1]]), areas, naming });
  const names = (hops) => hops.map((hop) => hop.interface).join();
  return {
    clock,
    areas,
    computation,
    given,
    warnings,
    domain,
    directory: () => new Directory(domain(), 0),
    routes: () =>
      Object.fromEntries(
        Array.from(given.at(-1).routes, ([key, { metric, nextHops }]) => [
          key,
          `${metric} ${names(nextHops)}`,
        ]),
      ),
    birt: () =>
      Object.fromEntries(
        given.at(-1).underlay.tables[0].routes.map(({ bfrId, neighbors }) => {
          return [bfrId, neighbors.map(({ name, firstBiftId }) => `${name} ${firstBiftId}`).join()];
        }),
      ),
  };
}

//   r1 ──10── r2 ──10── r4
//    └───10── r3 ──15───┘
const square = (metricBack = 10) => ({
  ports: [port('r2', 10), port('r3', 10)],
  nodes: [
    router(2, { r1: 10, r4: 10 }),
    router(3, { r1: metricBack, r4: 15 }),
    router(4, { r2: 10, r3: 15 }),
  ],
});

test('a graph gives unicast routes and a BIRT', () => {
  const { routes, birt, computation } = igp(square());
  expect(routes()).toEqual({
    '192.0.2.2/32': '10 to-r2',
    '192.0.2.3/32': '10 to-r3',
    '192.0.2.4/32': '20 to-r2',
  });
  expect(birt()).toEqual({ 2: 'r2 2000', 3: 'r3 3000', 4: 'r2 2000' });
  expect(computation.isSettled).toBe(true);
});

test("an LFA is loop-free, and avoids a link with the IGP's highest metric", () => {
  const lfasOf = (area) =>
    igp(area)
      .computation.alternates()
      .map(({ bfrId, protection, nextHop }) => [bfrId, protection, nextHop?.interface]);
  expect(lfasOf(square())).toEqual([
    [2, 'none', undefined],
    [3, 'none', undefined],
    [4, 'node', 'to-r3'],
  ]);
  expect(lfasOf(square(SETTINGS.maxLinkMetric))[2]).toEqual([4, 'none', undefined]);
});

test('a lost adjacency is repaired at once, and SPF follows after the back-off', () => {
  const { areas, computation, clock, routes, birt, given } = igp(square());
  areas[0].ports = [port('r3', 10)];
  computation.schedule();
  computation.repair();
  expect([routes()['192.0.2.4/32'], birt()[4]]).toEqual(['20 to-r3', 'r3 3000']);
  clock.advance(SPF_DELAY - 1);
  expect(given).toHaveLength(2);
  clock.advance(1);
  expect(routes()).toEqual({
    '192.0.2.2/32': '35 to-r3',
    '192.0.2.3/32': '10 to-r3',
    '192.0.2.4/32': '25 to-r3',
  });
});

test("the IGP's preference wins over the metric, across areas", () => {
  const summaries = [3, 9].map((number) => advertise(`192.0.2.${number}/32`, 1, INTER_AREA));
  const bier = [bfr(2), bfr(3, {}, summaries[0]), bfr(9, { phpRequest: true }, summaries[1])];
  const { routes, birt, directory } = igp(
    { ports: [port('r2', 1)], nodes: [router(2, { r1: 1 }, { prefixes: summaries, bier })] },
    { ports: [port('r3', 100)], nodes: [router(3, { r1: 100 })] },
  );
  expect(routes()).toMatchObject({ '192.0.2.3/32': '100 to-r3', '192.0.2.9/32': '2 to-r2' });
  expect(birt()).toEqual({ 2: 'r2 2000', 3: 'r3 3000', 9: 'r2 2000' });
  expect([1, 3, 9].map((bfrId) => directory().bfer(bfrId))).toEqual([
    { address: '192.0.2.1', name: 'r1', php: false },
    { address: '192.0.2.3', name: 'r3', php: false },
    { address: '192.0.2.9', name: undefined, php: true },
  ]);
});

test('LANs are crossed, and may have prefixes of their own', () => {
  const { routes, birt } = igp({
    ports: [port('r2-lan', 10, ['r2', 'r3'])],
    nodes: [
      lan('r2', ['r1', 'r2', 'r3']),
      router(2, { 'r2-lan': 10 }),
      router(3, { 'r2-lan': 10, 'r4-lan': 5 }),
      lan('r4', ['r3', 'r4'], [advertise('203.0.113.0/24')]),
      router(4, { 'r4-lan': 5 }),
    ],
  });
  expect(routes()).toMatchObject({ '203.0.113.0/24': '15 to-r2-lan', '192.0.2.4/32': '15 to-r2-lan' });
  expect(birt()).toEqual({ 2: 'r2 2000', 3: 'r3 3000', 4: 'r3 3000' });
});

test('a duplicate BFR-id gets no route, and one warning however often SPF runs', () => {
  const { areas, computation, clock, birt, warnings } = igp(square());
  areas[0].lsdb.set('r4', router(4, { r2: 10, r3: 15 }, { bier: [bfr(4, { bfrId: 3 })] }));
  for (let run = 0; run < 2; run++) {
    areas[0].graph.invalidate('r4');
    computation.schedule();
    clock.advance(2000);
  }
  expect(birt()).toEqual({ 2: 'r2 2000' });
  const fields = { subDomain: 0, bfrId: 3, routers: ['r3', 'r4'] };
  expect(warnings).toEqual([{ message: 'duplicate BFR-id', fields }]);
});

describe('the topology', () => {
  const chain = (...nodes) => ({ ports: [port('r2', 10)], nodes });
  const named = (number) => ({ address: `192.0.2.${number}`, name: `r${number}` });

  test('keeps the routers that are cut off, and names the link that they lost', () => {
    const { domain, directory } = igp(
      chain(router(2, { r1: 10 }), router(3, { r2: 10, r4: 10 }), router(4, { r3: 10 })),
    );
    expect(domain().map(({ id, metric }) => `${id} ${metric}`)).toEqual([
      'r1 0',
      'r2 10',
      'r3 Infinity',
      'r4 Infinity',
    ]);
    const lost = [{ from: named(2), to: named(3) }];
    expect([2, 3, 4].map((bfrId) => directory().lostLinks(bfrId))).toEqual([[], lost, lost]);
    expect(directory().bfer(4)).toEqual({ ...named(4), php: false });
  });

  test('names a LAN that has left the LSDB after its designated router', () => {
    const { directory } = igp(chain(router(2, { r1: 10 }), router(3, { 'r2-lan': 10 })));
    expect(directory().lostLinks(3)).toEqual([{ from: named(2), to: named(3) }]);
  });

  test('blames no link for a router behind an overloaded one', () => {
    const overloaded = router(2, { r1: 10, r3: 10 }, { overload: true });
    const { directory, birt } = igp(chain(overloaded, router(3, { r2: 10, r7: 10 })));
    expect([birt()[3], directory().lostLinks(3)]).toEqual([undefined, []]);
  });
});
