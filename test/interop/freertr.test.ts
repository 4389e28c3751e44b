// bierd stands in for r2 of three freeRtr routers, and hears what r2 heard from r1 and r3.
import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { CaptureReader } from '../../src/decode/files/reader.js';
import { packageFile } from '../../src/util/package-file.js';
import { seal } from '../../src/underlay/isis/packet/authentication.js';
import { TLV } from '../../src/underlay/isis/packet/code-points.js';
import { decodeFrame, encodeFrame } from '../../src/underlay/isis/packet/frame.js';
import { ip } from '../support/lab/daemon.js';
import { pduOf } from '../support/sim/isis.js';
import { startLab } from '../support/lab/lab.js';

const SHARED = packageFile('../shared');
const ETHERNET_MTU_LIMIT = 1500;
const NEIGHBORS = {
  r1: { file: 'r1-r2', mac: '02:00:00:00:01:01', r2Mac: '02:00:00:00:02:01' },
  r3: { file: 'r2-r3', mac: '02:00:00:00:03:01', r2Mac: '02:00:00:00:02:02' },
};

const LAB = `
underlay: none
encapsulation: mpls
sub-domain: 0
routers:
  r1: { bier: false, daemon: false }
  r2:
    bfr-id: 2
    daemon: false
    config:
      bier: { prefix: 192.0.2.2, sub-domains: [{ id: 0, first-label: 16652, max-si: 1 }] }
      isis:
        net: 49.0001.0000.0000.0002.00
        interfaces: [{ name: to-r1, network: point-to-point }, { name: to-r3, network: point-to-point }]
  r3: { bier: false, daemon: false }
links:
  - { nodes: [r1, r2], subnets: [10.0.12.0/24], capture: true }
  - { nodes: [r2, r3], addresses: { r2: 10.0.23.2/24, r3: 10.0.23.3/24 }, capture: true }
`;

const isFrom = (mac) => (frame) => frame.toString('hex', 6, 12) === mac.replaceAll(':', '');
const isBier = (frame) => [0x8847, 0xab37].includes(frame.readUInt16BE(12)) && frame[18] === 0x50;
const isIsis = (frame) => frame.readUInt16BE(12) <= ETHERNET_MTU_LIMIT && frame[14] === 0xfe;
const hex = (frames) => frames.map((frame) => frame.toString('hex'));

function framesOf(file) {
  const bytes = readFileSync(`${SHARED}/captures/freertr/${file}.pcap`);
  return Array.from(new CaptureReader().push(bytes), (record) => record.bytes);
}

/** The handshake names freeRtr's own circuit, so it is left out. */
function withoutHandshake(frame) {
  const hello = pduOf(frame);
  const tlvs = hello.tlvs.filter(({ type }) => type !== TLV.threeWay);
  return encodeFrame({ ...decodeFrame(frame), pdu: seal({ ...hello, holdingTime: 600, tlvs }, []) });
}

test('from the captured LSPs it computes the BIFT of freeRtr, and sends the same bytes', async ({ skip }) => {
  skip(!existsSync(SHARED), 'the captures are in ../shared, which is absent');
  const lab = await startLab(LAB);
  const sides = [];
  for (const [name, { file, mac, r2Mac }] of Object.entries(NEIGHBORS)) {
    await ip(lab, 'r2', `link set to-${name} address ${r2Mac}`);
    await ip(lab, name, `link set to-r2 address ${mac}`);
    const frames = framesOf(file);
    const [heard, said] = [mac, r2Mac].map((source) => frames.filter(isFrom(source)));
    sides.push({
      heard,
      said,
      r2Mac,
      socket: await lab.packetSocket(name),
      capture: await lab.capture('r2', name),
    });
  }
  // Only now, since a running router takes a moment to follow a new MAC, and the frames are sent just once.
  await lab.start('r2');

  const bift = async () => {
    for (const { heard, socket } of sides) {
      const ofKind = (kind) => heard.filter(isIsis).filter((frame) => pduOf(frame).kind === kind);
      for (const frame of [withoutHandshake(ofKind('p2p-hello').at(-1)), ...ofKind('lsp')])
        socket.send(frame);
    }
    return lab.show('r2', 'bift');
  };
  // Each router has a BFR-id on its IPv4 prefix, and another on its IPv6 one.
  await expect.poll(bift).toMatchObject([
    { set: 0, bfrIds: [1, 11], biftId: 372867, nextHops: [{ address: '10.0.12.1', mac: NEIGHBORS.r1.mac }] },
    {
      set: 1,
      bfrIds: [300, 310],
      biftId: 830617,
      nextHops: [{ address: '10.0.23.3', mac: NEIGHBORS.r3.mac }],
    },
  ]);
  expect(await lab.run('r2', 'ip', ['route', 'get', '192.0.2.3'])).toContain('via 10.0.23.3 dev to-r3');

  for (const { heard, socket } of sides) for (const frame of heard.filter(isBier)) socket.send(frame);
  for (const { said, r2Mac, capture } of sides) {
    const expected = hex(said.filter(isBier));
    expect(expected.length).toBeGreaterThanOrEqual(3);
    const sent = () =>
      hex(
        capture.frames
          .map(({ bytes }) => bytes)
          .filter(isFrom(r2Mac))
          .filter(isBier),
      );
    await expect.poll(sent).toEqual(expected);
  }
});
