// Leaves from hosts that change their identity or hide behind a switch, and what the limits refuse.
import { describe, expect, test } from 'vitest';
import { instanceConfig, Lan } from '../../support/sim/membership.js';

const [ANY, NOTHING] = ['exclude', 'include'];

describe.each([
  { family: 4, G: '239.1.1.1', S: '192.0.2.1', T: '192.0.2.2', former: '0.0.0.0', join: 0x16, leave: 0x17 },
  { family: 6, G: 'ff15::1', S: '2001:db8::1', T: '2001:db8::2', former: 'fe80::a', join: 131, leave: 132 },
])('IPv$family', ({ family, G, S, T, former, join, leave }) => {
  const group = (n) => (family === 4 ? `239.2.${n >> 8}.${n & 255}` : `ff15::2:${n.toString(16)}`);

  /** A forwarder and a standby. */
  function settled(settings?) {
    const lan = new Lan();
    const routers = [lan.addRouter(1, settings), lan.addRouter(2, settings)];
    lan.clock.advance(5000);
    const wanted = (address = G) => [...new Set(routers.map((router) => router.fetches(address)))].join();
    return { lan, routers, wanted, clock: lan.clock };
  }

  describe.each([
    ['group', 'to-exclude', 'is-exclude', 'to-include', [], ANY],
    ['source', 'allow', 'is-include', 'block', [S], `include ${S}`],
  ])('of a %s', (_, on, stays, off, sources, filter) => {
    test.each([
      ['a new address', (lan) => lan.report(10, off, G, sources)],
      [
        'a new address that has reported',
        (lan) => [stays, off].map((type) => lan.report(10, type, G, sources)),
      ],
      ['a new address and MAC', (lan) => lan.report(11, off, G, sources)],
      ['an older version', (lan) => lan.older(10, leave, G)],
    ])('a leave from %s ends the flow, unless another member answers', (_, sendLeave) => {
      for (const hasOther of [false, true]) {
        const { lan, wanted, clock } = settled();
        lan.report(10, on, G, sources, { source: former });
        if (hasOther) lan.answer(G, () => lan.report(20, stays, G, sources));
        expect(lan.queriesDuring(1, () => sendLeave(lan))).toMatchObject([{ group: G, sources }]);
        clock.advance(1998);
        expect(wanted()).toBe(filter);
        clock.advance(10);
        expect(wanted()).toBe(hasOther ? filter : NOTHING);
      }
    });

    test('a leave that is repeated asks nothing of the other members', () => {
      const { lan, wanted } = settled();
      for (const host of [10, 11]) lan.report(host, on, G, sources);
      const leaveTwice = () => [0, 1].forEach(() => lan.report(10, off, G, sources));
      expect([lan.queriesDuring(5000, leaveTwice), wanted()]).toEqual([[], filter]);
    });

    test.each([
      ['queries', (lan) => lan.query(50, family), {}],
      ['has kept a join back', (lan) => lan.report(30, 'is-exclude', group(1)), {}],
      ...(family === 4 ? [['reports from no address', () => undefined, { source: former }]] : []),
    ])('behind a switch that %s, a leave does not interrupt a hidden member', (_, showSwitch, header) => {
      const { lan, wanted, clock } = settled();
      showSwitch(lan);
      lan.report(10, on, G, sources, header);
      lan.report(10, off, G, sources, header);
      clock.advance(1500);
      expect(wanted()).toBe(filter);
      lan.report(11, stays, G, sources, header);
      clock.advance(10_000);
      expect(wanted()).toBe(filter);
    });
  });

  describe.each(['the querier', 'another querier'])('at a limit, with %s', (querier) => {
    function limited(settings) {
      const made = settled(settings);
      if (querier === 'another querier')
        made.lan.query(50, family, {}, { source: family === 4 ? '1.1.1.1' : 'fe80::' });
      return made;
    }

    describe.each([
      ['group', 'max-groups: 1', (lan) => lan.report(11, 'is-exclude', group(1)), ANY],
      ['source', 'max-sources: 1', (lan) => lan.report(11, 'is-include', group(1), [T]), `include ${T}`],
    ])('a refused %s', (_, settings, report, filter) => {
      test.each([
        ['another leaves', ({ lan }) => lan.report(10, 'block', G, [S])],
        [
          'the limit is raised',
          ({ routers }) => routers.forEach((each) => each.reconfigure(instanceConfig())),
        ],
      ])('is served once %s', (_, makeRoom) => {
        const made = limited(settings);
        const { lan, wanted, clock } = made;
        lan.report(10, 'allow', G, [S]);
        lan.answer(group(1), () => report(lan));
        expect([lan.queriesDuring(30_000), wanted(group(1))]).toEqual([[], NOTHING]);
        makeRoom(made);
        clock.advance(2500);
        expect(wanted(group(1))).toBe(filter);
      });
    });

    test('joins and leaves past the rate are served once it allows, and then the queries end', () => {
      const { lan, wanted, clock } = limited('max-message-rate: 10');
      lan.report(10, 'to-exclude', G);
      for (let count = 0; count < 100; count++) lan.report(12, 'to-include', group(2));
      lan.report(10, 'to-include', G);
      lan.answer(group(1), () => lan.report(11, 'is-exclude', group(1)));
      expect([wanted(), wanted(group(1))]).toEqual([ANY, NOTHING]);
      clock.advance(2500);
      expect([wanted(), wanted(group(1))]).toEqual([NOTHING, ANY]);
      expect(lan.queriesDuring(60_000)).toEqual([]);
    });
  });

  test('leaves past the limit on queries get theirs later', () => {
    const lan = new Lan();
    const router = lan.addRouter(1);
    lan.clock.advance(5000);
    for (const type of [join, leave]) for (let n = 1; n <= 1250; n++) lan.older(10, type, group(n));
    expect(router.counters['query-limit']).toBe(250);
    lan.clock.advance(3100);
    expect(router.interest.groups()).toEqual([]);
  });
});
