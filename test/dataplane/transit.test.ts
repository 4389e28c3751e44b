import { describe, expect, test } from 'vitest';
import { parsePrefix } from '../../src/net/address.js';
import {
  arriving,
  G_BIER_ADDRESS,
  rig,
  ROOT,
  startEdgeRouter,
  testRows,
  toNeighbor,
  UPSTREAM_MAC,
  useEdgeRouter,
} from '../support/dataplane/edge-router.js';
import { ethernet, hex, ip, patched } from '../support/dataplane/frames.js';
import { ADDRESS, PREFIX, until } from '../support/dataplane/rig.js';

useEdgeRouter();

const payload = ip({ source: '198.51.100.2', group: '232.1.1.1' });
const received = { 'bier-received': 1 };
const OPTIONS = 54;

/** `copies` maps each neighbour to the bits that it gets. */
const forwards = (bfrIds, copies, { fields = {}, counters = {}, changes = {} } = {}) => {
  return () => ({
    frame: arriving({ bfrIds, payload, ...fields }),
    out: Object.entries(copies).map(([number, bits]) =>
      toNeighbor(+number, {
        payload,
        ...fields,
        destination: `2001:db8:b::${number}`,
        bfrIds: bits,
        ...changes,
      }),
    ),
    counters: { ...received, ...counters },
  });
};
const drops = (counter, build) => () => ({ frame: build(), counters: { [counter]: 1 } });
const passes = (build) => () => ({ frame: build(), counters: {}, passes: true });
const sound = (fields = {}) => arriving({ bfrIds: [2], payload, ...fields });
const plain = (destination, protocol, body = undefined) =>
  ethernet(rig.ports.core0.mac, UPSTREAM_MAC, ip({ source: ROOT, group: destination, protocol, body }));

