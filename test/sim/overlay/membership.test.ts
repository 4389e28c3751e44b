import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { unionOf } from '../../../src/overlay/source-filter.js';
import { times } from '../../support/config.js';
import { describeFilter, instanceConfig, Lan } from '../../support/sim/membership.js';

const NOTHING = 'include';
const ANY = 'exclude';
const HOLD_MS = 260_000;

/** One router, past its start-up. */
function settled(settings?) {
  const lan = new Lan();
  const router = lan.addRouter(1, settings);
  lan.clock.advance(5000);
  return { lan, router, clock: lan.clock };
}

describe.each([
  {
    name: 'IGMP',
    family: 4,
    G: '239.1.1.1',
    SSM: '232.1.1.1',
    S: '192.0.2.1',
    T: '192.0.2.2',
    join: 0x16,
    leave: 0x17,
  },
  {
    name: 'MLD',
    family: 6,
    G: 'ff15::1',
    SSM: 'ff3e::8000:1',
    S: '2001:db8::1',
    T: '2001:db8::2',
    join: 131,
    leave: 132,
  },
])('$name', ({ family, G, SSM, S, T, join, leave }) => {
  const address = (station) => (family === 4 ? `10.0.0.${station}` : `fe80::${station}`);
  const ours = (queries) => queries.filter(({ source }) => source.includes(':') === (family === 6));
  const specific = (queries) => queries.filter(({ group }) => group !== undefined);

  test('queries twice at the start and then periodically', () => {
    const lan = new Lan();
    const queries = ours(lan.queriesDuring(260_000, () => lan.addRouter(1)));
    expect(queries.map(({ at, maxResponseMs }) => [at, maxResponseMs])).toEqual([
      [0, 1000],
      [1000, 1000],
      [126_000, 10_000],
      [251_000, 10_000],
    ]);
    const destination = family === 4 ? '224.0.0.1' : 'ff02::1';
    const header = { source: address(1), destination, ttl: 1, routerAlert: true };
    expect(queries[0]).toMatchObject({ ...header, version: 3, robustness: 2, intervalMs: 125_000 });
  });

  test('forgets a host that stops answering', () => {
    const { lan, router, clock } = settled();
    lan.report(10, 'to-exclude', G);
    clock.advance(HOLD_MS - 1);
    expect(router.wants(G)).toBe(ANY);
    clock.advance(1);
    expect(router.wants(G)).toBe(NOTHING);
  });

  test('stops at once when the last viewer leaves, and not before', () => {
    const { lan, router } = settled();
    for (const host of [10, 11]) lan.report(host, 'to-exclude', G);
    expect(lan.queriesDuring(5000, () => lan.report(10, 'to-include', G))).toEqual([]);
    expect(router.wants(G)).toBe(ANY);
    lan.report(11, 'to-include', G);
    expect(router.wants(G)).toBe(NOTHING);
    const query = { group: G, destination: G, sources: [], suppress: false, maxResponseMs: 1000 };
    expect(lan.queriesDuring(5000)).toMatchObject([query, query]);
  });

  test('asks for the sources that were given up, and tells other routers when one is wanted again', () => {
    const { lan, router } = settled();
    lan.report(10, 'allow', SSM, [S, T]);
    const first = lan.queriesDuring(500, () => lan.report(10, 'block', SSM, [S, T]));
    expect(first).toMatchObject([{ sources: [S, T], suppress: false }]);
    const second = lan.queriesDuring(5000, () => lan.report(11, 'is-include', SSM, [T]));
    expect(second).toMatchObject([
      { sources: [T], suppress: true },
      { sources: [S], suppress: false },
    ]);
    expect(router.wants(SSM)).toBe(`include ${T}`);
  });

  test.each([
    ['with fast-leave off', 'fast-leave: false', 5000],
    ['before every host has had time to answer', '', 1500],
  ])('waits for answers to its queries %s', (_, settings, age) => {
    const lan = new Lan();
    const router = lan.addRouter(1, settings);
    lan.clock.advance(age);
    lan.report(10, 'to-exclude', G);
    expect(specific(lan.queriesDuring(1999, () => lan.report(10, 'to-include', G)))).toHaveLength(2);
    expect(router.wants(G)).toBe(ANY);
    lan.clock.advance(1);
    expect(router.wants(G)).toBe(NOTHING);
  });

  test("wants exactly the union of its hosts' filters after every change", () => {
    const change = fc.tuple(fc.nat(2), fc.constantFrom('include', 'exclude'), fc.subarray([S, T]));
    const property = fc.property(fc.array(change, { maxLength: 12 }), (changes) => {
      const { lan, router, clock } = settled();
      const hosts = times(3, () => ({ mode: 'include', sources: new Set() }));
      for (const [index, mode, sources] of changes) {
        const before = hosts[index];
        hosts[index] = { mode, sources: new Set(sources) };
        // RFC 3376 §5.1.
        const added = sources.filter((source) => !before.sources.has(source));
        const removed = [...before.sources].filter((source) => !sources.includes(source));
        if (mode !== before.mode) lan.report(10 + index, `to-${mode}`, G, sources);
        else {
          lan.report(10 + index, 'allow', G, mode === 'include' ? added : removed);
          lan.report(10 + index, 'block', G, mode === 'include' ? removed : added);
        }
        expect(router.wants(G)).toBe(describeFilter(unionOf(hosts)));
        clock.advance(3000);
        expect(router.wants(G)).toBe(describeFilter(unionOf(hosts)));
      }
    });
    fc.assert(property, { numRuns: 100 });
  });

  test.each([
    ['group', 'to-exclude', 'to-include', [], ANY],
    ['source', 'allow', 'block', [S], `include ${S}`],
  ])(
    'without fast leaves, ends a %s whose other leaves a switch kept back',
    (_, on, off, sources, wanted) => {
      const { lan, router, clock } = settled('fast-leave: false');
      const second = lan.addRouter(2, 'fast-leave: false');
      clock.advance(5000);
      lan.report(10, on, G, sources);
      lan.report(11, off, G, sources);
      clock.advance(500);
      lan.report(10, sources.length > 0 ? 'is-include' : 'is-exclude', G, sources);
      clock.advance(5000);
      expect([router.wants(G), second.fetches(G)]).toEqual([wanted, wanted]);
      lan.report(12, off, G, sources);
      clock.advance(2001);
      expect([router.wants(G), second.fetches(G)]).toEqual([NOTHING, NOTHING]);
    },
  );

  test('keeps a flow for an older host whose report was silenced by another', () => {
    const { lan, router, clock } = settled();
    lan.older(10, join, G);
    lan.report(12, 'to-exclude', G);
    lan.report(12, 'to-include', G);
    expect(router.wants(G)).toBe(ANY);
    expect(specific(lan.queriesDuring(900, () => lan.older(10, leave, G)))).toHaveLength(1);
    lan.older(11, join, G);
    clock.advance(10_000);
    expect(router.wants(G)).toBe(ANY);
    lan.older(11, leave, G);
    clock.advance(2000);
    expect(router.wants(G)).toBe(NOTHING);
  });

  test('refuses any-source joins in the SSM range, which can be moved', () => {
    const { lan, router } = settled();
    lan.report(10, 'to-exclude', SSM);
    lan.older(11, join, SSM);
    lan.report(12, 'allow', SSM, [S]);
    expect([router.wants(SSM), router.counters['any-source-in-ssm']]).toEqual([`include ${S}`, 2]);
    router.reconfigure(instanceConfig(`membership: { ssm-ranges: ["${G}"] }`));
    for (const group of [G, SSM]) lan.report(10, 'to-exclude', group);
    expect([router.wants(G), router.wants(SSM)]).toEqual([NOTHING, ANY]);
  });

  test('maps any-source joins to the sources of the longest prefix', () => {
    const all = family === 4 ? '224.0.0.0/4' : 'ff00::/8';
    const mappings = `[{ groups: "${all}", sources: "${T}" }, { groups: "${SSM}", sources: "${S}" }]`;
    const { lan, router, clock } = settled(`ssm-mappings: ${mappings}`);
    lan.older(10, join, SSM);
    lan.report(11, 'to-exclude', G);
    expect([router.wants(SSM), router.wants(G)]).toEqual([`include ${S}`, `include ${T}`]);
    lan.older(10, leave, SSM);
    lan.report(11, 'to-include', G);
    clock.advance(2000);
    expect([router.wants(SSM), router.wants(G)]).toEqual([NOTHING, NOTHING]);
  });

  test('sends older queries when told to, and warns once of an older querier', () => {
    const lan = new Lan();
    lan.addRouter(1, 'igmp-version: 2, mld-version: 1');
    const newer = lan.addRouter(2);
    const older = ours(lan.queriesDuring(300_000)).filter(({ source }) => source === address(1));
    expect(new Set(older.map(({ version, payload }) => `${version} ${payload.length}`))).toEqual(
      new Set([family === 4 ? '2 8' : '2 24']),
    );
    expect(newer.warnings.filter(({ querier }) => querier === address(1))).toHaveLength(1);
  });

  describe('with two routers', () => {
    test('the lowest forwards, and the other tracks and takes over', () => {
      const { lan, router: first, clock } = settled('query-interval: 10s');
      const second = lan.addRouter(2);
      lan.report(10, 'to-exclude', G);
      for (let step = 0; step < 20; step++) {
        expect([first.wants(G), second.wants(G)]).toEqual([ANY, NOTHING]);
        clock.advance(100);
      }
      expect(ours(lan.queriesDuring(10_000)).map(({ source }) => source)).toEqual([address(1)]);
      first.link.change({ up: false });
      lan.report(10, 'is-exclude', G);
      clock.advance(25_000);
      expect([first.wants(G), second.wants(G)]).toEqual([NOTHING, ANY]);
    });

    test('a lower newcomer takes over without overlap', () => {
      const lan = new Lan();
      const old = lan.addRouter(2);
      lan.clock.advance(5000);
      const newcomer = lan.addRouter(1);
      lan.report(10, 'to-exclude', G);
      lan.clock.advance(999);
      expect([old.wants(G), newcomer.wants(G)]).toEqual([NOTHING, NOTHING]);
      lan.clock.advance(1);
      expect([old.wants(G), newcomer.wants(G)]).toEqual([NOTHING, ANY]);
    });

    test("the non-querier ends an older host's membership on the querier's query", () => {
      const { lan, clock } = settled();
      const second = lan.addRouter(2);
      clock.advance(5000);
      lan.older(10, join, G);
      expect(second.fetches(G)).toBe(ANY);
      const queries = lan.queriesDuring(2001, () => lan.older(10, leave, G));
      expect(queries.map(({ source }) => source)).toEqual([address(1), address(1)]);
      expect(second.fetches(G)).toBe(NOTHING);
    });

    test.each([
      ['an older querier', 'igmp-version: 2, mld-version: 1', true],
      ['a querier that maps nothing', 'ssm-ranges: []', false],
    ])('the non-querier ends a mapped membership on the query of %s', (_, settings, isMapped) => {
      const mappings = `ssm-mappings: [{ groups: "${SSM}", sources: "${S}" }]`;
      const { lan, clock } = settled(isMapped ? `${settings}, ${mappings}` : settings);
      const second = lan.addRouter(2, `${settings}, ${mappings}`);
      clock.advance(5000);
      lan.older(10, join, SSM);
      lan.older(11, leave, SSM);
      clock.advance(500);
      lan.older(10, join, SSM);
      clock.advance(600);
      lan.older(10, join, SSM);
      clock.advance(5000);
      expect(second.fetches(SSM)).toBe(`include ${S}`);
      lan.older(10, leave, SSM);
      clock.advance(2001);
      expect(second.fetches(SSM)).toBe(NOTHING);
    });

    test('one that is cut off leaves the link to the other, and takes it back', () => {
      const { lan, router: first, clock } = settled();
      const routers = [first, lan.addRouter(2), lan.addRouter(3)];
      clock.advance(5000);
      const forwardersAfter = (router, isCutOff) => {
        const forwarders = () => [1, 2, 3].filter((n) => routers[n - 1].wants(G) === ANY);
        lan.report(10, 'is-exclude', G);
        router.setCutOff(isCutOff);
        for (let step = 0; step < 110; step++) {
          clock.advance(10);
          expect(forwarders().length).toBeLessThan(2);
        }
        const soon = forwarders();
        clock.advance(300_000);
        lan.report(10, 'is-exclude', G);
        expect(forwarders()).toEqual(soon);
        return soon;
      };
      expect(routers.map((router) => forwardersAfter(router, true))).toEqual([[2], [3], [1]]);
      expect(routers.toReversed().map((router) => forwardersAfter(router, false))).toEqual([[3], [2], [1]]);
    });

    test('a flood of reports does not hide the querier', () => {
      const { lan, clock } = settled();
      const second = lan.addRouter(2, 'max-message-rate: 1');
      clock.advance(5000);
      for (let step = 0; step < 1200; step++) {
        for (const host of [10, 11]) lan.report(host, 'is-exclude', G);
        clock.advance(250);
        expect(second.wants(G)).toBe(NOTHING);
      }
    });

    test('a query interval that a query cannot carry exactly brings no second querier', () => {
      const { lan, clock } = settled('robustness: 1, query-interval: 300s');
      lan.addRouter(2);
      clock.advance(5000);
      expect(ours(lan.queriesDuring(600_000)).map(({ source }) => source)).toEqual([address(1), address(1)]);
    });

    test('routers without addresses still agree on one', () => {
      const lan = new Lan();
      const routers = [lan.addRouter(2, '', []), lan.addRouter(1, '', [])];
      lan.clock.advance(5000);
      lan.report(10, 'to-exclude', G);
      expect(routers.map((router) => router.wants(G))).toEqual([NOTHING, ANY]);
    });
  });

  test('refuses new groups and sources past its limits, and goes on with the old', () => {
    const { lan, router, clock } = settled('max-groups: 1, max-sources: 1');
    for (let round = 0; round < 3; round++) {
      lan.report(10, 'is-include', SSM, round === 0 ? [S, T] : [T, S]);
      lan.report(10, 'is-exclude', G);
      clock.advance(125_000);
    }
    expect([router.wants(SSM), router.wants(G)]).toEqual([`include ${S}`, NOTHING]);
    expect(router.counters).toMatchObject({ 'group-limit': 3, 'source-limit': 3 });

    // The refused host may be watching too, so this leave is not fast.
    lan.report(11, 'allow', SSM, [S]);
    lan.report(10, 'block', SSM, [S]);
    expect(router.wants(SSM)).toBe(`include ${S}`);
    clock.advance(2000);
    lan.report(10, 'is-include', G, [T]);
    expect(router.wants(G)).toBe(`include ${T}`);
  });

  test('drops messages past its rate', () => {
    const { lan, router, clock } = settled('max-message-rate: 1');
    for (let count = 0; count < 12; count++) lan.report(10, 'to-exclude', G);
    expect(router.counters['rate-limit']).toBe(2);
    clock.advance(1000);
    lan.report(10, 'allow', SSM, [S]);
    expect([router.wants(G), router.wants(SSM)]).toEqual([ANY, `include ${S}`]);
  });

  test('past its rate, keeps the flows that are still wanted and adds none', () => {
    const { lan, router, clock } = settled('max-message-rate: 1');
    lan.report(10, 'to-exclude', G);
    lan.report(10, 'allow', SSM, [S]);
    for (let round = 0; round < 5; round++) {
      clock.advance(125_000);
      for (let count = 0; count < 10; count++) lan.report(11, 'to-include', G);
      lan.report(10, 'is-exclude', G, [S]);
      lan.report(10, 'is-include', SSM, [S, T]);
    }
    expect([router.wants(G), router.wants(SSM)]).toEqual([ANY, `include ${S}`]);
  });

  test('splits a query to fit the link', () => {
    const { lan } = settled();
    const sources = times(400, (n) => (family === 4 ? `192.0.${n >> 8}.${n & 255}` : `2001:db8::1:${n}`));
    lan.report(10, 'allow', SSM, sources);
    const queries = lan.queriesDuring(1, () => lan.report(10, 'to-include', SSM));
    expect(queries.flatMap((query) => query.sources)).toEqual(sources);
    expect(Math.max(...queries.map(({ frame }) => frame.length))).toBeLessThanOrEqual(1514);
  });

  test('counts what is not from the link or names bad addresses', () => {
    const { lan, router } = settled();
    lan.report(10, 'to-exclude', G, [], { ttl: 2 });
    lan.report(10, 'to-exclude', S);
    lan.report(10, 'allow', G, [G]);
    expect(router.counters).toEqual({ received: 3, 'not-from-link': 1, 'bad-address': 2 });
    expect(router.interest.groups()).toEqual([]);
  });

  test('survives damaged frames', () => {
    const { lan, router } = settled();
    const [{ frame, ...packet }] = ours(lan.queries);
    const damage = fc.property(fc.nat(frame.length), fc.uint8Array({ maxLength: 40 }), (at, bytes) => {
      lan.deliver(Buffer.concat([frame.subarray(0, at), bytes]));
      lan.deliver(encodeIpFrame({ ...packet, payload: Buffer.from(bytes) }, '02:00:00:00:00:10'));
    });
    fc.assert(damage, { numRuns: 300 });
    expect(router.counters.malformed).toBeGreaterThan(0);
    expect(router.interest.groups()).toEqual([]);
  });
});

