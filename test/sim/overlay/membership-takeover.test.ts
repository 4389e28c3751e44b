import { describe, expect, test } from 'vitest';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { MAX_WATCHED_ROUTERS } from '../../../src/overlay/membership/heartbeat.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { instanceConfig, Lan } from '../../support/sim/membership.js';

const [ANY, NOTHING] = ['exclude', 'include'];

describe.each(['239.1.1.1', 'ff15::1'])('routers that share the viewers of %s', (G) => {
  function routersOnLan(count = 2, settings = '') {
    const lan = new Lan();
    const routers = Array.from({ length: count }, (_, index) => lan.addRouter(index + 1, settings));
    lan.clock.advance(5000);
    lan.report(100, 'to-exclude', G);
    const forwarders = () => routers.flatMap((router, index) => (router.wants(G) === ANY ? index + 1 : []));
    /** The successive sets of forwarders, as `1`, `` and `2`. */
    const history = (ms, eachStep = () => undefined) => {
      const seen = [];
      for (let elapsed = 0; elapsed < ms; elapsed += 10) {
        eachStep();
        lan.clock.advance(10);
        if (seen.at(-1) !== forwarders().join()) seen.push(forwarders().join());
      }
      return seen;
    };
    const silence = (router) => (lan.isBlocked = (from) => from === router.link);
    return { lan, routers, history, silence };
  }

  test.each([
    ['', ANY],
    ['hot-standby: false', NOTHING],
  ])('with "%s", the one that does not forward fetches %s', (settings, fetched) => {
    const [, second] = routersOnLan(2, settings).routers;
    expect([second.wants(G), second.fetches(G)]).toEqual([NOTHING, fetched]);
  });

  test.each(['', 'igmp-version: 2, mld-version: 1'])(
    'with "%s", just one of two others takes over within 3 s',
    (settings) => {
      const { routers, history } = routersOnLan(3, settings);
      routers[0].link.change({ up: false });
      expect(history(3010)).toEqual(['', '2']);
      expect(history(10_000)).toEqual(['2']);
    },
  );

  test('one that stops hands over in 1 s', () => {
    const { routers, history } = routersOnLan();
    routers[0].removePort('lan');
    expect(history(1010)).toEqual(['', '2']);
  });

  test('one that announces a restart is waited for that long', () => {
    const { routers, history } = routersOnLan();
    routers[0].announceAbsence(30_000);
    routers[0].removePort('lan');
    expect(history(30_000)).toEqual(['']);
    expect(history(1010)).toEqual(['', '2']);
  });

  test('a silent one is left alone while its data comes', () => {
    const { lan, routers, history, silence } = routersOnLan();
    silence(routers[0]);
    expect(history(60_000, () => lan.data(routers[0]))).toEqual(['1']);
    expect(history(3010).at(-1)).toContain('2');
  });

  test('one other serves the groups that a silent one cannot have, until it is back', () => {
    const { lan, routers, history, silence } = routersOnLan(3);
    const late = `${G}1`;
    const servers = () => routers.slice(1).map((router) => router.wants(late));
    silence(routers[0]);
    history(2010, () => lan.data(routers[0]));
    lan.report(100, 'to-exclude', late);
    expect([history(10_000, () => lan.data(routers[0])), servers()]).toEqual([['1'], [ANY, NOTHING]]);
    lan.isBlocked = () => false;
    expect([history(510), servers()]).toEqual([['1'], [NOTHING, NOTHING]]);
  });

  test('lost heartbeats alone bring no second forwarder', () => {
    const { lan, routers, history, silence } = routersOnLan();
    silence(routers[0]);
    lan.clock.advance(2100);
    lan.isBlocked = () => false;
    expect(history(10_000)).toEqual(['1']);
  });

  test('when a split LAN heals, one of its two forwarders steps down within a heartbeat', () => {
    const { lan, history } = routersOnLan();
    lan.isBlocked = (from) => from !== undefined;
    expect(history(10_000)).toEqual(['1', '1,2']);
    lan.isBlocked = () => false;
    expect(history(510).at(-1)).toBe('1');
  });

  test('a router that is alone sends no heartbeat, and one for each query of a foreign router', () => {
    const { lan } = routersOnLan(1);
    lan.clock.advance(300_000);
    expect(lan.heartbeats).toEqual([]);
    lan.deliver(lan.queries.at(-1).frame);
    lan.clock.advance(60_000);
    expect(lan.heartbeats).toHaveLength(1);
  });
});

test('heartbeats that are cut short are counted, and those of too many routers are not tracked', () => {
  const lan = new Lan();
  const router = lan.addRouter(1);
  const heartbeat = (station, value) => {
    const report = { kind: 'report', records: [], extensions: [{ type: 65535, value }] };
    const packet = encodeMessage(report, { source: `10.0.0.${station}`, destination: '224.0.0.22', ttl: 1 });
    lan.deliver(encodeIpFrame(packet, `02:00:00:00:01:${station}`));
  };
  for (const length of [0, 3, 7]) heartbeat(10, Buffer.alloc(length, 1));
  expect(router.counters.malformed).toBe(3);
  for (let station = 10; station < 60; station++) heartbeat(station, Buffer.alloc(4, 1));
  lan.clock.advance(10);
  expect(lan.heartbeats.map(({ extensions }) => extensions[0].value.length)).toEqual([
    4 + 6 * MAX_WATCHED_ROUTERS,
  ]);
});

test.each([
  ['', true],
  ['bmld: {}', false],
])(
  'with MVPN and "%s", whether a router that is not the forwarder takes the sources is %s',
  (keys, forwards) => {
    const lan = new Lan();
    const [, second] = [lan.addRouter(1), lan.addRouter(2)];
    second.reconfigure({ ...instanceConfig(keys), mvpn: {} });
    lan.clock.advance(5000);
    expect(second.rpfRoutes()).toMatchObject([{ forwards }]);
  },
);

test('queriers that take turns cause no work for the groups of a router', () => {
  const lan = new Lan();
  const router = lan.addRouter(9);
  lan.clock.advance(5000);
  lan.report(100, 'to-exclude', '239.1.1.1');
  let published = 0;
  router.delegate('lan', 4, () => published++);
  const query = {
    kind: 'query',
    version: 3,
    maxResponseMs: 1000,
    robustness: 2,
    intervalMs: 125_000,
    sources: [],
    extensions: [],
  };
  for (let turn = 0; turn < 100; turn++) {
    const header = {
      source: `10.0.0.${1 + (turn % 2)}`,
      destination: '224.0.0.1',
      ttl: 1,
      routerAlert: true,
    };
    lan.deliver(encodeIpFrame(encodeMessage(query, header), '02:00:00:00:00:01'));
  }
  // Once, for the delegate.
  expect(published).toBe(1);
});
