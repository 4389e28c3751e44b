import { describe, expect, test } from 'vitest';
import { decodeBierPacket } from '../../src/bier/packet.js';
import { parsePrefix } from '../../src/net/address.js';
import {
  arriving,
  byPort,
  G_BIER_ADDRESS,
  RED_SOURCE,
  rig,
  testRows,
  toNeighbor,
  toPort,
  useEdgeRouter,
} from '../support/dataplane/edge-router.js';
import { ethernet, hex, ip, multicast, patched, udp } from '../support/dataplane/frames.js';
import { PREFIX, readable, until } from '../support/dataplane/rig.js';

const v4 = { source: '198.51.100.2', group: '232.1.1.1' };
const v6 = { source: '2001:db8:5::2', group: 'ff3e::8000:1' };
const inGroup = (group, fields = {}) => ({ ...v4, group, ...fields });
const network = (encapsulation, id) => ({ group: '239.0.0.1', network: { encapsulation, id } });

useEdgeRouter([
  { group: v4.group, bfrIds: [2] },
  { source: '198.51.100.3', group: v4.group, bfrIds: [3] },
  { ...v6, bfrIds: [2, 3, 4] },
  { group: '232.1.1.2', bfrIds: [1, 2, 5, 257, 1024], ports: ['lan0', 'lan1', 'host'] },
  { group: '232.1.1.3', bfrIds: [2, 8, 2000] },
  { group: '232.1.1.4', bfrIds: [2, 5], ports: ['lan1'] },
  { group: '239.255.98.1', bfrIds: [2], control: true },
  { group: '224.0.0.5', bfrIds: [2] },
  { group: 'ff02::5', bfrIds: [2] },
  { group: 'ff15::1', bfrIds: [2] },
  { instance: 'red', group: v4.group, bfrIds: [3], ports: ['red1'], rpfCheck: true },
  { group: '239.0.0.1', bfrIds: [2, 3, 4], byNetwork: true },
  { ...network('vxlan', 0xabcdef), bfrIds: [2] },
  { ...network('geneve', 0xabcdef), bfrIds: [3] },
  { ...network('nvgre', 0xabcdef), bfrIds: [4] },
]);

const forwarded = { 'ingress-forwarded': 1 };
const entropyOf = (frame) => decodeBierPacket(frame.subarray(14)).flowLabel;
const imposed = (number, bfrIds, payload, fields) =>
  toNeighbor(number, { source: PREFIX, ttl: 255, hopLimit: 255, bfirId: 1, bfrIds, payload, ...fields });

/** `copies` gives the outputs for the entropy that the router chose. */
async function expectCopies(port, frame, copies, counters = {}) {
  const result = await rig.exchange(port, frame);
  const entropy = entropyOf((result.out.core0 ?? result.out.core1)[0]);
  expect(readable(result.out)).toEqual(readable(byPort(copies(entropy))));
  expect(result.counters).toEqual({ ...forwarded, ...counters });
}

