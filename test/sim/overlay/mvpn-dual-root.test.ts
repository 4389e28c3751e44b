import { describe, expect, test } from 'vitest';
import { Community } from '../../../src/bgp/attributes.js';
import { flowId } from '../../../src/bier/flows.js';
import { addressOf, MvpnNetwork, outerSourceOf } from '../../support/sim/mvpn.js';

const [S, G, ASM, RP] = ['10.1.1.1', '232.1.1.1', '239.1.1.1', '10.1.1.254'];
const SUBNET = '10.1.1.0/24';
const red = (id) => outerSourceOf('red', id);

/** PEs 1 to `count` are in front of the source. The leaf is 4. */
function rootsAndLeaf({ dualRoot = {}, keys = {}, rootKeys = () => ({}), count = 2, group = G } = {}) {
  const network = new MvpnNetwork();
  const roots = Array.from({ length: count }, (_, index) =>
    network.pe(index + 1, { red: { ...keys, ...rootKeys(index + 1) } }),
  );
  const leaf = network.pe(4, { red: { ...keys, 'dual-root': dualRoot } });
  for (const root of roots) root.setSources('red', [SUBNET]);
  network.run();
  leaf.join('red', group === G ? S : undefined, group);
  network.run(3000);
  const flow = () => leaf.flow('red', S, group);
  return {
    network,
    roots,
    leaf,
    flow,
    pair: () => [flow().root, flow().standby?.root],
    view: () => leaf.mvpn.view()[0].flows.find(({ source }) => source === S),
    /** Every root forwards one packet. Returns those whose copy is delivered. */
    send: (bytes?) =>
      roots.filter((root) => root.send('red', S, group, bytes).delivered.length > 0).map(({ id }) => id),
  };
}

function joinsOf(network) {
  return network
    .routes('source-tree-join')
    .map(({ nlri, attributes }) => [
      nlri.rd,
      attributes.localPref,
      attributes.communities?.includes(Community.standbyPe) ?? false,
    ])
    .sort();
}