describe('replication', () => {
  const gBier = { subDomain: 2, encapsulation: 'g-bier', destination: G_BIER_ADDRESS };
  testRows([
    ['one neighbour, back out of the port that it came in on', forwards([2], { 2: [2] })],
    ['one copy for all the bits of a neighbour', forwards([2, 64, 65, 256], { 2: [2, 64, 65, 256] })],
    ['each copy is masked', forwards([2, 3, 10, 256], { 2: [2, 256], 3: [3, 10] })],
    ['two neighbours on one port', forwards([3, 4], { 3: [3], 4: [4] })],
    ['a later set', forwards([1024], { 3: [1024] })],
    ...[64, 128, 512, 1024].map((bsl) => [
      `a BitString of ${bsl}`,
      forwards([3, 64], { 2: [64], 3: [3] }, { fields: { bsl } }),
    ]),
    ['the last bit of the longest BitString', forwards([1024], { 3: [1024] }, { fields: { bsl: 1024 } })],
    ['G-BIER beside BIERv6', forwards([2, 4], { 2: [2], 4: [4] }, { fields: gBier })],
    ['the traffic class stays', forwards([2], { 2: [2] }, { fields: { trafficClass: 0xb9 } })],
    ['the BIFT-id that the neighbour gave', forwards([300], { 6: [300] }, { changes: { biftId: 0x501 } })],
    ['a PHP neighbour gets no options header', forwards([2, 5], { 2: [2], 5: undefined })],
    [
      'bits without a route do not stop the rest',
      forwards([8, 9, 10], { 3: [10] }, { counters: { 'no-route': 1 } }),
    ],
    [
      'nor does a neighbour without a next hop',
      forwards([7, 10], { 3: [10] }, { counters: { 'no-next-hop': 1 } }),
    ],
    ['the own bit is never sent on', forwards([1, 2], { 2: [2] }, { counters: { 'egress-no-flow': 1 } })],
    ['TTL 2 is forwarded', forwards([2], { 2: [2] }, { fields: { ttl: 2 }, changes: { ttl: 1 } })],
    ['TTL 1 is not', forwards([2, 3], {}, { fields: { ttl: 1 }, counters: { 'ttl-expired': 1 } })],
    ['nor is hop limit 1', forwards([2], {}, { fields: { hopLimit: 1 }, counters: { 'ttl-expired': 1 } })],
    [
      'link-layer padding is removed',
      () => ({ ...forwards([2], { 2: [2] })(), frame: Buffer.concat([sound(), Buffer.alloc(9, 0xee)]) }),
    ],
    [
      'G-BIER ignores the second length field',
      () => {
        const { frame, out, counters } = forwards([2], { 2: [2] }, { fields: gBier })();
        const blank = (bytes) => patched(bytes, OPTIONS + 9, 0x01);
        return { frame: blank(frame), out: [[out[0][0], blank(out[0][1])]], counters };
      },
    ],
    [
      'a packet from the daemon keeps its TTL',
      () => ({
        port: 'daemon',
        frame: sound(),
        out: [toNeighbor(2, { bfrIds: [2], payload, ttl: 64, hopLimit: 64 })],
        counters: received,
      }),
    ],
    [
      'a packet too long for one port still reaches the PHP neighbour that it fits',
      () => {
        const long = ip({ source: '198.51.100.2', group: '232.1.1.1', length: 1460, fragment: 0x4000 });
        return {
          port: 'wide',
          frame: arriving({ bfrIds: [2, 5], payload: long }, 'wide'),
          out: [toNeighbor(5, { payload: long })],
          counters: { ...received, 'port-mtu-exceeded': 1 },
        };
      },
    ],
  ]);

  test('a header written out by hand leaves as expected', async () => {
    const frame = (macs, hopLimit, last, ttl, bits) =>
      hex(`${macs.replaceAll(':', '')} 86dd 60012345 001c 3c${hopLimit} 20010db8000000000000000000000009
        20010db8000b000000000000000000${last} 04027a14 101001${ttl} 00112345 00000007 ${bits} c0ffee00`);
    const { core0, core1 } = rig.ports;
    const { out } = await rig.exchange(
      'core0',
      frame(core0.mac + UPSTREAM_MAC, 'ff', '01', '40', '8000000000000204'),
    );
    expect(out).toEqual({
      core0: [frame(`020000010002${core0.mac}`, 'fe', '02', '3f', '8000000000000000')],
      core1: [frame(`020000010003${core1.mac}`, 'fe', '03', '3f', '0000000000000204')],
    });
  });

  test('neighbours and ports count packets and bytes', async () => {
    const dataplane = await startEdgeRouter();
    const frame = sound({ bfrIds: [3, 4] });
    await rig.exchange('core0', frame, frame, sound({ bfrIds: [4] }));
    const used = dataplane.bift().filter(({ packets }) => packets > 0);
    const traffic = (packets) => ({ packets, bytes: packets * frame.length });
    expect(used).toMatchObject([
      { subDomain: 1, bsl: 256, set: 0, biftId: 0x30100, bfrIds: [3, 10], ...traffic(2) },
      { subDomain: 1, bsl: 256, set: 0, biftId: 0x30100, bfrIds: [4], ...traffic(3) },
    ]);
    expect(dataplane.portTraffic('core0')).toMatchObject({ received: traffic(3), sent: traffic(0) });
    expect(dataplane.portTraffic('core1')).toEqual({
      received: traffic(0),
      sent: traffic(5),
      sentOnTc: traffic(rig.mode === 'tc' ? 5 : 0),
    });
  });
});