describe('encapsulation', () => {
  const routed = (inner) => ip({ ...inner, ttl: 63 });

  test.each([
    ['IPv4 by (*,G)', v4, { 2: [2] }],
    ['(S,G) before (*,G)', { ...v4, source: '198.51.100.3' }, { 3: [3] }],
    ['IPv6, to two neighbours on one port and a third', v6, { 2: [2], 3: [3], 4: [4] }],
    ['IPv4 with options', { ...v4, options: hex('94040000') }, { 2: [2] }],
    ['the longest packet that fits', { ...v6, length: 1412 }, { 2: [2], 3: [3], 4: [4] }],
  ])('%s', (_, inner, copies) =>
    expectCopies('lan0', multicast(inner), (entropy) =>
      Object.entries(copies).map(([number, bits]) => imposed(+number, bits, routed(inner), { entropy })),
    ),
  );

  test.each([v4, { ...v6, group: 'ff15::1' }])('DSCP is copied and ECN is not, for $group', (fields) => {
    const inner = { ...fields, trafficClass: 0xb9 };
    return expectCopies('lan0', multicast(inner), (entropy) => [
      imposed(2, [2], routed(inner), { entropy, trafficClass: 0xb8 }),
    ]);
  });

  test('one packet per set, a popped one, and the other local ports', () => {
    const inner = inGroup('232.1.1.2');
    return expectCopies('lan0', multicast(inner), (entropy) => [
      imposed(2, [2], routed(inner), { entropy }),
      imposed(2, [257], routed(inner), { entropy }),
      imposed(3, [1024], routed(inner), { entropy }),
      imposed(5, undefined, routed(inner), { entropy }),
      toPort('lan1', { ...inner, ttl: 63 }),
      toPort('host', inner),
    ]);
  });

  test('the host interface is no hop, and any source will do there', () => {
    const inner = inGroup('232.1.1.4', { ttl: 1, source: '0.0.0.0' });
    return expectCopies('host', multicast(inner), (entropy) => [
      imposed(2, [2], ip(inner), { entropy }),
      imposed(5, undefined, ip(inner), { entropy }),
      toPort('lan1', inner),
    ]);
  });

  test('BFR-ids without a route, or beyond the last set, are counted', () => {
    const inner = inGroup('232.1.1.3');
    const copies = (entropy) => [imposed(2, [2], routed(inner), { entropy })];
    return expectCopies('lan0', multicast(inner), copies, { 'no-route': 2 });
  });

  test('link-layer padding is not carried', () => {
    const inner = { ...v4, length: 28 };
    const frame = Buffer.concat([multicast(inner), Buffer.alloc(18)]);
    return expectCopies('lan0', frame, (entropy) => [imposed(2, [2], routed(inner), { entropy })]);
  });

  test('a VPN over G-BIER takes a source only from the port that it is behind', async () => {
    const route = (prefix, port, forwards = true) => ({
      instance: 'red',
      prefix: parsePrefix(prefix),
      port,
      forwards,
    });
    rig.dataplane.setRpfRoutes([
      route('198.51.100.0/24', 'red0'),
      route('198.51.100.64/26', 'red1'),
      route('198.51.100.128/26', 'red0', false),
      route('::/0', 'red0'),
    ]);
    await expectCopies('red0', multicast(v4), (entropy) => [
      imposed(3, [3], routed(v4), { entropy, source: RED_SOURCE, subDomain: 2, encapsulation: 'g-bier' }),
      toPort('red1', { ...v4, ttl: 63 }),
    ]);
    const strays = ['198.51.100.65', '198.51.100.129', '192.0.2.1'].map((source) =>
      multicast({ ...v4, source }),
    );
    const { out, counters } = await rig.exchange('red0', ...strays);
    expect({ out, counters }).toEqual({ out: {}, counters: { 'ingress-wrong-port': 3 } });

    const framesOf = (kind) => rig.notices.filter((notice) => notice.kind === kind).map(({ frame }) => frame);
    await until(() => framesOf('wrong-port').length === 3, 'the notices');
    expect(framesOf('wrong-port')).toEqual(strays);
    expect(framesOf('unknown-source')).toEqual([multicast(v4), ...strays]);
  });

  test('entropy is fixed by the flow, and differs between flows', async () => {
    const frames = Array.from({ length: 50 }, (_, index) => multicast({ ...v4, source: `192.0.2.${index}` }));
    const again = multicast({ ...v4, source: '192.0.2.0', id: 99, ttl: 9, length: 200 });
    const entropies = (await rig.exchange('lan0', ...frames, again)).out.core0.map(entropyOf);
    expect(entropies.at(-1)).toBe(entropies[0]);
    expect(new Set(entropies).size).toBe(50);
  });

  test('a flow counts its packets and bytes', async () => {
    const flow = { instance: 'public', group: '232.9.9.9', bfrIds: [2, 3], ports: [] };
    rig.dataplane.setFlow(flow);
    await rig.exchange('lan0', ...[100, 250].map((length) => multicast(inGroup(flow.group, { length }))));
    expect(rig.dataplane.flowTraffic(flow)).toEqual({ packets: 2, bytes: 350 });
  });
});

