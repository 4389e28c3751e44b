import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { checkpointSchema } from '../../../src/daemon/listed/checkpoint.js';
import { buildTopology } from '../../../src/daemon/show/topology.js';
import { decodeMessage } from '../../../src/underlay/listed/messages.js';
import { times } from '../../support/config.js';
import { seededRandom } from '../../support/random.js';
import { ListedNetwork, prefixOf } from '../../support/sim/listed.js';

const HOLD_MS = 5000;
const MPLS = 'encapsulation: mpls';
const UDP = `${MPLS}, tunnel: udp`;
const chain = (...numbers) => numbers.slice(1).map((number, index) => [numbers[index], number]);
const line = (keys?) => new ListedNetwork(chain(1, 2, 3), [1, 2, 3], keys);

describe.each(['', UDP])('in random networks, with "%s"', (keys) => {
  test.each(times(8, (index) => index + 1))('each bit takes its unicast path (seed %i)', (seed) => {
    const random = seededRandom(seed);
    const below = (limit) => Math.floor(random() * limit);
    const all = times(14, (index) => index + 1);
    const tree = all.slice(1).map((number) => [1 + below(number - 1), number]);
    const more = times(8, () => [1 + below(7), 8 + below(7)]);
    const links = [...new Map([...tree, ...more].map((link) => [link.join(), link])).values()];
    const listed = all.filter(() => random() < 0.8);
    const network = new ListedNetwork(links, listed, keys).startAll(listed.filter(() => random() < 0.7));

    /** The routers that run on each shortest path, up to the first that does not. */
    const expected = (from, to) => {
      if (from === to) return [[to]];
      const tails = network.hopsBetween(from, to).flatMap(({ address }) => {
        const next = Number(address.slice('fe80::'.length));
        return network.running.has(next) ? expected(next, to) : [[to]];
      });
      return tails.map((tail) => [from, ...tail]);
    };
    const check = () => {
      const distinct = (paths) => [...new Set(paths.map(String))].sort();
      for (const from of network.running.keys())
        for (const to of network.running.keys())
          expect(distinct(network.pathsOf(from, to))).toEqual(distinct(expected(from, to)));
    };
    check();
    network.setLinks(tree);
    network.clock.advance(1000);
    check();
    network.kill([...network.running.keys()][0]);
    network.clock.advance(HOLD_MS + 1500);
    check();
  });
});

describe('a router that dies', () => {
  test('loses its bit and is bypassed after the hold time, and not before', () => {
    const network = line().startAll();
    network.kill(2);
    network.clock.advance(HOLD_MS - 1100);
    expect(network.birt(1)).toEqual({ 2: [2], 3: [2] });
    network.clock.advance(2200);
    expect(network.birt(1)).toEqual({ 3: [3] });
    expect(network.row(1, 2)).toMatchObject({ state: 'lost', problem: 'its hellos have stopped' });
    network.start(2);
    network.clock.advance(1100);
    expect(network.birt(1)).toEqual({ 2: [2], 3: [2] });
  });

  test('loses it at once after a goodbye, also at routers that are not its neighbours', () => {
    const network = line().startAll();
    network.stop(3);
    network.clock.advance(5);
    expect(network.birt(1)).toEqual({ 2: [2] });
  });

  test('keeps its bit and its transit during an announced restart, and comes back with the same routes', () => {
    const network = line().startAll();
    const { listed, routes } = network.running.get(2);
    const checkpoint = checkpointSchema.parse(JSON.parse(JSON.stringify(listed.checkpoint())));
    listed.announceRestart(60_000);
    network.running.delete(2);
    network.clock.advance(50_000);
    expect(network.birt(1)).toEqual({ 2: [2], 3: [2] });
    expect(network.start(2, { checkpoint }).routes).toEqual(routes);
    network.clock.advance(100);
    network.kill(2);
    network.clock.advance(HOLD_MS + 1500);
    expect(network.birt(1)).toEqual({ 3: [3] });
  });

  test.each([
    { keys: UDP, meanwhile: { 2: [2], 3: [3] }, after: { 3: [3] } },
    { keys: MPLS, meanwhile: { 2: [2], 3: [2] }, after: {} },
  ])('gets 25 s to start again after a crash, with $keys', ({ keys, meanwhile, after }) => {
    const network = line(keys).startAll();
    network.refusing.add(2);
    network.kill(2);
    network.clock.advance(26_000);
    const { listed } = network.running.get(1);
    listed.routesChanged(listed.configure(network.configOf(1)));
    expect(network.birt(1)).toEqual(meanwhile);
    network.clock.advance(3000);
    expect(network.birt(1)).toEqual(after);
  });

  test('is not revived by the restart of another', () => {
    const network = line().startAll();
    network.stop(3);
    network.clock.advance(5);
    const checkpoint = network.running.get(1).listed.checkpoint();
    network.kill(1);
    network.start(1, { checkpoint });
    network.clock.advance(10_000);
    expect(network.birt(1)).toEqual({ 2: [2] });
  });

  test('is noticed at both ends if only one direction fails', () => {
    const network = line().startAll();
    network.drops = (_, from, to) => from === 1 && to === 3;
    network.clock.advance(2 * HOLD_MS + 3000);
    expect([network.row(1, 3).state, network.row(3, 1).state]).toEqual(['lost', 'lost']);
  });
});

