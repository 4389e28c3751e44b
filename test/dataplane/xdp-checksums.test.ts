// Checksums that a sender has left to the hardware. On the tc hook the kernel finishes them: test/lab/offloads.
import { beforeAll, describe, expect, test } from 'vitest';
import { decodeBierPacket } from '../../src/bier/packet.js';
import { multicastMac } from '../../src/net/address.js';
import { finished, unfinished } from '../support/checksums.js';
import { rig, routerFields, testRows, useEdgeRouter } from '../support/dataplane/edge-router.js';
import { ethernet, hex, ip, patched, tagged, udp } from '../support/dataplane/frames.js';

const v4 = { source: '198.51.100.2', group: '232.1.1.1' };
const v6 = { source: '2001:db8:5::2', group: 'ff3e::8000:1' };
const MAC = '02:00:00:00:00:99';
const filler = (length) => Buffer.from(Array.from({ length }, (_, at) => (7 * at + 1) % 253));

useEdgeRouter([v4, v6].map((flow) => ({ ...flow, bfrIds: [2], ports: ['lan1'] })));
beforeAll(() => {
  const ports = Object.values(rig.ports).map((port) => ({ ...port, takesOffloads: port.name === 'lan0' }));
  return rig.configure({ ...routerFields, ports });
});

/** What follows the IP header in the local copy and in the neighbour's. Later packets take the fast path. */
async function expectCarried(flow, packet, expected, { port = 'lan0', wrap = (frame) => frame } = {}) {
  const start = flow === v4 ? 4 * (packet[0] & 0xf) : 40;
  for (let turn = 0; turn < 4; turn++) {
    const { out } = await rig.exchange(port, wrap(ethernet(multicastMac(flow.group), MAC, packet)));
    const copies = [
      out.lan1[0].subarray(14, 14 + expected.length),
      decodeBierPacket(out.core0[0].subarray(14)).payload,
    ];
    for (const copy of copies) expect(copy.subarray(start)).toEqual(expected.subarray(start));
  }
}

describe.each([v4, v6])('to $group', (flow) => {
  const datagram = (length, fields = {}) => ip({ ...flow, body: udp(filler(length)), ...fields });

  test.each([0, 1, 503, 504, 505, 1316])('a datagram of %i bytes gets its checksum', (length) =>
    expectCarried(flow, unfinished(datagram(length)), finished(datagram(length))),
  );

  test('also behind a priority tag, and with padding', () =>
    expectCarried(flow, unfinished(datagram(3)), finished(datagram(3)), {
      wrap: (frame) => tagged(0xa000, Buffer.concat([frame, Buffer.alloc(9, 0xee)])),
    }));

  test('a sum of zero is written as all ones', async () => {
    const sum = finished(datagram(0, { body: udp([0, 0]) })).subarray(-4, -2);
    const packet = datagram(0, { body: udp(sum) });
    expect(finished(packet).subarray(-4, -2)).toEqual(hex('ffff'));
    await expectCarried(flow, unfinished(packet), finished(packet));
  });

  test('one that is right, wrong or absent stays so', async () => {
    const right = finished(datagram(100));
    for (const packet of [right, patched(right, 60, 0), datagram(100)])
      await expectCarried(flow, packet, packet);
  });

  test('and so does any from a wire', async () => {
    const packet = unfinished(datagram(100));
    await expectCarried(flow, packet, packet, { port: 'jumbo' });
  });

  const tenantUdp = ip({ ...v4, body: udp(filler(101)) });
  const tenantTcp = ip({ ...v6, protocol: 6, body: filler(90) });
  const overUdp = (port, header) => (frame) => ip({ ...flow, body: udp([...hex(header), ...frame], port) });
  test.each([
    ['VXLAN', overUdp(8472, '08000000 00006400')],
    ['VXLAN with a VLAN', (frame) => overUdp(4789, '08000000 00006400')(tagged(5, frame))],
    ['Geneve with an option', overUdp(6081, '02006558 00006400 01020301 aabbccdd')],
    [
      'NVGRE',
      (frame) => ip({ ...flow, protocol: 47, body: Buffer.concat([hex('20006558 00006400'), frame]) }),
    ],
  ])('the packets in %s get theirs', async (_, tunnel) => {
    for (const inner of [tenantUdp, tenantTcp]) {
      const [before, after] = [unfinished, finished].map((sum) => tunnel(ethernet(MAC, MAC, sum(inner))));
      await expectCarried(flow, before, after);
    }
  });
});

test('IPv4 options are no part of the sum', async () => {
  const packet = ip({ ...v4, options: hex('94040000') });
  await expectCarried(v4, unfinished(packet), finished(packet));
});

test('the fragments of a long datagram add up to its checksum', async () => {
  const packet = ip({ ...v4, length: 1500 });
  const { out } = await rig.exchange('lan0', ethernet(multicastMac(v4.group), MAC, unfinished(packet)));
  const pieces = out.core0.map((frame) => decodeBierPacket(frame.subarray(14)).payload);
  pieces.sort((a, b) => (a.readUInt16BE(6) & 0x1fff) - (b.readUInt16BE(6) & 0x1fff));
  expect(pieces).toHaveLength(2);
  expect(Buffer.concat(pieces.map((piece) => piece.subarray(20)))).toEqual(finished(packet).subarray(20));
});

testRows([
  [
    'what the kernel gets is untouched',
    () => ({
      port: 'lan0',
      frame: ethernet(multicastMac('232.9.9.9'), MAC, unfinished(ip({ ...v4, group: '232.9.9.9' }))),
      counters: { 'ingress-no-flow': 1 },
      passes: true,
    }),
  ],
]);
