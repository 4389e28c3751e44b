import { describe, expect, test } from 'vitest';
import { decodeIpPacket, encodeIpPacket } from '../../../src/net/ip-packet.js';
import { encodeIdentity } from '../../../src/overlay/bmld/extensions.js';
import { decodeMessage, encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { Domain, settledDomain } from '../../support/sim/bmld.js';
import { times } from '../../support/config.js';

const G = '239.1.1.1';
const [S, T] = ['192.0.2.1', '192.0.2.2'];
const [NODES, QUERIERS] = ['239.255.98.1', '239.255.98.2'];

const decoded = (sent) =>
  sent.map(({ from, bfrIds, packet }) => {
    const ip = decodeIpPacket(packet);
    return { from, bfrIds, ...ip, ...decodeMessage(ip) };
  });
const reports = (sent) => decoded(sent).filter(({ kind }) => kind === 'report');
const vxlan = (id, group = G) => ({ encapsulation: 'vxlan', id, group });

describe('messages', () => {
  test('go to the right groups and routers, with TTL 64, no router alert and the extension', () => {
    const { domain, routers } = settledDomain(...times(4, () => '{ nodes: 1-3, queriers: [1, 2] }'));
    const sent = decoded(domain.sentDuring(125_000, () => routers[2].want('ff15::1', 'exclude')));
    const header = { ttl: 64, routerAlert: false };
    const extensions = (bfrId) => [
      { type: 65534, value: Buffer.from(`0100000${bfrId}20010db8${'0'.repeat(23)}${bfrId}`, 'hex') },
      { type: 65535, value: Buffer.from('\x80\x06public', 'latin1') },
    ];
    const report = { from: 3, bfrIds: [1, 2], source: '2001:db8::3', destination: 'ff15::b1e:2' };
    const record = (type) => ({ ...header, ...report, extensions: extensions(3), records: [{ type }] });
    const query = { ...header, kind: 'query', from: 1, bfrIds: [2, 3], extensions: extensions(1) };
    expect(sent).toMatchObject([
      record('to-exclude'),
      record('to-exclude'),
      { ...query, source: '0.0.0.0', destination: NODES },
      { ...query, source: '2001:db8::1', destination: 'ff15::b1e:1' },
      record('is-exclude'),
    ]);
    expect(routers.map((router) => router.bfrIds('ff15::1'))).toEqual([[3], [3], [], []]);
  });

  test('have the published layout', () => {
    const value = encodeIdentity({ subDomain: 1, bfrId: 7, prefix: '192.0.2.7' });
    const records = [{ type: 'to-exclude', group: G, sources: [] }];
    const report = { kind: 'report', records, extensions: [{ type: 65534, value }] };
    const { payload } = encodeMessage(report, { source: '192.0.2.7', destination: QUERIERS, ttl: 64 });
    expect(payload.toString('hex')).toBe('2200a6e58000000104000000ef010101fffe000801000007c0000207');
  });

  test('are dropped and counted unless they are what their group is for', () => {
    const [querier] = settledDomain('{}', '{}').routers;
    const extension = (identity) => ({
      type: 65534,
      value: encodeIdentity({ subDomain: 1, bfrId: 2, prefix: '2001:db8::2', ...identity }),
    });
    const report = { kind: 'report', records: [{ type: 'to-exclude', group: G, sources: [] }] };
    const query = {
      kind: 'query',
      version: 3,
      sources: [],
      maxResponseMs: 100,
      robustness: 2,
      intervalMs: 0,
    };
    const packet = (message, destination, extensions = [extension()]) =>
      encodeIpPacket(encodeMessage({ ...message, extensions }, { source: '0.0.0.0', destination, ttl: 64 }));
    const olderReport = { source: S, destination: QUERIERS, ttl: 1, protocol: 2 };
    const cases = [
      ['unexpected-message', packet(report, NODES)],
      ['unexpected-message', packet(query, QUERIERS)],
      ['unexpected-message', packet({ ...query, version: 2 }, NODES, [])],
      [
        'unexpected-message',
        encodeIpPacket({ ...olderReport, payload: Buffer.from('1600f9fcef010101', 'hex') }),
      ],
      ['unexpected-message', encodeIpPacket({ ...olderReport, protocol: 17, payload: Buffer.alloc(8) })],
      ['no-extension', packet(report, QUERIERS, [])],
      ['no-extension', packet(query, NODES, [])],
      ['no-extension', packet(report, QUERIERS, [extension(), extension()])],
      ['unknown-sender', packet(report, QUERIERS, [extension({ subDomain: 2 })])],
      ['unknown-sender', packet(report, QUERIERS, [extension({ bfrId: 9 })])],
      ['wrong-vpn', packet(report, QUERIERS, [extension(), { type: 65535, value: Buffer.of(128, 1, 97) }])],
      ['wrong-vpn', packet(query, NODES, [extension(), { type: 65535, value: Buffer.of(128, 0) }])],
      ['malformed', packet(report, QUERIERS, [{ type: 65534, value: Buffer.alloc(5) }])],
      ['malformed', packet(report, QUERIERS, [extension(), { type: 65535, value: Buffer.from([1, 9]) }])],
      ['malformed', packet(report, QUERIERS).subarray(0, 30)],
      ['bad-address', packet({ ...report, records: [{ type: 'allow', group: S, sources: [T] }] }, QUERIERS)],
    ];
    for (const [counter, bytes] of cases) {
      const before = querier.counters[counter] ?? 0;
      querier.protocol.receive(bytes);
      expect([counter, querier.counters[counter]]).toEqual([counter, before + 1]);
    }
    const { table } = querier.protocol.nodes[0].querier;
    expect(table.groups()).toEqual([]);
    querier.protocol.receive(packet(report, QUERIERS, [{ type: 7, value: Buffer.alloc(3) }, extension()]));
    expect(table.groups()).toEqual([G]);
  });

  test('are split to fit, and long source lists stay exact', () => {
    const { domain, routers } = settledDomain('{}', '{}');
    const [querier, listener] = routers;
    domain.maxPayload = 1000;
    const sources = times(200, (n) => `2001:db8::1:${n}`);
    const groups = times(3000, (n) => `ff15::2:${n}`);
    listener.want('ff15::1', 'exclude', ...sources);
    listener.want('ff15::2', 'exclude');
    const sent = domain.sentDuring(300_000, () => {
      listener.want('ff15::2', 'include', ...sources);
      for (const group of groups) listener.want(group, 'exclude');
    });
    expect(Math.max(...sent.map(({ packet }) => packet.length))).toBeLessThanOrEqual(1000);
    expect(sent.length).toBeLessThan(400);
    expect(groups.flatMap((group) => querier.bfrIds(group))).toHaveLength(3000);
    expect(sources.flatMap((source) => querier.bfrIds('ff15::1', source))).toEqual([]);
    expect(sources.flatMap((source) => querier.bfrIds('ff15::2', source))).toHaveLength(200);
    expect(['ff15::1', 'ff15::2'].map((group) => querier.bfrIds(group, '2001:db8::5'))).toEqual([[2], []]);
  });

  test('still carry their sources when a core link has room for none', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}');
    for (let bytes = 56; bytes < 72; bytes++) {
      domain.maxPayload = bytes;
      routers[1].want(G, 'include', `192.0.2.${bytes}`);
      clock.advance(100);
      expect(routers[0].bfrIds(G, `192.0.2.${bytes}`)).toEqual([2]);
    }
  });

  test('are repeated, so one may be lost', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}');
    const [querier, listener] = routers;
    for (const [sources, expected] of [
      [[S], [2]],
      [[T], []],
    ]) {
      let losses = 1;
      domain.isLost = () => losses-- > 0;
      listener.want(G, 'include', ...sources);
      clock.advance(1100);
      expect([losses < 0, querier.bfrIds(G, S)]).toEqual([true, expected]);
    }
  });
});