describe('virtual networks', () => {
  test.each([
    ['VXLAN', { body: udp(hex('08000000 abcdef00'), 4789) }, [2]],
    ['VXLAN on the port that Linux uses', { body: udp(hex('08000000 abcdef00'), 8472) }, [2]],
    ['Geneve', { body: udp(hex('00006558 abcdef00'), 6081) }, [3]],
    ['NVGRE', { protocol: 47, body: hex('20006558 abcdef07 0000000000000000') }, [4]],
    ['a VNI that nobody has', { body: udp(hex('08000000 00000100'), 4789) }, []],
    ['a later fragment', { fragment: 100, body: udp(hex('08000000 abcdef00'), 4789) }, [2, 3, 4]],
  ])('%s', async (_, fields, numbers) => {
    const { out } = await rig.exchange('host', multicast(inGroup('239.0.0.1', fields)));
    const destinations = Object.values(out).flatMap((frames) => frames.map((frame) => frame[53]));
    expect(destinations.sort()).toEqual(numbers);
  });
});

describe('packets too big for the core', () => {
  const piece = (inner, from, to, fields) => {
    const body = ip(inner).subarray(20 + (inner.options?.length ?? 0));
    return ip({ ...inner, ttl: 63, body: body.subarray(from, to), ...fields });
  };

  test('IPv4 is fragmented for each neighbour, and delivered whole locally', () => {
    const inner = inGroup('232.1.1.4', { length: 1500 });
    const pieces = [piece(inner, 0, 1392, { fragment: 0x2000 }), piece(inner, 1392, 1480, { fragment: 174 })];
    const copies = (entropy) => [
      ...pieces.flatMap((each) => [
        imposed(2, [2], each, { entropy }),
        imposed(5, undefined, each, { entropy }),
      ]),
      toPort('lan1', { ...inner, ttl: 63 }),
    ];
    return expectCopies('lan0', multicast(inner), copies, { 'ingress-fragmented': 1 });
  });

  test('a fragment is fragmented again, and only copied options are repeated', () => {
    const inner = { ...v4, length: 3400, fragment: 0x2000 | 10, options: hex('07070400000000 01 94040000') };
    const options = hex('01010101010101 01 94040000');
    const pieces = [
      piece(inner, 0, 1376, {}),
      piece(inner, 1376, 2752, { options, fragment: 0x2000 | 182 }),
      piece(inner, 2752, 3368, { options, fragment: 0x2000 | 354 }),
    ];
    const copies = (entropy) => pieces.map((each) => imposed(2, [2], each, { entropy }));
    return expectCopies('jumbo', multicast(inner), copies, { 'ingress-fragmented': 1 });
  });

  test('IPv4 that may not be fragmented is counted, and still delivered locally', async () => {
    const inner = inGroup('232.1.1.4', { length: 1413, fragment: 0x4000 });
    const { out, counters } = await rig.exchange('lan0', multicast(inner));
    expect(out).toEqual(byPort([toPort('lan1', { ...inner, ttl: 63 })]));
    expect(counters).toEqual({ ...forwarded, 'ingress-too-big': 1 });
  });

  test('IPv6 is reported to the daemon, but not every time', async () => {
    const frame = multicast({ ...v6, length: 1413 });
    const suppressed = () => rig.dataplane.counters()['notice-suppressed'];
    const before = suppressed();
    const { out, counters } = await rig.exchange('lan0', ...Array(200).fill(frame));
    expect({ out, counters }).toEqual({
      out: {},
      counters: { 'ingress-too-big': 200, 'ingress-no-receiver': 200 },
    });

    const notices = () => rig.notices.filter(({ kind }) => kind === 'too-big');
    await until(() => notices().length + suppressed() - before === 200, 'the notices');
    expect(notices().length).toBeLessThan(200);
    expect(notices()[0]).toMatchObject({ port: { name: 'lan0' }, mtu: 1412, frame: frame.subarray(0, 1294) });
  });
});

