// What a querier does about reports that come in parts, find no room, or come from the wrong router.
import { describe, expect, test } from 'vitest';
import { decodeIpPacket, encodeIpPacket } from '../../../src/net/ip-packet.js';
import { encodeIdentity } from '../../../src/overlay/bmld/extensions.js';
import { FlowTable } from '../../../src/overlay/flow-table.js';
import { decodeMessage, encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { settledDomain } from '../../support/sim/bmld.js';
import { times } from '../../support/config.js';

const G = '239.1.1.1';
const [S, T] = ['192.0.2.1', '192.0.2.2'];

/** As a router sends it that names no VPN. */
function plainReport(bfrId, prefix, ...records) {
  const extensions = [{ type: 65534, value: encodeIdentity({ subDomain: 1, bfrId, prefix }) }];
  const header = { source: '0.0.0.0', destination: '239.255.98.2', ttl: 64 };
  return encodeIpPacket(encodeMessage({ kind: 'report', records, extensions }, header));
}

describe.each([
  { group: G, sourceOf: (n) => `10.0.${n >> 8}.${n & 255}` },
  { group: 'ff15::1', sourceOf: (n) => `2001:db8:1::${(n + 1).toString(16)}` },
])('700 sources of $group', ({ group, sourceOf }) => {
  const range = (first) => times(700, (n) => sourceOf(first + n));
  const probes = [0, 99, 100, 350, 699, 700, 799, 900].map(sourceOf);
  const FILTERS = {
    any: ['exclude'],
    include: ['include', ...range(0)],
    exclude: ['exclude', ...range(0)],
    'exclude others': ['exclude', ...range(100)],
  };
  const wantedBy = ([mode, ...sources]) =>
    probes.filter((each) => sources.includes(each) === (mode === 'include'));
  const isReport = (packet) => decodeMessage(decodeIpPacket(packet)).kind === 'report';
  const MISHAPS = {
    nothing: () => ({}),
    ...Object.fromEntries(
      [0, 1, 2].flatMap((index) => {
        const strikes = (count) => (_from, _to, packet) => isReport(packet) && count++ === index;
        const delays = (isStruck) => ({ delayMs: (...args) => (isStruck(...args) ? 10 : 1) });
        return [
          [`message ${index} lost`, () => ({ isLost: strikes(0) })],
          [`message ${index} late`, () => delays(strikes(0))],
        ];
      }),
    ),
  };

  test.each([
    ['any', 'include'],
    ['include', 'exclude others'],
    ['exclude others', 'include'],
    ['any', 'exclude'],
    ['exclude', 'exclude others'],
  ])('from %s to %s, only what has changed is touched', (from, to) => {
    const [before, after] = [FILTERS[from], FILTERS[to]].map(wantedBy);
    for (const [mishap, arrange] of Object.entries(MISHAPS)) {
      // The listener is the elected querier, so the other sends no queries after a leave.
      const { domain, clock, routers } = settledDomain('{}', '{}');
      const [listener, querier] = routers;
      const served = () => probes.filter((source) => querier.bfrIds(group, source).length > 0);
      listener.want(group, ...FILTERS[from]);
      clock.advance(2000);
      const seen = new Set();
      querier.onRows = () => seen.add(served().join());
      Object.assign(domain, arrange());
      listener.want(group, ...FILTERS[to]);
      clock.advance(1100);
      expect([mishap, served()]).toEqual([mishap, after]);
      for (const state of seen) {
        const kept = before.filter((source) => after.includes(source));
        expect([mishap, state.split(',')]).toEqual([mishap, expect.arrayContaining(kept)]);
      }

      // The answers to the periodic queries are as long.
      seen.clear();
      clock.advance(130_000);
      expect([mishap, ...seen]).toEqual([mishap]);
    }
  });

  test('survive the loss of a part of every answer to a general query', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}');
    routers[1].want(group, ...FILTERS.include);
    clock.advance(2000);
    let lastLoss = -Infinity;
    domain.isLost = (from) =>
      from === 2 && clock.now() > lastLoss + 60_000 && Boolean((lastLoss = clock.now()));
    clock.advance(600_000);
    expect(range(0).filter((source) => routers[0].bfrIds(group, source).length === 0)).toEqual([]);
    expect(routers[0].counters['part-lost']).toBeGreaterThan(2);
  });
});

