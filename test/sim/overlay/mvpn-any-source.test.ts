import { describe, expect, test } from 'vitest';
import { MAX_WATCHED_SOURCES } from '../../../src/overlay/mvpn/vrf.js';
import { MvpnNetwork } from '../../support/sim/mvpn.js';

const [S1, S2, G] = ['10.1.1.1', '10.2.2.2', '239.1.1.1'];

/** PEs 1 and 2 have sources, and PEs 3 and 4 none. */
function fourPes(keys, { instance = 'red', isAttached = true } = {}) {
  const network = new MvpnNetwork();
  const [one, two, three, four] = [1, 2, 3, 4].map((id) => network.pe(id, { [instance]: keys }));
  one.setSources(instance, ['10.1.1.0/24', '2001:db8:f:1::/64'], isAttached);
  two.setSources(instance, ['10.2.2.0/24'], isAttached);
  network.run();
  /** What becomes of a source's second packet. */
  const second = (pe, source, group = G) => {
    pe.send(instance, source, group);
    network.run();
    return pe.send(instance, source, group);
  };
  const active = () =>
    network
      .routes('source-active')
      .map(({ nlri }) => nlri.source)
      .sort();
  return { network, one, two, three, four, second, active };
}

describe('spt-only', () => {
  test.each(['red', 'public'])('a (*,G) receiver in %s gets every source that sends', (instance) => {
    const { network, one, two, three, second } = fourPes({}, { instance });
    three.join(instance, undefined, G);
    three.join(instance, undefined, 'ff1e::1');
    network.run();
    expect(three.problem(instance, undefined, G)).toBe('no active source');
    const exact = { delivered: [`3 ${instance}`], dropped: [] };
    expect([second(one, S1), second(two, S2), second(one, '2001:db8:f:1::2', 'ff1e::1')]).toEqual([
      exact,
      exact,
      exact,
    ]);
    expect(three.problem(instance, undefined, G)).toBeUndefined();
    expect(network.routes('shared-tree-join')).toEqual([]);
  });

  test('a source stays active while it sends, and is forgotten after its timeout', () => {
    const { network, one, three, second, active } = fourPes({});
    second(one, S1);
    expect(one.problem('red', S1, G)).toBe('no leaf');
    three.join('red', undefined, G);
    for (let round = 0; round < 3; round++) {
      network.run(200_000);
      expect(one.send('red', S1, G).delivered).toEqual(['3 red']);
    }
    network.run(220_000);
    expect(active()).toEqual([]);
    expect([one.flows.size, three.flows.size]).toEqual([0, 1]);
    expect(second(one, S1).delivered).toEqual(['3 red']);
  });

  test('a source that was joined by name before it sent is announced too', () => {
    const { network, one, three, four, active } = fourPes({});
    three.join('red', S1, G);
    four.join('red', undefined, G);
    network.run(5000);
    expect(active()).toEqual([]);
    one.send('red', S1, G);
    network.run(1500);
    expect(one.send('red', S1, G).delivered).toEqual(['3 red', '4 red']);
  });

  test('an excluded source is not joined', () => {
    const { network, one, two, three, second } = fourPes({});
    three.join('red', undefined, G);
    second(one, S1);
    three.setPorts('red', S1, G, []);
    network.run();
    expect([second(one, S1), second(two, S2)]).toEqual([
      { delivered: [], dropped: [] },
      { delivered: ['3 red'], dropped: [] },
    ]);
  });

  test('a registered source is announced for as long as the RP says', () => {
    const { network, one, three, active } = fourPes({}, { isAttached: false });
    const name = { instance: 'red', source: S1, group: G };
    three.join('red', undefined, G);
    one.mvpn.setRegistered(name, true);
    network.run(1_000_000);
    expect(one.flow('red', S1, G).bfrIds).toEqual([3]);
    one.mvpn.setRegistered(name, false);
    network.run(4000);
    expect([active(), one.flows.size]).toEqual([[], 0]);
  });

  test('an inclusive flow outlives its last join by three seconds', () => {
    const { network, one, three } = fourPes({ tunnel: 'inclusive' });
    three.join('red', S1, G);
    network.run();
    three.leave('red', S1, G);
    network.run(2900);
    expect(one.flow('red', S1, G).bfrIds).toEqual([2, 3, 4]);
    network.run(200);
    expect(one.flows.size).toBe(0);
  });

  test('no source is announced for a source-specific group, nor one that is not local', () => {
    const { network, one, three, second, active } = fourPes({});
    three.join('red', undefined, '232.1.1.1');
    second(one, S1, '232.1.1.1');
    one.mvpn.sawPacket({ instance: 'red', source: S2, group: G });
    network.run();
    expect([active(), one.flows.size]).toEqual([[], 0]);
    expect(three.problem('red', undefined, '232.1.1.1')).toMatch(/source-specific/);
  });

  test('sources past the limit are counted, leave other VPNs alone, and are served once there is room', () => {
    const network = new MvpnNetwork();
    const pe = network.pe(1, { red: {}, blue: {} });
    for (const instance of ['red', 'blue']) pe.setSources(instance, ['10.0.0.0/8']);
    for (let index = 0; index < MAX_WATCHED_SOURCES + 2; index++) {
      pe.mvpn.sawPacket({
        instance: 'red',
        source: `10.${index >> 16}.${(index >> 8) & 255}.${index & 255}`,
        group: G,
      });
    }
    pe.mvpn.sawPacket({ instance: 'blue', source: S1, group: G });
    expect(pe.mvpn.counters['mvpn-source-limit']).toBe(2);

    // A refused source has no flow, so its packets go on being reported.
    const refused = '10.1.134.161';
    network.pe(2, { red: {} }).join('red', undefined, G);
    pe.setSources('red', [`${refused}/32`]);
    network.run();
    pe.send('red', refused, G);
    network.run();
    expect(pe.send('red', refused, G).delivered).toEqual(['2 red']);
  });
});