describe('queriers', () => {
  test('all track, and the next takes over from one that falls silent', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}', '{}');
    const querying = (sent) =>
      new Set(decoded(sent).flatMap(({ kind, from }) => (kind === 'query' ? [from] : [])));
    expect(querying(domain.sentDuring(300_000, () => routers[2].want(G, 'exclude')))).toEqual(new Set([1]));
    domain.routers.delete(1);
    for (let second = 0; second < 400; second++) {
      expect(routers[1].bfrIds(G)).toEqual([3]);
      clock.advance(1000);
    }
    expect(querying(domain.sentDuring(300_000))).toEqual(new Set([2]));
  });

  test('take over in time from one whose last query followed a leave', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}', '{}');
    for (const group of [G, '239.2.2.2']) routers[2].want(group, 'exclude');
    clock.advance(200_000);
    routers[2].want('239.2.2.2', 'include');
    clock.advance(2000);
    domain.routers.delete(1);
    for (let second = 0; second < 400; second++) {
      expect([second, routers[1].bfrIds(G)]).toEqual([second, [3]]);
      clock.advance(1000);
    }
  });

  test('keep what the elected one wants as a listener', () => {
    const { clock, routers } = settledDomain('{}', '{}');
    routers[0].want(G, 'exclude');
    clock.advance(600_000);
    expect(routers[1].bfrIds(G)).toEqual([1]);
  });

  test('learn at once after a restart, whether or not they win the election', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}', '{}');
    routers[1].want(G, 'include', S);
    for (const bfrId of [1, 3]) {
      clock.advance(20_000);
      const restarted = domain.start(bfrId);
      domain.connect();
      clock.advance(110);
      expect(restarted.bfrIds(G, S)).toEqual([2]);
    }
  });

  test('take the bit from an unreachable listener, and give it back when its path works again', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}', '{}');
    for (const listener of routers.slice(1)) listener.want(G, 'exclude');
    clock.advance(2000);
    domain.connect([1, 2]);
    clock.advance(1);
    expect(routers[0].bfrIds(G)).toEqual([2]);
    domain.isLost = () => true;
    domain.connect();
    clock.advance(2500);
    domain.isLost = () => false;
    clock.advance(700);
    expect(routers[0].bfrIds(G)).toEqual([2, 3]);
  });

  test('keep only what listeners want on their return, however soon that is', () => {
    const { domain, clock, routers } = settledDomain(...times(40, () => '{ queriers: 1 }'));
    const [querier, ...listeners] = routers;
    const bfrIds = listeners.map((_, index) => index + 2);
    const kept = '239.2.2.2';
    for (const listener of listeners) for (const group of [G, kept]) listener.want(group, 'exclude');
    clock.advance(2000);
    domain.isLost = () => true;
    for (const listener of listeners) listener.want(G, 'include');
    clock.advance(2000);
    domain.isLost = () => false;

    // The routes are back, and the last listener has reported, after the first slice of departures.
    clock.msPerReading = 5;
    querier.protocol.setReachable([]);
    clock.msPerReading = 0;
    querier.protocol.setReachable(bfrIds);
    const report = domain.sent.findLast(({ from, packet }) => from === 40 && packet[0] >> 4 === 4);
    querier.protocol.receive(report.packet);
    clock.advance(200);
    expect([querier.bfrIds(G), querier.bfrIds(kept)]).toEqual([[], bfrIds]);
  });

  test('hear from a listener to which they have become reachable', () => {
    const { domain, clock, routers } = settledDomain('{}', '{ querier: false }');
    domain.connect([2]);
    routers[1].want(G, 'exclude');
    clock.advance(5000);
    expect(routers[0].bfrIds(G)).toEqual([]);
    domain.connect();
    clock.advance(110);
    expect(routers[0].bfrIds(G)).toEqual([2]);
  });

  test('forget a listener that falls silent, and one that says goodbye', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}', '{}');
    for (const listener of routers.slice(1)) listener.want(G, 'exclude');
    clock.advance(2000);
    domain.routers.delete(2);
    routers[2].protocol.stop();
    clock.advance(10);
    expect([routers[0].bfrIds(G), routers[2].rows.size]).toEqual([[2], 0]);
    clock.advance(260_000);
    expect(routers[0].rows.has(G)).toBe(false);
  });

  test('write the rows of many groups over several turns, with the reports that came meanwhile', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}', '{}');
    const [querier, ...listeners] = routers;
    const groups = times(100, (n) => `239.2.0.${n}`);
    domain.isLost = () => true;
    const [first, second] = listeners.map((listener) =>
      domain.sentDuring(0, () => groups.forEach((group) => listener.want(group, 'exclude'))),
    );
    const hear = (sent) => sent.forEach(({ packet }) => querier.protocol.receive(packet));
    let written;
    hear(first);
    clock.after(0, () => {
      written = groups.filter((group) => querier.rows.has(group)).length;
      hear(second);
    });
    clock.advance(0);
    expect(written).toBeGreaterThan(0);
    expect(written).toBeLessThan(groups.length);
    expect(groups.map((group) => querier.bfrIds(group))).toEqual(groups.map(() => [2, 3]));
  });

  test('refuse new state past the limits of one listener, and no other', () => {
    const limits = '{ max-groups: 2, max-sources: 1, max-networks: 1 }';
    const { clock, routers } = settledDomain(limits, '{}', '{}');
    const [querier, greedy, modest] = routers;
    greedy.want(G, 'include', S, T);
    for (const group of ['239.2.2.2', '239.3.3.3']) greedy.want(group, 'exclude');
    greedy.protocol.setNetworks([vxlan(1), vxlan(2)]);
    modest.want('239.3.3.3', 'include', T);
    clock.advance(600_000);
    const flows = [[G, S], [G, T], ['239.2.2.2'], ['239.3.3.3', T]];
    expect(flows.map((flow) => querier.bfrIds(...flow))).toEqual([[2], [], [2], [3]]);
    expect(querier.protocol.nodes[0].peers.find(({ bfrId }) => bfrId === 2).networks).toHaveLength(1);
    for (const name of ['group', 'source', 'network'])
      expect(querier.counters[`${name}-limit`]).toBeGreaterThan(0);
  });

  test("drop a listener's messages past its rate", () => {
    const { clock, routers } = settledDomain('{ max-message-rate: 1 }', '{}', '{}');
    for (let n = 1; n <= 30; n++) {
      routers[1].want(`239.2.2.${n}`, 'exclude');
      clock.advance(25);
    }
    routers[2].want(G, 'exclude');
    clock.advance(5);
    expect(routers[0].counters['rate-limit']).toBeGreaterThanOrEqual(20);
    expect(['239.2.2.1', '239.2.2.30', G].map((group) => routers[0].bfrIds(group))).toEqual([[2], [], [3]]);
  });

  test('keep the flows of a listener whose answers exceed its rate', () => {
    const { clock, routers } = settledDomain('{ max-message-rate: 1 }', '{}');
    const [querier, listener] = routers;
    const groups = times(30, (n) => `232.2.2.${n}`);
    const sources = times(200, (n) => `192.0.2.${n}`);
    for (const group of groups) {
      listener.want(group, 'include', ...sources);
      clock.advance(3000);
    }
    clock.advance(600_000);
    expect(querier.counters['rate-limit']).toBeGreaterThan(0);
    expect(groups.filter((group) => querier.bfrIds(group, S).length === 0)).toEqual([]);
  });
});