test('MLD needs a link-local source and the router alert', () => {
  const { lan, router } = settled();
  for (const header of [{ source: '2001:db8::10' }, { routerAlert: false }, { source: '::' }]) {
    lan.report(10, 'to-exclude', 'ff15::1', [], header);
  }
  expect([router.wants('ff15::1'), router.counters['not-from-link']]).toEqual([NOTHING, 2]);
});

test('an MLDv1 host that joins from :: is asked again until it has an address, but not for ever', () => {
  const { lan, router } = settled();
  const header = { source: '::' };
  const host = lan.answer('ff15::1', () => lan.older(10, 131, 'ff15::1', header));
  lan.clock.advance(2000);
  header.source = 'fe80::10';
  lan.clock.advance(1500);
  expect(router.wants('ff15::1')).toBe(ANY);
  host.isMember = false;
  lan.older(10, 132, 'ff15::1');
  lan.clock.advance(2000);
  expect(router.wants('ff15::1')).toBe(NOTHING);
  expect(lan.queriesDuring(5000, () => lan.older(11, 131, 'ff02::1:ff00:11', { source: '::' }))).toEqual([]);
  lan.answer('ff15::2', () => lan.older(11, 131, 'ff15::2', { source: '::' }));
  expect(lan.queriesDuring(60_000).length).toBeLessThanOrEqual(5);
});

