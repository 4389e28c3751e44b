import { expect, test } from 'vitest';
import { decodeBierPacket } from '../../src/bier/packet.js';
import { parsePrefix } from '../../src/net/address.js';
import {
  arriving,
  G_BIER_ADDRESS,
  RED_ROOT,
  rig,
  ROOT,
  testRows,
  toNeighbor,
  toPort,
  useEdgeRouter,
} from '../support/dataplane/edge-router.js';
import { hex, ip, patched } from '../support/dataplane/frames.js';

const v4 = { source: '198.51.100.2', group: '232.129.1.1' };
const v6 = { source: '2001:db8:5::2', group: 'ff3e::8000:1' };
const inGroup = (group) => ({ ...v4, group });

useEdgeRouter([
  { group: v4.group, ports: ['lan0'] },
  { group: v6.group, ports: ['lan0', 'lan1'] },
  { source: '198.51.100.3', group: v4.group, ports: ['lan1'] },
  { source: '198.51.100.4', group: v4.group },
  { instance: 'red', group: v4.group, ports: ['red0', 'lan1'] },
  { group: '232.1.1.2', ports: ['lan0', 'host', 'jumbo'], bfrIds: [2] },
  { group: '232.1.1.3', ports: ['lan0'], root: ROOT },
  { group: '232.1.1.4', ports: ['lan0', 'lan1'], rpfCheck: true },
  { instance: 'red', group: '239.255.98.1', ports: ['red0'], control: true },
]);

const delivered = { 'bier-received': 1, 'egress-delivered': 1 };

/** `ttls` maps each port to the TTL that the payload has there. */
const delivers = (inner, ttls, { fields = {}, counters = {}, port = 'core0' } = {}) => {
  return () => ({
    port,
    frame: arriving({ bfrIds: [1], payload: ip(inner), ...fields }, port),
    out: Object.entries(ttls).map(([name, ttl]) => toPort(name, { ...inner, ttl })),
    counters: { ...delivered, ...counters },
  });
};
const drops = (counter, payload, fields = {}) => {
  return () => ({
    frame: arriving({ bfrIds: [1], payload, ...fields }),
    counters: { 'bier-received': 1, [counter]: 1 },
  });
};
const popped = { bfrIds: undefined, destination: G_BIER_ADDRESS };

testRows([
  ['IPv4 is decapsulated and routed', delivers(v4, { lan0: 63 })],
  ['IPv6 reaches every joined port', delivers(v6, { lan0: 63, lan1: 63 })],
  ['IPv4 options stay', delivers({ ...v4, options: hex('94040000') }, { lan0: 63 })],
  ...[64, 1024].map((bsl) => [
    `behind a BitString of ${bsl}`,
    delivers(v4, { lan0: 63 }, { fields: { bsl } }),
  ]),
  ['(S,G) comes before (*,G)', delivers({ ...v4, source: '198.51.100.3' }, { lan1: 63 })],
  ['an empty (S,G) shuts a source out', drops('egress-no-receiver', ip({ ...v4, source: '198.51.100.4' }))],
  [
    'the outer source picks the instance, whose own ports alone get it',
    delivers(v4, { red0: 63 }, { fields: { source: RED_ROOT } }),
  ],
  ['BIER TTL 1 is still delivered', delivers(v4, { lan0: 63 }, { fields: { ttl: 1, hopLimit: 1 } })],
  ['a popped packet', delivers(v6, { lan0: 63, lan1: 63 }, { fields: popped })],
  ['the host interface is no hop', delivers(inGroup('232.1.1.2'), { lan0: 63, jumbo: 63, host: 64 })],
  [
    'so it alone gets TTL 1',
    delivers({ ...inGroup('232.1.1.2'), ttl: 1 }, { host: 1 }, { counters: { 'payload-ttl-expired': 2 } }),
  ],
  ['a payload of exactly the MTU', delivers({ ...v4, length: 1500 }, { lan0: 63 }, { port: 'wide' })],
  ['the same, copied', delivers({ ...v6, length: 1500 }, { lan0: 63, lan1: 63 }, { port: 'wide' })],
  [
    'a longer one that may not be fragmented reaches the port that it fits',
    delivers(
      { ...inGroup('232.1.1.2'), length: 1501, fragment: 0x4000 },
      { jumbo: 63 },
      { port: 'wide', counters: { 'port-mtu-exceeded': 2 } },
    ),
  ],
  [
    'bytes after the payload are not delivered',
    delivers(v4, { lan0: 63 }, { fields: { payload: Buffer.concat([ip(v4), hex('eeee')]) } }),
  ],
  [
    'a bud node delivers, forwards and pops at once',
    () => ({
      frame: arriving({ bfrIds: [1, 3, 4, 5], payload: ip(v6) }),
      out: [
        ...['lan0', 'lan1'].map((port) => toPort(port, { ...v6, ttl: 63 })),
        ...[3, 4].map((number) => toNeighbor(number, { bfrIds: [number], payload: ip(v6) })),
        toNeighbor(5, { payload: ip(v6) }),
      ],
      counters: delivered,
    }),
  ],
  ['a flow is taken from its root', delivers(inGroup('232.1.1.3'), { lan0: 63 })],
  ['and from no other', drops('egress-wrong-root', ip(inGroup('232.1.1.3')), { source: '2001:db8::8' })],
  [
    'even if popped',
    drops('egress-wrong-root', ip(inGroup('232.1.1.3')), { ...popped, source: '2001:db8::8' }),
  ],
  [
    'a packet does not return to the link of its source',
    () => {
      const prefix = parsePrefix('198.51.100.0/24');
      rig.dataplane.setRpfRoutes([{ instance: 'public', prefix, port: 'lan0', forwards: false }]);
      return delivers(inGroup('232.1.1.4'), { lan1: 63 })();
    },
  ],
  [
    'an unknown outer source never falls through to public',
    drops('egress-unknown-root', ip(v4), { source: '2001:db8:f::9' }),
  ],
  ["another instance's flow", drops('egress-no-flow', ip(v6), { source: RED_ROOT })],
  ['a unicast payload', drops('egress-no-flow', ip(inGroup('192.0.2.1')))],
  ['an Ethernet payload', drops('egress-unsupported-payload', ip(v4), { payloadType: 143 })],
  ['IPv6 announced as IPv4', drops('payload-malformed', ip(v6), { payloadType: 4 })],
  ['IPv4 announced as IPv6', drops('payload-malformed', ip(v4), { payloadType: 41 })],
  ['a wrong header checksum', drops('payload-malformed', patched(ip(v4), 8, 63))],
]);