describe('instances', () => {
  const instance = (n, keys) => `{ nodes-group: 239.255.${n}.1, queriers-group: 239.255.${n}.2, ${keys} }`;

  test('each carry their own groups between their own routers', () => {
    const both = `[${instance(1, 'groups: 239.1.0.0/16, queriers: 1')}, ${instance(2, 'groups: 239.2.0.0/16, queriers: 2')}]`;
    const { clock, routers } = settledDomain(both, both, both);
    for (const group of [G, '239.2.2.2', '239.3.3.3', '239.255.1.1']) routers[2].want(group, 'exclude');
    clock.advance(10);
    const dataGroups = ({ rows }) => [...rows.keys()].filter((group) => !rows.get(group)[0].control);
    expect(routers.map(dataGroups)).toEqual([[G], ['239.2.2.2'], []]);
    expect(routers[0].rows.get('239.255.1.1')).toEqual([{ control: true }]);
  });

  test('keep their flows through a reload, and go with their rows', () => {
    const { clock, routers } = settledDomain('{}', '{}');
    routers[1].want(G, 'exclude');
    clock.advance(2000);
    for (const router of routers) router.configure(`[{ query-interval: 10s }, ${instance(1, '')}]`);
    for (let step = 0; step < 100; step++) {
      expect(routers[0].bfrIds(G)).toEqual([2]);
      clock.advance(step);
    }
    routers[0].configure('[]');
    expect(routers[0].rows.size).toBe(0);
  });

  test('can each serve one VNI of a shared group, without the TLV', () => {
    const perVni = `[${instance(1, 'vni: 100')}, ${instance(2, 'vni: 200')}]`;
    const { domain, routers } = settledDomain(perVni, perVni, perVni);
    const sent = domain.sentDuring(10, () => {
      [[100, 200], [100], [200]].forEach((vnis, index) => {
        routers[index].protocol.setNetworks(vnis.map((vni) => vxlan(vni)));
        routers[index].want(G, 'exclude');
      });
    });
    expect([100, 200].map((vni) => routers[0].bfrIds(G, S, vni))).toEqual([[2], [3]]);
    expect(reports(sent).map(({ extensions }) => extensions.length)).toEqual([2, 2, 2, 2]);
  });
});