describe('what is not forwarded', () => {
  const row = (build, counters, passes) => () => ({ port: 'lan0', frame: build(), counters, passes });
  const passes = (build, counters = {}) => row(build, counters, true);
  const drops = (counter, build) => row(build, { [counter]: 1 }, false);
  const unicast = (fields) => ethernet(rig.ports.lan0.mac, '02:00:00:00:00:99', ip(fields));
  const injected = (fields = {}) => arriving({ bfrIds: [1, 2], payload: ip(v4), ...fields }, 'lan0');
  const tagged = (frame, tags) => Buffer.concat([frame.subarray(0, 12), hex(tags), frame.subarray(12)]);
  const mld = hex('3a00 05020000 0100 8300 0000 0000 0000');

  testRows([
    ['a group without a flow', passes(() => multicast(inGroup('232.7.7.7')), { 'ingress-no-flow': 1 })],
    [
      'another source of an (S,G)',
      passes(() => multicast({ ...v6, source: '2001:db8:5::3' }), { 'ingress-no-flow': 1 }),
    ],
    [
      'TTL 1',
      passes(() => multicast({ ...v4, ttl: 1 }), { 'payload-ttl-expired': 1, 'ingress-no-receiver': 1 }),
    ],
    ['a link-local IPv4 group', passes(() => multicast(inGroup('224.0.0.5')))],
    ['a link-local IPv6 group', passes(() => multicast({ ...v6, group: 'ff02::5' }))],
    ['a link-local IPv4 source', passes(() => multicast({ ...v4, source: '169.254.0.1' }))],
    ['a link-local IPv6 source', passes(() => multicast({ source: 'fe80::1', group: 'ff15::1' }))],
    ['IGMP sent to its group', passes(() => multicast({ ...v4, protocol: 2 }))],
    ['MLD sent to its group', passes(() => multicast({ ...v6, protocol: 0, body: mld }))],
    ['IPv4 unicast', passes(() => unicast(inGroup('192.0.2.1')))],
    ['IPv6 unicast', passes(() => unicast({ ...v6, group: PREFIX }))],
    ['ARP', passes(() => ethernet('ff:ff:ff:ff:ff:ff', '02:00:00:00:00:99', Buffer.alloc(28), 0x0806))],
    ['a wrong header checksum', drops('payload-malformed', () => patched(multicast(v4), 22, 9))],
    [
      'a control group from outside',
      drops('control-group-blocked', () => multicast(inGroup('239.255.98.1'))),
    ],
    ['BIER for this router', drops('access-bier-blocked', () => injected())],
    [
      'a popped packet for it',
      drops('access-bier-blocked', () => injected({ bfrIds: undefined, destination: G_BIER_ADDRESS })),
    ],
    [
      'anything for a BIER address of the domain',
      drops('access-bier-blocked', () => unicast({ ...v6, group: '2001:db8:b::77' })),
    ],
    [
      'BIER for an address that is not known',
      drops('access-bier-blocked', () => injected({ destination: '2001:db8:f::1' })),
    ],
    ['BIER behind a priority tag', drops('access-bier-blocked', () => tagged(injected(), '81000000'))],
    [
      'BIER behind many',
      drops('access-bier-blocked', () => tagged(injected(), '88a80000 81000000 81000000')),
    ],
  ]);

  test.each([
    ['IPv4', { ...v4, options: hex('94040000') }, 20],
    ['IPv6', v6, 40],
  ])('%s cut at any length', async (_, inner, fixedHeader) => {
    const whole = multicast(inner);
    const cuts = Array.from({ length: whole.length - 14 }, (_, index) => whole.subarray(0, 14 + index));
    const { out, passed, counters } = await rig.exchange('lan0', ...cuts);
    expect(out).toEqual({});
    expect(passed).toEqual(cuts.slice(0, fixedHeader));
    expect(counters).toEqual({ 'payload-malformed': cuts.length - fixedHeader });
  });
});