describe('what is refused', () => {
  testRows([
    ['TTL 0', drops('ttl-expired', () => sound({ ttl: 0, bfrIds: [1] }))],
    ['hop limit 0', drops('ttl-expired', () => sound({ hopLimit: 0, bfrIds: [1] }))],
    ['no bit set', drops('empty-bitstring', () => sound({ bfrIds: [] }))],
    ['an unknown sub-domain', drops('unknown-bift', () => sound({ subDomain: 200 }))],
    ["another sub-domain's address", drops('unknown-bift', () => sound({ destination: G_BIER_ADDRESS }))],
    ['a set beyond the last', drops('unknown-bift', () => sound({ set: 4 }))],
    ['an invalid length in the BIFT-id', drops('unknown-bift', () => sound({ biftId: 0xb0100 }))],
    [
      'a BitString shorter than the BIFT-id says',
      drops('bad-bsl', () => sound({ bsl: 64, biftId: 0x30100 })),
    ],
    ['a length field that disagrees', drops('bad-bsl', () => patched(sound(), OPTIONS + 9, 0x21))],
    ['BIER version 1', drops('bad-version', () => patched(sound(), OPTIONS + 8, 0x01))],
    ['IP version 4 as IPv6', drops('bad-version', () => patched(sound(), 14, 0x40))],
    ['a second option', drops('bad-option', () => patched(sound(), OPTIONS + 1, 6))],
    ['another option', drops('bad-option', () => sound({ optionType: 0x7e }))],
    ['a payload length inside the header', drops('truncated', () => patched(sound(), 18, 0, 47))],
    ['UDP to the BIER address', drops('not-bier', () => plain(ADDRESS, 17))],
    ['a popped packet that was not asked for', drops('not-bier', () => arriving({ payload }))],
    [
      "a frame for another router's MAC",
      drops('foreign-mac', () => patched(sound(), 0, ...hex('020000000077'))),
    ],
  ]);

  test('a packet cut at any length is counted, and nothing of it is sent', async () => {
    const whole = sound({ bfrIds: [1, 2, 3, 5] });
    const cuts = Array.from({ length: whole.length - 14 }, (_, index) => whole.subarray(0, 14 + index));
    const { out, passed, counters } = await rig.exchange('core0', ...cuts);
    expect(out).toEqual({});
    // Without a whole IPv6 header it is not known to be ours.
    expect(passed).toEqual(cuts.slice(0, 40));
    expect(counters).toEqual({ truncated: cuts.length - 40 });
  });
});

describe('what goes to the kernel', () => {
  const error = (about) => Buffer.concat([hex('0200 0000 00000500'), about.subarray(14)]);
  testRows([
    ['ping to the BIER address', passes(() => plain(ADDRESS, 58, hex('8000 0000 0001 0001')))],
    ['UDP to the BFR-prefix', passes(() => plain(PREFIX, 17))],
    ['BIER for another router', passes(() => sound({ destination: '2001:db8:b::77' }))],
    ['BIER sent to the BFR-prefix', passes(() => sound({ destination: PREFIX }))],
    ['IPv4', passes(() => ethernet(rig.ports.core0.mac, UPSTREAM_MAC, payload))],
    ["an error about another router's packet", passes(() => plain('2001:db8::77', 58, error(sound())))],
  ]);

  test('an error about our own BIER packet is counted and reported', async () => {
    const frame = plain(PREFIX, 58, error(sound()));
    const { passed, counters } = await rig.exchange('core0', frame);
    expect({ passed, counters }).toEqual({ passed: [frame], counters: { 'icmp-error-received': 1 } });
    await until(() => rig.notices.length > 0, 'the notice');
    expect(rig.notices).toMatchObject([{ kind: 'icmp-error', port: { name: 'core0' }, frame }]);
  });
});

test('only listed sources are accepted, popped or not', async () => {
  await startEdgeRouter({ allowedSources: [parsePrefix('2001:db8::/120')] });
  const source = '2001:db8::109';
  const popped = arriving({ payload, source, destination: G_BIER_ADDRESS });
  const { out, counters } = await rig.exchange('core0', sound(), sound({ source }), popped);
  expect(out).toEqual({ core0: [toNeighbor(2, { bfrIds: [2], payload })[1]] });
  expect(counters).toEqual({ ...received, 'source-not-allowed': 2 });
});

test('the option type can be changed', async () => {
  await startEdgeRouter({ optionType: 0x7e });
  const { out, counters } = await rig.exchange('core0', sound(), sound({ optionType: 0x7e }));
  expect(out).toEqual({ core0: [toNeighbor(2, { bfrIds: [2], payload, optionType: 0x7e })[1]] });
  expect(counters).toEqual({ ...received, 'bad-option': 1 });
});
