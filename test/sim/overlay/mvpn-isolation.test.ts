import { expect, test } from 'vitest';
import { hostPrefix } from '../../../src/net/address.js';
import { addressOf, MvpnNetwork, outerSourceOf, REFLECTOR } from '../../support/sim/mvpn.js';
import { seededRandom } from '../../support/random.js';

const [S, G] = ['10.1.1.1', '232.1.1.1'];
const VPNS = ['red', 'blue'];
const withSource = (address) => ({ rest: { 'source-address': address } });

/** PE 1 has the source in both VPNs, and PE 2 a receiver in both. */
function bothVpns() {
  const network = new MvpnNetwork();
  const [root, leaf] = [1, 2].map((id) => network.pe(id, { red: {}, blue: {} }));
  for (const vpn of VPNS) {
    root.setSources(vpn, ['10.1.1.0/24']);
    leaf.join(vpn, S, G);
  }
  network.run();
  return { network, root, leaf, deliveries: () => VPNS.map((vpn) => root.send(vpn, S, G).delivered) };
}

test("an instance that drops mvpn does not send its last flows from another's outer source", () => {
  const { root, deliveries } = bothVpns();
  root.beginReload({
    red: { rest: { mvpn: undefined, 'source-address': outerSourceOf('blue', 1) } },
    blue: withSource(outerSourceOf('red', 1)),
  });
  expect(deliveries()).toEqual([[], []]);
});

test("a new VPN with an old one's RD and outer source does not reach the old one's leaves", () => {
  const { network, root, leaf } = bothVpns();
  leaf.configure({ red: {}, green: {} });
  leaf.join('green', S, G);
  network.run();
  network.bgp.pipes.forEach((pipe) => (pipe.stalled = pipe.localAddresses[0] === addressOf(2)));
  root.configure({ green: { rd: '65000:101', ...withSource(outerSourceOf('red', 1)) } });
  root.setSources('green', ['10.1.1.0/24']);
  network.pe(3, { green: {} }).join('green', S, G);
  network.run(5000);
  expect(root.send('green', S, G).delivered).toEqual([]);
  network.bgp.pipes.forEach((pipe) => (pipe.stalled = false));
  network.run();
  expect(root.send('green', S, G).delivered).toEqual(['2 green', '3 green']);
});

test('an outer source that two VPNs announce serves neither, until one gives it up', () => {
  const { network, root, leaf, deliveries } = bothVpns();
  const intruder = network.pe(3, { blue: withSource(outerSourceOf('red', 1)) });
  network.run();
  expect(deliveries()).toEqual([[], ['2 blue']]);
  expect(root.flow('red', S, G).bfrIds).toEqual([]);
  expect(leaf.problem('red', S, G)).toMatch(/2001:db8:a:1::1, which has another use here$/);
  expect(leaf.mvpn.counters['mvpn-outer-source-conflict']).toBe(1);
  expect(leaf.logs.at(-1).fields).toEqual({ address: outerSourceOf('red', 1), instances: VPNS });
  intruder.configure({});
  network.run();
  expect(deliveries()).toEqual([['2 red'], ['2 blue']]);
});

// Its packets would fall to that instance whenever the leaf lost the root's routes before the root lost the leaf's.
test.each([outerSourceOf('red', 1), '2001:db8:a::/48'])(
  "a leaf asks for nothing from an outer source in another instance's static root %s",
  (staticRoot) => {
    const { network, root, leaf, deliveries } = bothVpns();
    const blue = { rest: { 'static-roots': staticRoot } };
    leaf.configure({ red: {}, blue });
    network.run();
    expect(VPNS.map((vpn) => root.flow(vpn, S, G).bfrIds)).toEqual([[], [2]]);
    leaf.configure({ red: {}, blue: {} });
    network.run();
    expect(deliveries()).toEqual([['2 red'], ['2 blue']]);
  },
);

test("a reload that gives a sending root's outer source to another instance shuts that root out first", () => {
  const { network, root, leaf } = bothVpns();
  const address = outerSourceOf('red', 1);
  const shutOut = [{ prefix: hostPrefix(address), instance: 'red' }];
  const moved = { red: {}, blue: { rest: { 'static-roots': address } } };
  network.bgp.kill(REFLECTOR);
  leaf.beginReload(moved);
  expect(leaf.rootNames).toEqual(shutOut);
  leaf.configure(moved);
  network.run(60_000);
  expect([root.flow('red', S, G).bfrIds, leaf.rootNames]).toEqual([[2], shutOut]);
  network.run(600_000);
  expect([root.flow('red', S, G), leaf.rootNames]).toEqual([undefined, []]);
});