describe('virtual networks', () => {
  test('are advertised and withdrawn in TLVs of one encapsulation each', () => {
    const { domain, routers } = settledDomain('{}', '{}');
    const tlvs = (networks) =>
      reports(domain.sentDuring(2000, () => routers[1].protocol.setNetworks(networks))).map(
        ({ extensions }) => {
          return `${extensions[1].type} ${extensions[1].value.toString('hex')}`;
        },
      );
    const others = [
      { encapsulation: 'nvgre', id: 0x1234, group: G },
      { encapsulation: 'geneve', id: 0xffffff, group: G },
    ];
    const advertised = '65535 010a07000000640000006500' + '0106080000123400' + '01060900ffffff00';
    expect(tlvs([vxlan(100), vxlan(101), ...others])).toEqual([advertised, advertised]);
    expect(tlvs([vxlan(101), ...others])).toEqual(times(2, () => '65535 0206070000006400'));
  });

  test('share a group, and each reaches its own routers and those that name none', () => {
    const { domain, clock, routers } = settledDomain('{}', '{}', '{}', '{}', '{}');
    const many = times(2000, (n) => vxlan(1000 + n));
    [[vxlan(100), vxlan(200), many.at(-1)], [vxlan(100)], [vxlan(200), ...many], [], [vxlan(100)]].forEach(
      (networks, index) => routers[index].protocol.setNetworks(networks),
    );
    for (const router of routers.slice(0, 4)) router.want(G, 'exclude');
    const floods = () => [100, 200, 2999, undefined].map((vni) => routers[0].bfrIds(G, S, vni));
    clock.advance(600_000);
    expect(floods()).toEqual([
      [2, 4],
      [3, 4],
      [3, 4],
      [2, 3, 4],
    ]);
    expect(Math.max(...domain.sent.map(({ packet }) => packet.length))).toBeLessThanOrEqual(1280);

    // The withdrawal is lost, so the network has to run out.
    domain.isLost = () => true;
    routers[1].protocol.setNetworks([vxlan(200)]);
    clock.advance(2000);
    domain.isLost = () => false;
    clock.advance(260_000);
    expect(floods().slice(0, 2)).toEqual([[4], [2, 3, 4]]);
  });
});