test('a long list from a router that marks no parts ends nothing before its rest can come', () => {
  const { domain, clock, routers } = settledDomain('{}', '{}');
  const [querier] = routers;
  domain.routers.delete(2);
  const hear = (type, sources) => {
    querier.protocol.receive(plainReport(2, '2001:db8::2', { type, group: G, sources }));
    clock.advance(10);
    return [S, T].map((source) => querier.bfrIds(G, source));
  };
  hear('to-exclude', []);
  const firstPart = times(250, (n) => `10.0.0.${n}`);
  expect([hear('to-include', firstPart), hear('allow', [S])].map(([bfrIds]) => bfrIds)).toEqual([[2], [2]]);
  clock.advance(2100);
  expect(hear('allow', [S])).toEqual([[2], []]);
});

test('a (*,G) loses a receiver only after its (S,G) flows have been written', () => {
  const written = [];
  const table = new FlowTable({ setFlow: ({ source }) => written.push(source), deleteFlow: () => undefined });
  table.setRows('bmld', 'red', G, [{ bfrIds: [2, 3] }]);
  table.setRows('bmld', 'red', G, [{ bfrIds: [2] }, ...[S, T].map((source) => ({ source, bfrIds: [2, 3] }))]);
  expect(written).toEqual([undefined, S, T, undefined]);
});

describe('what a limit refused', () => {
  const vxlan = (id) => ({ encapsulation: 'vxlan', id, group: G });
  const CASES = [
    {
      key: 'max-groups',
      want: (listener, items) => {
        for (const n of [1, 2]) listener.want(`239.2.2.${n}`, items.includes(n) ? 'exclude' : 'include');
      },
      hasSecond: (querier) => querier.bfrIds('239.2.2.2').length > 0,
    },
    {
      key: 'max-sources',
      want: (listener, items) => listener.want(G, 'include', ...items.map((n) => `192.0.2.${n}`)),
      hasSecond: (querier) => querier.bfrIds(G, T).length > 0,
    },
    {
      key: 'max-networks',
      want: (listener, items) => listener.protocol.setNetworks(items.map(vxlan)),
      hasSecond: (querier) => querier.protocol.nodes[0].peers[0].networks.some(({ id }) => id === 2),
    },
  ];

  // The router with the limit is not the elected querier.
  describe.each(CASES)('at $key', ({ key, want, hasSecond }) => {
    test.each([
      ['there is room', (listener) => want(listener, [2])],
      ['the limit is raised', (_, querier) => querier.configure('{}')],
    ])('is served once %s', (_, relieve) => {
      const { domain, clock, routers } = settledDomain('{}', `{ ${key}: 1 }`);
      const [listener, querier] = routers;
      want(listener, [1, 2]);
      clock.advance(3000);
      expect([domain.sentDuring(20_000), hasSecond(querier)]).toEqual([[], false]);
      relieve(listener, querier);
      clock.advance(150);
      expect(hasSecond(querier)).toBe(true);
    });
  });

  test('at max-message-rate is served when the rate allows', () => {
    const { clock, routers } = settledDomain('{}', '{ max-message-rate: 1 }');
    const groups = times(30, (n) => `239.2.2.${n}`);
    for (const group of groups) {
      routers[0].want(group, 'exclude');
      clock.advance(25);
    }
    const missing = () => groups.filter((group) => routers[1].bfrIds(group).length === 0);
    expect(missing()).not.toEqual([]);
    clock.advance(8000);
    expect(missing()).toEqual([]);
  });
});

test("routers that use another's BFR-id neither end its joins nor keep it from adding more", () => {
  const { clock, routers } = settledDomain('{}', '{}');
  const [querier, holder] = routers;
  holder.want(G, 'exclude');
  clock.advance(2000);
  for (let n = 10; n < 20; n++) {
    for (const type of ['to-exclude', 'to-include']) {
      querier.protocol.receive(plainReport(2, `2001:db8::${n}`, { type, group: G, sources: [] }));
      clock.advance(0);
      expect(querier.bfrIds(G)).toEqual([2]);
    }
  }
  holder.want('239.2.2.2', 'exclude');
  clock.advance(5);
  expect([querier.bfrIds('239.2.2.2'), querier.protocol.nodes[0].peers.length]).toEqual([[2], 4]);
});

test("a listener has its bit only while it agrees on the VPN's name, and need not join again", () => {
  const { domain, clock, routers } = settledDomain('{}', '{}', '{}');
  domain.unserved.add(2);
  for (const listener of routers.slice(1)) listener.want(G, 'exclude');
  clock.advance(2000);
  expect(routers[0].bfrIds(G)).toEqual([3]);
  domain.unserved.clear();
  expect(domain.sentDuring(0, () => routers[0].protocol.servedChanged(2))).toEqual([]);
  expect(routers[0].bfrIds(G)).toEqual([2, 3]);
});