test('hosts without an IPv4 address are told apart', () => {
  const { lan, router } = settled();
  for (const host of [10, 11]) lan.report(host, 'to-exclude', '239.1.1.1', [], { source: '0.0.0.0' });
  lan.report(10, 'to-include', '239.1.1.1', [], { source: '0.0.0.0' });
  expect(router.wants('239.1.1.1')).toBe(ANY);
});

test('a host that joined with IGMPv3 can leave with IGMPv2', () => {
  const { lan, router } = settled();
  lan.report(10, 'to-exclude', '239.1.1.1');
  expect(router.wants('239.1.1.1')).toBe(ANY);
  lan.older(10, 0x17, '239.1.1.1');
  expect(router.wants('239.1.1.1')).toBe(NOTHING);
});

test('the group field of an IGMPv1 query is ignored', () => {
  const { lan, router, clock } = settled();
  lan.report(10, 'to-exclude', '239.1.1.1');
  lan.older(20, 0x11, '239.1.1.1');
  clock.advance(60_000);
  expect([router.wants('239.1.1.1'), router.counters['older-querier']]).toEqual([ANY, 1]);
});

test('leaves are ignored while an IGMPv1 host is a member', () => {
  const { lan, router } = settled();
  lan.older(10, 0x12, '239.1.1.1');
  lan.older(11, 0x16, '239.1.1.1');
  expect(lan.queriesDuring(60_000, () => lan.older(11, 0x17, '239.1.1.1'))).toEqual([]);
  expect(router.wants('239.1.1.1')).toBe(ANY);
});