describe('a leaf with dual-root', () => {
  test('sends two plain joins, answers both tunnels, and leaves nothing behind', () => {
    const { network, roots, leaf, flow, send } = rootsAndLeaf();
    expect(joinsOf(network)).toEqual([
      ['65000:101', 100, false],
      ['65000:102', 100, false],
    ]);
    expect(flow()).toMatchObject({
      root: red(1),
      standby: { root: red(2), periodMs: 100, waitToRestoreMs: 10_000 },
    });
    expect(roots.map((root) => root.flow('red', S, G).bfrIds)).toEqual([[4], [4]]);
    expect(send()).toEqual([1]);
    leaf.leave('red', S, G);
    network.run();
    expect([leaf, ...roots].map(({ flows }) => flows.size)).toEqual([0, 0, 0]);
  });

  test('in the rfc profile marks the standby join, and unmarks it when the primary is lost', () => {
    const { network, roots } = rootsAndLeaf({ keys: { profile: 'rfc' } });
    const both = [
      ['65000:101', 0, true],
      ['65000:102', 100, false],
    ];
    expect(joinsOf(network)).toEqual(both);
    roots[1].setSources('red', []);
    network.run();
    expect(joinsOf(network)).toEqual([['65000:101', 0, false]]);
    roots[1].setSources('red', [SUBNET]);
    network.run();
    expect(joinsOf(network)).toEqual(both);
  });

  test('prefers the root that it is told to, if that is a candidate', () => {
    const pairWith = (id) => rootsAndLeaf({ count: 3, dualRoot: { 'preferred-root': addressOf(id) } }).pair();
    expect([pairWith(3), pairWith(6)]).toEqual([
      [red(3), red(1)],
      [red(1), red(2)],
    ]);
  });

  test('without reversion, reverts only while the flow is new', () => {
    const { network, leaf, flow } = rootsAndLeaf({ dualRoot: { revert: false, period: '5ms' } });
    leaf.leave('red', S, G);
    network.run();
    leaf.join('red', S, G);
    network.run();
    expect(flow().standby).toEqual({ root: red(2), periodMs: 5, isNew: true });
    network.run(2000);
    expect(flow().standby).toEqual({ root: red(2), periodMs: 5 });
  });

  test('does not hurry back to a primary that was withdrawn while the flow was new', () => {
    const { network, roots, leaf, flow, send } = rootsAndLeaf();
    for (const change of ['leave', 'join']) {
      leaf[change]('red', S, G);
      network.run();
    }
    expect([send(), flow().standby.isNew]).toEqual([[1], true]);
    for (const sources of [[], [SUBNET]]) {
      roots[0].setSources('red', sources);
      network.run();
    }
    expect(flow().standby).toEqual({ root: red(2), periodMs: 100, waitToRestoreMs: 10_000 });
  });

  test('goes on with the other root when one is withdrawn, and logs it', () => {
    const { network, roots, leaf, send, view } = rootsAndLeaf();
    send();
    roots[0].setSources('red', []);
    network.run();
    expect(send()).toEqual([2]);
    expect(view()).toMatchObject({ activeUpstream: addressOf(2), unprotected: 'no second root' });
    expect(leaf.logs.map(({ fields }) => fields)).toEqual([
      { instance: 'red', source: S, group: G, root: red(2), cause: 'routes' },
    ]);
  });

  test('keeps the root in use as its standby when two better ones appear', () => {
    const { network, roots, leaf, pair } = rootsAndLeaf({ count: 3 });
    for (const root of roots.slice(0, 2)) root.setSources('red', []);
    network.run();
    leaf.onStandby.add(flowId({ instance: 'red', source: S, group: G }));
    for (const root of roots.slice(0, 2)) {
      root.setSources('red', [SUBNET]);
      network.run();
    }
    expect(pair()).toEqual([red(1), red(3)]);
  });

  test('is served by the standby while the primary has no usable tunnel', () => {
    const { network, roots, pair, view } = rootsAndLeaf();
    const taken = { 'static-roots': [`${red(1)}/128`] };
    network.pes.get(4).configure({ red: { 'dual-root': {} }, public: { rest: taken } });
    network.run();
    expect(pair()).toEqual([red(2), undefined]);
    expect(roots[1].send('red', S, G).delivered).toEqual(['4 red']);
    expect(view()).toMatchObject({ problem: undefined, unprotected: expect.stringContaining('another use') });
  });

  test('takes no standby that it could not tell from the primary', () => {
    const { send, view } = rootsAndLeaf({ rootKeys: () => ({ rest: { 'source-address': red(1) } }) });
    expect(send()).toEqual([1]);
    expect(view().unprotected).toBe(`both roots have the outer source ${red(1)}`);
  });

  test.each(['inclusive', 'wildcard'])(
    'keeps both copies while the roots leave their %s tunnels and return',
    (tunnel) => {
      const switching = { tunnel, 'switch-to-selective': { threshold: '1mbps', 'hold-down': '2s' } };
      const { network, roots, leaf, send } = rootsAndLeaf({ rootKeys: () => switching });
      const writes = leaf.flowWrites;
      for (const [bytes, expected] of [
        [10_000, 'selective'],
        [10, tunnel],
      ]) {
        for (let step = 0; step < 800; step++) {
          network.run(10);
          expect(send(bytes)).toEqual([1]);
          expect(roots[1].flow('red', S, G).bfrIds).toContain(4);
        }
        expect(roots.map(({ mvpn }) => mvpn.view()[0].flows[0].tunnel)).toEqual([expected, expected]);
      }
      expect(leaf.flowWrites).toBe(writes);
    },
  );

  test.each(['spt-only', 'rpt-spt'])('protects an any-source flow in %s mode', (mode) => {
    const keys = { 'any-source': mode, rest: { pim: { 'rendezvous-points': [{ address: RP }] } } };
    const { network, roots, pair, send } = rootsAndLeaf({ keys, group: ASM });
    send();
    network.run();
    expect(pair().sort()).toEqual([red(1), red(2)]);
    expect(roots.map((root) => root.flow('red', S, ASM).bfrIds)).toEqual([[4], [4]]);
    expect(send()).toHaveLength(1);
  });

  test('gains and loses its standby on a reload', () => {
    const { network, roots, leaf, pair } = rootsAndLeaf();
    leaf.configure({ red: {} });
    network.run();
    expect([pair(), roots[1].flows.size]).toEqual([[red(1), undefined], 0]);
    leaf.configure({ red: { 'dual-root': {} } });
    network.run();
    expect(pair()).toEqual([red(1), red(2)]);
  });
});

test("a former standby's join stays while another leaf's outranks it, so that leaf's leave loses nothing", () => {
  const network = new MvpnNetwork();
  const [standby, primary] = [1, 2].map((id) => network.pe(id, { red: { profile: 'rfc' } }));
  const [leaf, other] = [3, 4].map((id) => network.pe(id, { red: { profile: 'rfc', 'dual-root': {} } }));
  for (const root of [standby, primary]) root.setSources('red', ['10.1.1.0/24']);
  leaf.join('red', S, G);
  network.run();
  primary.setSources('red', []);
  network.run();
  other.join('red', S, G);
  network.run();
  expect(joinsOf(network)).toEqual([['65000:101', 100, false]]);

  other.leave('red', S, G);
  for (let ms = 0; ms < 50; ms++) {
    network.run(1);
    expect(standby.send('red', S, G).delivered).toContain('3 red');
  }
  expect(joinsOf(network)).toEqual([['65000:101', 0, false]]);
  other.join('red', S, G);
  network.run();
  leaf.leave('red', S, G);
  network.run();
  other.leave('red', S, G);
  network.run();
  expect(joinsOf(network)).toEqual([]);
});