describe('a router that was never heard', () => {
  test('keeps its bit, since a firewall may drop only the hellos, and still is a transit', () => {
    const network = line();
    network.drops = ({ type }) => type === 'hello';
    network.startAll().clock.advance(60_000);
    expect(network.birt(1)).toEqual({ 2: [2], 3: [2] });
    expect(network.rows(1).map(({ state }) => state)).toEqual(['up', 'silent']);
  });

  test('keeps it when the link goes on which it answered probes', () => {
    const network = new ListedNetwork([...chain(1, 2, 3), [1, 3]], [1, 2, 3]);
    network.drops = ({ type }) => type === 'hello';
    network.startAll().setLinks(chain(1, 2, 3));
    network.clock.advance(60_000);
    expect(network.pathsOf(1, 3)).toEqual([[1, 2, 3]]);
  });

  test('has none if its kernel refuses the hellos, until it starts', () => {
    const network = line();
    network.refusing.add(3);
    network.startAll([1, 2]);
    expect(network.birt(1)).toEqual({ 2: [2] });
    network.start(3);
    network.clock.advance(50);
    expect(network.birt(1)).toEqual({ 2: [2], 3: [2] });
  });

  test('becomes a transit within a second of its start, however long it was silent', () => {
    const network = line().startAll([1, 3]);
    network.clock.advance(600_000);
    expect(network.birt(1)[3]).toEqual([3]);
    network.start(2);
    network.clock.advance(1050);
    expect(network.birt(1)[3]).toEqual([2]);
  });
});

test('a goodbye or a hello that lacks the nonce changes nothing', () => {
  const network = line().startAll();
  const hello = decodeMessage(
    network.sent.findLast(({ from, to, type }) => from === 3 && to === 1 && type === 'hello').bytes,
  );
  const forge = (fields) =>
    network.running
      .get(1)
      .listed.receive({ ...hello, mine: 5, yours: 7, ...fields }, { source: prefixOf(3) });
  forge({ holdMs: 0 });
  forge({ description: { ...hello.description, mtu: 1280, memberships: [] } });
  network.clock.advance(20_000);
  expect(network.row(1, 3)).toMatchObject({ state: 'up', seconds: 22, mtu: 1500, neighbors: [prefixOf(2)] });
});

describe('over MPLS', () => {
  test('without a tunnel, a router behind one without BIER is named', () => {
    const network = line(MPLS).startAll([1, 3]);
    expect(network.birt(1)).toEqual({});
    expect(network.row(1, 3)).toMatchObject({
      problem: 'no BIER frame gets past the next hop fe80::2%to2',
      remedy: expect.stringContaining('tunnel: udp'),
    });
  });

  test('a neighbour on a link that carries only IP still replicates, and is reached in UDP', () => {
    const network = new ListedNetwork([[1, 2, 'ip'], ...chain(2, 3)], [1, 2, 3], UDP).startAll();
    const neighborsOf = (number) =>
      network.running.get(number).routes.tables[0].routes.map(({ neighbors }) => neighbors[0]);
    expect(neighborsOf(1)).toMatchObject(times(2, () => ({ address: prefixOf(2), isTunnelled: true })));
    expect(neighborsOf(2).map(({ isTunnelled }) => isTunnelled)).toEqual([true, undefined]);
  });

  test("a neighbour's labels follow the order of its own lengths", () => {
    const network = line(MPLS);
    const entry = (number) => `bfr-id: ${number}, first-label: ${1000 * number}`;
    network.start(1, { entry, keys: `${MPLS}, bsl: [64, 256, 512]` });
    network.start(2, { entry, keys: `${MPLS}, bsl: [256, 64]` });
    network.clock.advance(3000);
    const labels = network.running
      .get(1)
      .routes.tables.map(({ routes }) => routes[0]?.neighbors[0].firstBiftId);
    expect(labels).toEqual([2256, 2000, undefined]);
    expect(network.row(1, 2).problem).toBe('it lacks bsl 512');
  });
});

test('a router that asks for PHP gets its own bit popped, and no other', () => {
  const network = line();
  network.start(2, { keys: 'php-request: true' });
  network.startAll([1, 3]);
  const { routes } = network.running.get(1).routes.tables[0];
  expect(routes.map(({ neighbors }) => neighbors.map(({ prefix, php }) => [prefix, php]))).toEqual([
    [[prefixOf(2), true]],
    [[prefixOf(3), false]],
  ]);
});