describe('rpt-spt', () => {
  const RP = '10.1.1.9';
  const keys = { 'any-source': 'rpt-spt', rest: { pim: { 'rendezvous-points': [{ address: RP }] } } };

  test("a (*,G) receiver joins the RP's PE, and gets the sources on the shared tree", () => {
    const { network, one, three, second, active } = fourPes(keys, { isAttached: false });
    three.join('red', undefined, G);
    network.run();
    expect(network.routes('shared-tree-join')).toMatchObject([
      { nlri: { rd: '65000:101', source: RP, group: G } },
    ]);
    expect(one.flow('red', undefined, G).bfrIds).toEqual([3]);
    expect(second(one, S1)).toEqual({ delivered: ['3 red'], dropped: [] });
    expect(active()).toEqual([]);
    three.leave('red', undefined, G);
    network.run(4000);
    expect(one.flows.size).toBe(0);
  });

  test.each([
    ['another leaf', 4, ['3 red', '4 red']],
    ['its own leaf', 3, ['3 red']],
  ])('it loses nothing when %s joins a source on that tree', (_, joiner, delivered) => {
    const { network, one, three } = fourPes(keys, { isAttached: false });
    three.join('red', undefined, G);
    network.run();
    network.pes.get(joiner).join('red', S1, G);
    for (let ms = 0; ms < 200; ms++) {
      expect(one.send('red', S1, G).delivered).toContain('3 red');
      network.run(1);
    }
    expect(one.send('red', S1, G).delivered).toEqual(delivered);
  });

  test("it takes a joined source from that source's PE, without a join of its own", () => {
    const { network, one, two, three, second, active } = fourPes(keys, { isAttached: false });
    three.join('red', undefined, G);
    one.join('red', S2, G);
    network.run();
    expect(active()).toEqual([S2]);
    expect(second(two, S2).delivered).toEqual(['1 red', '3 red']);
    one.leave('red', S2, G);
    network.run(4000);
    expect([active(), two.flows.size]).toEqual([[], 0]);
  });

  test('it gets a source on the link of any PE', () => {
    const { two, three, second } = fourPes(keys);
    three.join('red', undefined, G);
    expect(second(two, S2)).toEqual({ delivered: ['3 red'], dropped: [] });
  });

  test.each([
    [{ 'any-source': 'rpt-spt' }, 'no rendezvous point'],
    [
      { ...keys, rest: { pim: { 'rendezvous-points': [{ address: '10.7.7.7' }] } } },
      'no route to the rendezvous point',
    ],
  ])('it says what is missing (%#)', (missing, problem) => {
    const { network, three } = fourPes(missing);
    three.join('red', undefined, G);
    network.run();
    expect(three.problem('red', undefined, G)).toBe(problem);
  });
});

test('a source that a host at its own site has blocked is still announced to the others', () => {
  const network = new MvpnNetwork();
  const [root, leaf] = [1, 2].map((id) => network.pe(id, { red: {} }));
  root.setSources('red', ['10.1.1.0/24']);
  root.join('red', undefined, G);
  root.setPorts('red', S1, G, []);
  leaf.join('red', undefined, G);
  network.run();
  root.send('red', S1, G);
  network.run(2000);
  expect(root.send('red', S1, G).delivered).toEqual(['2 red']);
});