test.each([1, 2])('VPNs with identical addresses never mix while everything changes (seed %d)', (seed) => {
  const random = seededRandom(seed);
  const pick = (items) => items[Math.floor(random() * items.length)];
  const network = new MvpnNetwork();
  const pes = [1, 2, 3, 4].map((id) => network.pe(id, { red: {}, blue: {} }));
  const channels = ['10.1.0.1', '10.1.1.1'].flatMap((source) =>
    [G, '239.1.1.1'].map((group) => [source, group]),
  );
  const everyFlow = VPNS.flatMap((vpn) => channels.map((channel) => [vpn, ...channel]));
  const swapped = new Set();

  function reload(pe, vpns) {
    const keysOf = (vpn, index) => {
      const twin = swapped.has(pe) ? VPNS[1 - VPNS.indexOf(vpn)] : vpn;
      return {
        ...pick([
          {},
          { profile: 'rfc' },
          { tunnel: 'inclusive' },
          { tunnel: 'wildcard', 'switch-to-selective': {} },
        ]),
        rd: `${pe.id}:${index}`,
        'upstream-selection': pick(['best', 'highest', 'hash']),
        ...withSource(outerSourceOf(twin, pe.id)),
      };
    };
    pe.configure(Object.fromEntries(vpns.map((vpn, index) => [vpn, keysOf(vpn, index)])));
  }
  const stall = (pe, stalled) => {
    for (const pipe of network.bgp.pipes)
      if (pipe.localAddresses[0] === addressOf(pe.id)) pipe.stalled = stalled;
  };
  const changes = [
    [8, (pe) => pe.join(...pick(everyFlow))],
    [3, (pe) => pe.leave(...pick(everyFlow))],
    [2, (pe) => pe[pick(['join', 'leave'])](pick(VPNS), undefined, '239.1.1.1')],
    [4, (pe) => pe.setSources(pick(VPNS), pick([[], ['10.1.0.0/24'], ['10.1.1.0/24'], ['10.1.0.0/16']]))],
    [2, (pe) => reload(pe, pick([VPNS, VPNS, VPNS.toReversed(), [pick(VPNS)]]))],
    [1, (pe) => (swapped.delete(pe) || swapped.add(pe), reload(pe, VPNS))],
    [2, (pe) => (stall(pe, true), network.clock.after(30_000 * random() ** 4, () => stall(pe, false)))],
    [
      1,
      (pe) =>
        [...network.bgp.pipes]
          .find((pipe) => pipe.other.localAddresses[0] === addressOf(pe.id))
          ?.other.close(),
    ],
  ].flatMap(([weight, change]) => Array(weight).fill(change));

  let delivered = 0;
  function sendAll() {
    return everyFlow.map(([vpn, ...channel]) => {
      const copies = pes.flatMap((pe) => pe.send(vpn, ...channel).delivered);
      delivered += copies.length;
      const isWrong = copies.some((copy, index) => !copy.endsWith(vpn) || copies.indexOf(copy) !== index);
      if (isWrong) expect.unreachable(`${vpn} ${channel} reached ${copies} at ${network.clock.now()} ms`);
      return copies.sort();
    });
  }
  for (let step = 0; step < 400; step++) {
    pick(changes)(pick(pes));
    for (const ms of [0, 1, 1, 1, 2, 1500 * random()]) {
      network.run(ms);
      sendAll();
    }
  }
  expect(delivered).toBeGreaterThan(3000);

  // Once it is quiet, delivery is exact, and then nothing is left over.
  for (const pe of pes) {
    reload(pe, VPNS);
    for (const vpn of VPNS) pe.setSources(vpn, pe.id === 1 ? ['10.1.0.0/16'] : []);
    for (const vpn of VPNS) pe.leave(vpn, undefined, '239.1.1.1');
    for (const flow of everyFlow) pe[pe.id % 2 === 0 ? 'join' : 'leave'](...flow);
  }
  network.run(120_000);
  expect(sendAll()).toEqual(everyFlow.map(([vpn]) => [`2 ${vpn}`, `4 ${vpn}`]));
  for (const pe of pes) for (const flow of everyFlow) pe.leave(...flow);
  network.run(220_000);
  expect(pes.map((pe) => pe.flows.size)).toEqual([0, 0, 0, 0]);
  expect(['source-tree-join', 'source-active'].flatMap((type) => network.routes(type))).toEqual([]);
});
