// Queriers, switches and hosts that are no bierd.
import { describe, expect, test } from 'vitest';
import { ByteWriter } from '../../../src/net/bytes.js';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { encodeHeartbeat } from '../../../src/overlay/membership/heartbeat-message.js';
import { checksumOf } from '../../../src/overlay/igmp-mld/messages.js';
import { Lan, macOf } from '../../support/sim/membership.js';

const [ANY, NOTHING] = ['exclude', 'include'];
const HOUR_MS = 3_600_000;

describe.each([
  { family: 4, G: '239.1.1.1', SSM: '232.1.1.1', S: '192.0.2.1', join: 0x16, leave: 0x17, advertise: 0x30 },
  { family: 6, G: 'ff15::1', SSM: 'ff3e::8000:1', S: '2001:db8::1', join: 131, leave: 132, advertise: 151 },
])('IPv$family', ({ family, G, SSM, S, join, leave, advertise }) => {
  const address = (station) => (family === 4 ? `10.0.0.${station}` : `fe80::${station}`);
  const ours = (messages) => messages.filter(({ source }) => source.includes(':') === (family === 6));
  const subnet = (number) => [`10.0.0.${number}`, `fe80::${number}`, `2001:db8:1::${number}`];

  /** Routers 5 and up, with a viewer. `history` gives the successive sets of forwarders. */
  function lanWith(...settings) {
    const lan = new Lan();
    const routers = settings.map((each, index) => lan.addRouter(5 + index, each, subnet(5 + index)));
    const viewer = lan.answer(G, () => lan.report(100, 'is-exclude', G));
    const takes = (router) =>
      router
        .rpfRoutes()
        .some(({ prefix, forwards }) => forwards && prefix.address.includes(':') === (family === 6));
    const history = (ms, eachStep = () => undefined, stepMs = 50) => {
      const seen = [];
      for (let elapsed = 0; elapsed < ms; elapsed += stepMs) {
        eachStep(elapsed);
        lan.clock.advance(stepMs);
        const now = routers.flatMap((router, index) =>
          router.wants(G) === ANY && takes(router) ? 5 + index : [],
        );
        if (seen.at(-1) !== now.join()) seen.push(now.join());
      }
      return seen;
    };
    return { lan, routers, viewer, history };
  }

  function settled(...settings) {
    const made = lanWith(...settings);
    made.lan.clock.advance(5000);
    return made;
  }

  describe.each([
    ['a lower address', {}, {}],
    ['another subnet', {}, { source: family === 4 ? '1.1.1.1' : 'fe80::' }],
    ['no address', {}, { source: family === 4 ? '0.0.0.0' : '::' }],
    ['the longest timers', { robustness: 7, intervalMs: 31_744_000, maxResponseMs: 3_174_000 }, {}],
    ['the shortest timers', { robustness: 1, intervalMs: 1000, maxResponseMs: 0 }, {}],
    ['an older version', { version: 2 }, {}],
    ['the oldest version', { version: family === 4 ? 1 : 2 }, {}],
  ])('a querier with %s', (_, fields, header) => {
    const query = (lan) => lan.query(1, family, fields, header);

    test('delays no start, and stops no delivery, though no host answers it', () => {
      const { lan, history } = lanWith('query-interval: 10s');
      history(1000, () => query(lan));
      expect(history(90_000, () => query(lan), 500)).toEqual(['5']);
      expect(history(90_000, undefined, 500)).toEqual(['5']);
    });

    test("silences this router for no longer than this router's timers say", () => {
      const { lan, viewer } = settled('');
      viewer.isMember = false;
      lan.report(100, 'to-include', G);
      lan.clock.advance(5000);
      const general = ours(lan.queriesDuring(255_000, () => query(lan))).filter(({ group }) => !group);
      expect(general).not.toEqual([]);
    });

    test('leaves one of two routers to forward, and the other to take over in 3 s', () => {
      const { lan, routers, history } = lanWith('', '');
      const often = (elapsed) => elapsed % 500 === 0 && query(lan);
      expect(history(5000, often)).toEqual(['', '5']);
      routers[0].link.change({ up: false });
      expect(history(3050, often)).toEqual(['', '6']);
      routers[0].link.change({ up: true });
      expect(history(5000, often)).toEqual(['', '5']);
    });
  });

  test("another's query for a group cuts off no member, on either router", () => {
    const { lan, routers, history } = settled('', '');
    lan.report(100, 'allow', SSM, [S]);
    for (const station of [1, 50]) {
      lan.query(station, family, { group: G, maxResponseMs: 100 });
      lan.query(station, family, { group: SSM, sources: [S], maxResponseMs: 100 });
    }
    expect(history(10_000)).toEqual(['5']);
    for (const router of routers)
      expect([router.fetches(G), router.fetches(SSM)]).toEqual([ANY, `include ${S}`]);
  });

  test.each(['older', 'current'])(
    'under another querier, the leave of an %s host ends the flow',
    (version) => {
      const { lan, routers, viewer } = settled('', '');
      lan.query(1, family, { version: version === 'older' ? 2 : 3 });
      if (version === 'older') lan.older(101, join, G);
      viewer.isMember = false;
      const queries = lan.queriesDuring(2010, () =>
        version === 'older' ? lan.older(101, leave, G) : lan.report(100, 'to-include', G),
      );
      expect(queries.map(({ source, group }) => [source, group])).toEqual([0, 1].map(() => [address(5), G]));
      expect(routers.map((router) => router.fetches(G))).toEqual([NOTHING, NOTHING]);
    },
  );

  test('hosts that an older querier holds back keep their channels, and can join others', () => {
    const {
      lan,
      routers: [router],
    } = settled('');
    const other = `${SSM}1`;
    lan.report(101, 'allow', SSM, [S]);
    for (let round = 0; round < 5; round++) {
      lan.query(1, family, { version: 2 });
      for (const group of [SSM, other]) lan.older(101, join, group);
      lan.clock.advance(125_000);
      expect([router.wants(SSM), router.wants(other)]).toEqual([`include ${S}`, ANY]);
    }
    for (const group of [SSM, other]) lan.older(101, leave, group);
    lan.clock.advance(2000);
    expect([router.wants(SSM), router.wants(other)]).toEqual([NOTHING, NOTHING]);
  });

  test('400 s after an older querier has gone, older reports in the SSM range are refused again', () => {
    const {
      lan,
      routers: [router],
    } = settled('');
    lan.query(50, family, { version: 2 });
    // What a restart takes over is saved when the routes' watchers are called.
    let saved = 2;
    router.watchRoutes(() => (saved = router.linkOn('lan', family).foreignVersion));
    lan.clock.advance(400_000);
    lan.older(101, join, SSM);
    expect([saved, router.wants(SSM)]).toEqual([undefined, NOTHING]);
  });

  test.each([
    [['', 'always-forward: true'], '6'],
    [['always-forward: true', 'always-forward: true'], '5,6'],
  ])('with %j, the forwarders are %s', (settings, forwarders) => {
    expect(lanWith(...settings).history(5000)).toEqual(['', forwarders]);
  });

  test('with older queries too, a router that is cut off leaves the link to the other', () => {
    const older = 'igmp-version: 2, mld-version: 1';
    const { routers, history } = settled(older, older);
    routers[0].setCutOff(true);
    expect(history(1100)).toEqual(['', '6']);
  });

  describe('heartbeats', () => {
    const flags = { isCutOff: false, alwaysForwards: true };
    const forged = (holdMs, ...stations) => {
      const heard = stations.map((station) => ({ mac: macOf(station), challenge: 1, response: 1 }));
      return encodeHeartbeat({ holdMs, flags, heard });
    };

    test.each([
      ['name no router', forged(HOUR_MS)],
      ['name this router', forged(HOUR_MS, 5)],
      ['have no challenges', forged(HOUR_MS, 5).slice(0, 1)],
    ])('that %s displace nobody while no data follows', (_, extensions) => {
      const { lan, history } = settled('');
      const forge = () => (lan.query(1, family), lan.heartbeat(1, family, extensions));
      expect(history(10_000, forge)).toEqual(['5']);
    });

    test('that were recorded displace nobody', () => {
      const { lan, routers, history } = settled('', '');
      const recorded = lan.heartbeats.filter(({ source }) => source === address(5));
      routers[0].link.change({ up: false });
      lan.clock.advance(4000);
      expect(history(5000, () => recorded.forEach(({ frame }) => lan.deliver(frame)))).toEqual(['6']);
    });

    test('delay a start by one dead interval at most, if there is one', () => {
      const { lan, history } = lanWith('');
      lan.heartbeat(1, family, forged(HOUR_MS, 5));
      expect(history(3050)).toEqual(['', '5']);
    });

    test('that keep coming delay a start and a takeover by 1 s', () => {
      const { lan, routers, history } = lanWith('', '');
      const forge = () => lan.heartbeat(1, family, forged(HOUR_MS, 5, 6));
      expect(history(2050, forge)).toEqual(['', '5']);
      routers[0].link.change({ up: false });
      expect(history(4050, forge)).toEqual(['', '6']);
    });

    test('in the name of a router that has failed do not keep it alive', () => {
      const { lan, routers, history } = settled('', '');
      routers[0].link.change({ up: false });
      expect(history(6050, () => lan.heartbeat(5, family, forged(HOUR_MS, 6)))).toEqual(['', '6']);
    });

    test('without challenges count while their sender is the querier, and acts as one', () => {
      const { lan, history } = settled('');
      lan.listeners.push(({ records = [] }) => {
        for (const { type, group, sources } of records) {
          if (type === 'block') lan.clock.after(1, () => lan.query(2, family, { group, sources }));
        }
      });
      const heartbeat = () => lan.heartbeat(2, family, forged(2000, 5).slice(0, 1));
      expect(history(5000, heartbeat)).toEqual(['5']);
      lan.query(2, family);
      expect(history(5000, () => (heartbeat(), lan.data(2)))).toEqual(['']);
      expect(history(10_000, heartbeat)).toEqual(['']);
      lan.query(1, family);
      expect(history(2050, heartbeat)).toEqual(['', '5']);
    });

    test.each([0, 1, HOUR_MS])("in a router's name, with a hold of %i ms, change nothing", (holdMs) => {
      const { lan, routers, history } = settled('', '');
      const forge = () => [5, 6].forEach((station) => lan.heartbeat(station, family, forged(holdMs, 5, 6)));
      expect(history(5000, forge)).toEqual(['5']);
      routers[0].link.change({ up: false });
      expect(history(3050)).toEqual(['', '6']);
    });

    test('from more stations than are watched do not hide a router', () => {
      const { lan, history } = settled('', '');
      const forge = () =>
        Array.from({ length: 40 }, (_, n) => lan.heartbeat(10 + n, family, forged(HOUR_MS)));
      expect(history(5000, forge, 250)).toEqual(['5']);
    });

    test('count while data comes with them', () => {
      const { lan, history } = settled('');
      const forward = () => (lan.heartbeat(1, family, forged(2000).slice(0, 1)), lan.data(1));
      expect(history(5000, forward)).toEqual(['5', '']);
      expect(history(3050)).toEqual(['', '5']);
    });
  });

  test('a router that claims the link counts as a forwarder only while its data comes', () => {
    const {
      lan,
      routers: [router],
      history,
    } = settled('', '');
    const forwarders = () => router.forwardersOn('lan', family, macOf(50));
    expect(forwarders()).toEqual([macOf(6)]);
    history(200, () => lan.data(50));
    history(10_000, () => (lan.data(50), expect(forwarders()).toEqual([macOf(6), macOf(50)])));
    history(4000, () => lan.data(50, family === 4 ? 6 : 4));
    expect(forwarders()).toEqual([macOf(6)]);
  });

  describe('Multicast Router Discovery', () => {
    const during = (lan, ms, action = () => undefined) => {
      const before = lan.discoveries.length;
      action();
      lan.clock.advance(ms);
      return ours(lan.discoveries.slice(before));
    };
    const solicit = (lan, damage = 0) => {
      const header = { source: address(50), destination: family === 4 ? '224.0.0.2' : 'ff02::2' };
      const payload = new ByteWriter()
        .u8(advertise + 1)
        .u24(0)
        .finish();
      payload.writeUInt16BE(checksumOf(header.source, header.destination, payload) ^ damage, 2);
      const packet = { ...header, protocol: family === 4 ? 2 : 58, ttl: 1, routerAlert: true, payload };
      lan.deliver(encodeIpFrame(packet, macOf(50)));
    };

    test('advertises three times at the start, and then every 20 s', () => {
      const lan = new Lan();
      const initial = during(lan, 2000, () => lan.addRouter(1));
      const destination = family === 4 ? '224.0.0.106' : 'ff02::6a';
      expect(initial).toHaveLength(3);
      expect(initial[0]).toMatchObject({ at: 0, source: address(1), destination, ttl: 1, routerAlert: true });
      expect([...initial[0].payload].toSpliced(2, 2)).toEqual([advertise, 20, 0, 125, 0, 2]);
      expect(during(lan, 110_000)).toHaveLength(5);
    });

    test('a standby advertises every 4 s, and after each query', () => {
      const { lan } = settled('', '');
      const ofStandby = (...args) => during(lan, ...args).filter(({ source }) => source === address(6));
      expect(ofStandby(41_000).length).toBeGreaterThanOrEqual(10);
      expect(ofStandby(250, () => lan.query(1, family))).toHaveLength(1);
    });

    test('answers a sound solicitation, and many no faster than RFC 4286 allows', () => {
      const {
        lan,
        routers: [router],
        history,
      } = settled('');
      expect(during(lan, 2000, () => solicit(lan, 1))).toEqual([]);
      expect(router.counters.malformed).toBe(1);
      expect(during(lan, 2000, () => solicit(lan))).toHaveLength(1);
      expect(during(lan, 0, () => history(1000, () => solicit(lan), 5)).length).toBeLessThanOrEqual(5);
    });

    test('terminates when it stops, and not when it restarts', () => {
      const { lan, routers } = settled('', '');
      const types = (action) => during(lan, 0, action).map(({ payload }) => payload[0]);
      expect(types(() => routers[0].removePort('lan'))).toEqual([advertise + 2]);
      expect(types(() => (routers[1].announceAbsence(60_000), routers[1].removePort('lan')))).toEqual([
        advertise,
      ]);
    });

    test('lets two forwarders find each other whose first queries were lost', () => {
      const { lan, history } = lanWith('', '');
      lan.isBlocked = (from) => from !== undefined;
      expect(history(30_000).at(-1)).toBe('5,6');
      lan.isBlocked = () => false;
      expect(history(21_000)).toEqual(['5,6', '5']);
    });
  });
});