describe('lists that differ', () => {
  test('are named, and the routers in both are still served', () => {
    const network = line();
    network.start(3, { listed: [1, 2, 3, 9] });
    network.startAll([1, 2]);
    expect(network.rows(1).map(({ hasSameList }) => hasSameList)).toEqual([true, false]);
    expect(network.pathsOf(1, 3)).toEqual([[1, 2, 3]]);
  });

  test('give a BFR-id that two routers have to neither', () => {
    const network = new ListedNetwork(chain(4, 1, 2, 3), [1, 2, 3, 4]);
    const entry = (number) => `bfr-id: ${{ 3: 4, 4: 3 }[number] ?? number}`;
    for (const number of [2, 3]) network.start(number, { entry });
    network.startAll([1, 4]);
    expect([network.birt(1), network.birt(2)]).toEqual([{ 2: [2] }, { 1: [1] }]);
    expect([3, 4].map((number) => network.row(1, number).problem)).toEqual([
      'its bfr-id is 4 in its own file, and 3 in this one',
      `${prefixOf(3)} has BFR-id 4 too`,
    ]);
  });
});

test('the smallest MTU of the routers that are up is reported', () => {
  const network = line();
  network.start(3, { mtu: 1400 });
  network.startAll([1, 2]);
  const mtu = () => network.running.get(1).report.get(1).mtu;
  expect(mtu()).toEqual({ mtu: 1400, from: prefixOf(3) });
  network.stop(3);
  network.clock.advance(200);
  expect(mtu().mtu).toBe(1500);
});

test('with 2,048 routers, hellos keep to their rate and no router times out', () => {
  const listed = times(2048, (index) => index + 1);
  const network = new ListedNetwork(
    listed.slice(1).map((number) => [number === 2 ? 1 : 2, number]),
    listed,
  );
  network.hopsBetween = (from, to) => (from === 1 ? viaHub : to === 1 ? viaHub : []);
  const viaHub = [{ interface: 'to2', address: 'fe80::2' }];
  network.startAll([1, 3]).clock.advance(20_000);
  const before = network.sent.length;
  network.clock.advance(120_000);
  const hellos = network.sent.slice(before).filter(({ from, type }) => from === 1 && type === 'hello');
  expect(hellos.length / 120).toBeCloseTo(200, 0);
  expect(network.row(1, 3).state).toBe('up');
  expect(network.row(1, 3).seconds).toBeGreaterThan(130);
});

describe('the topology', () => {
  async function treeOf(network, bfrIds) {
    const { listed, routes } = network.running.get(1);
    let isDone = false;
    void listed.runSurvey(1).then(() => (isDone = true));
    for (; !isDone; await nextTurn()) network.clock.advance(10);
    const best = routes.tables[0].routes.map((route) => ({ ...route, protocol: 'routers' }));
    const input = { bier: network.configOf(1), subDomain: 1, igp: 'routers', routes: best, tree: { bfrIds } };
    const { links } = buildTopology({ ...input, domain: listed.topology(1) });
    const short = (prefix) => prefix.slice('2001:db8::'.length);
    return links.map(({ from, to, metric, bfrIds, equalCostBfrIds }) =>
      `${short(from)}${metric ? '-' : '~'}${short(to)} ${bfrIds}${equalCostBfrIds.map((id) => `(${id})`)}`.trim(),
    );
  }

  test('has adjacencies, tunnels and equal-cost paths', async () => {
    const links = [...chain(1, 2, 4, 9, 5), ...chain(1, 3, 4), [2, 3]];
    const network = new ListedNetwork(links, [1, 2, 3, 4, 5]).startAll();
    expect((await treeOf(network, [2, 5])).sort()).toEqual([
      '1-2 2(5)',
      '1-3 (5)',
      '2-3',
      '2-4 (5)',
      '3-4 (5)',
      '4~5 5',
    ]);
  });

  test('ends at a router that does not answer', async () => {
    const network = new ListedNetwork(chain(1, 2, 3, 4), [1, 2, 3, 4]).startAll();
    network.drops = ({ type }, from) => type === 'table' && from === 2;
    expect(await treeOf(network, [4])).toEqual(['1-2 4']);
  });

  test('takes a table of several messages', async () => {
    const leaves = times(18, (index) => index + 3);
    const links = [[1, 2], ...leaves.map((leaf) => [2, leaf])];
    const network = new ListedNetwork(
      links,
      times(600, (index) => index + 1),
    );
    network.startAll([1, 2, ...leaves]);
    const tree = await treeOf(network, leaves);
    expect(tree.slice(1).sort()).toEqual(leaves.map((leaf) => `2-${leaf} ${leaf}`).sort());
    expect(network.sent.filter(({ from, type }) => from === 2 && type === 'table').length).toBeGreaterThan(1);
  });
});