test('without fast leaves, an IGMPv3 leave spares an IGMPv1 member', () => {
  const { lan, router, clock } = settled('fast-leave: false');
  lan.older(10, 0x12, '239.1.1.1');
  lan.report(11, 'to-exclude', '239.1.1.1');
  lan.report(11, 'to-include', '239.1.1.1');
  clock.advance(10_000);
  expect(router.wants('239.1.1.1')).toBe(ANY);
});

test("a link's sources are let in by its forwarder alone", () => {
  const { lan, router, clock } = settled();
  const second = lan.addRouter(2);
  second.reconfigure(instanceConfig('source-routes: [{ prefix: 192.0.2.0/24, interface: lan }]'));
  clock.advance(5000);
  const subnet = { instance: 'public', prefix: { address: '10.0.0.0', length: 24 }, port: 'lan' };
  expect(router.rpfRoutes()).toEqual([{ ...subnet, forwards: true, isConnected: true }]);
  expect(second.rpfRoutes()).toMatchObject([{ ...subnet, forwards: false }, { forwards: false }]);
  router.link.change({ up: false });
  expect(router.rpfRoutes()).toEqual([]);
});

test('under BMLD, one router of a link takes the sources of kernel routes, and knows when they could loop', () => {
  const { lan, router, clock } = settled();
  router.reconfigure(instanceConfig('bmld: {}'));
  expect(router.sourcePolicy('lan', 4)).toEqual({ forwards: true, mayLoop: false });
  let told;
  router.watchRoutes(() => (told = router.sourcePolicy('lan', 4)));
  const second = lan.addRouter(2);
  second.reconfigure(instanceConfig('bmld: {}'));
  clock.advance(5000);
  expect(told).toEqual({ forwards: true, mayLoop: true });
  expect(second.sourcePolicy('lan', 4)).toEqual({ forwards: false, mayLoop: true });
  second.link.change({ up: false });
  clock.advance(60_000);
  expect(told).toEqual({ forwards: true, mayLoop: false });
  router.delegate('lan', 4, () => undefined);
  expect(told).toEqual({ forwards: true, mayLoop: true });
  expect(router.sourcePolicy('lan', 6)).toEqual({ forwards: true, mayLoop: false });
});