test('BitStrings are exact for 300 routers through churn, loss and partitions', () => {
  const domain = new Domain();
  const { clock, random } = domain;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const bfrIds = times(300, (n) => 1 + 3 * n);
  const queriers = [1, 301, 601, 898];
  for (const bfrId of bfrIds) domain.start(bfrId, `{ queriers: [${queriers}] }`);
  const channels = [
    { group: G, sources: [S, T] },
    { group: '239.2.2.2', sources: [S, T] },
    { group: 'ff15::1', sources: ['2001:db8:1::1', '2001:db8:1::2'] },
  ];
  const filters = new Map();
  const churn = () => {
    for (let change = 0; change < 300; change++) {
      const [bfrId, { group, sources }] = [pick(bfrIds), pick(channels)];
      const filter = [pick(['include', 'exclude']), ...sources.filter(() => random() < 0.5)];
      filters.set(`${bfrId} ${group}`, filter);
      domain.routers.get(bfrId).want(group, ...filter);
      clock.advance(5 * random());
    }
  };
  const expectExact = (reachable) => {
    for (const { group, sources } of channels) {
      for (const source of [...sources, undefined]) {
        const members = reachable.filter((bfrId) => {
          const [mode, ...named] = filters.get(`${bfrId} ${group}`) ?? ['include'];
          return named.includes(source) === (mode === 'include');
        });
        expect(members.length).toBeGreaterThan(5);
        for (const querier of queriers.filter((each) => reachable.includes(each))) {
          const expected = members.filter((bfrId) => bfrId !== querier);
          expect(domain.routers.get(querier).bfrIds(group, source)).toEqual(expected);
        }
      }
    }
  };

  domain.connect();
  churn();
  clock.advance(50);
  expectExact(bfrIds);

  const halves = [bfrIds.slice(0, 150), bfrIds.slice(150)];
  for (const half of halves) domain.connect(half);
  churn();
  clock.advance(300_000);
  for (const half of halves) expectExact(half);
  domain.connect();
  clock.advance(700);
  expectExact(bfrIds);

  domain.isLost = () => random() < 0.3;
  churn();
  clock.advance(10_000);
  domain.isLost = () => false;
  clock.advance(270_000);
  expectExact(bfrIds);
});