test.each([
  ['IPv4', { ...v4, options: hex('94040000') }],
  ['IPv6', v6],
])('an %s payload cut at any length is counted', async (_, inner) => {
  const whole = ip(inner);
  const payloadType = inner === v6 ? 41 : 4;
  const cuts = [...whole.keys()].map((length) => whole.subarray(0, length));
  const frames = cuts.flatMap((payload) => [
    arriving({ bfrIds: [1], payload, payloadType }),
    arriving({ ...popped, payload, payloadType }),
  ]);
  const { out, counters } = await rig.exchange('core0', ...frames);
  expect(out).toEqual({});
  expect(counters).toEqual({ 'bier-received': frames.length, 'payload-malformed': frames.length });
});

test('the header checksum is right after every TTL and identification', async () => {
  // These identifications take the checksum through its wrap-around.
  const wrap = ip({ ...v4, id: 0 }).readUInt16BE(10);
  const inners = Array.from({ length: 200 }, (_, index) =>
    index < 100 ? { ...v4, ttl: 2 + index } : { ...v4, ttl: 64, id: (wrap + index + 106) & 0xffff },
  );
  const { out } = await rig.exchange(
    'core0',
    ...inners.map((each) => arriving({ bfrIds: [1], payload: ip(each) })),
  );
  expect(out.lan0).toEqual(inners.map((each) => toPort('lan0', { ...each, ttl: each.ttl - 1 })[1]));
});

test('a control flow goes to the daemon alone, whole and with its instance', async () => {
  const frame = arriving({ bfrIds: [1], source: RED_ROOT, payload: ip(inGroup('239.255.98.1')) });
  const { out } = await rig.exchange('core0', frame);
  expect(Object.keys(out)).toEqual(['daemon']);
  expect(decodeBierPacket(out.daemon[0].subarray(14))).toEqual(decodeBierPacket(frame.subarray(14)));
  expect(rig.dataplane.instanceOf(out.daemon[0])).toBe('red');
});

test('a short delivery is padded with zeros for a wire, and not for the host', async () => {
  const short = { source: '198.51.100.2', group: '232.7.7.7', length: 28 };
  rig.dataplane.setFlow({
    instance: 'public',
    source: short.source,
    group: short.group,
    bfrIds: [],
    ports: ['lan0', 'host'],
  });
  const { out } = await rig.exchange('core0', arriving({ bfrIds: [1], payload: ip(short) }));
  expect(out).toEqual({
    lan0: [Buffer.concat([toPort('lan0', { ...short, ttl: 63 })[1]], 60)],
    host: [toPort('host', short)[1]],
  });
});
