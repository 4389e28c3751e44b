// Damaged captures, configurations and saved state.
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect } from 'vitest';
import { parseConfig } from '../../src/config/load.js';
import { ConfigError } from '../../src/config/problems.js';
import { readSavedState, statePath } from '../../src/dataplane/restart/saved-state.js';
import { codePointsOf } from '../../src/decode/code-points.js';
import { Decoder } from '../../src/decode/decoder.js';
import { LINK_TYPE } from '../../src/decode/files/format.js';
import { PcapngWriter } from '../../src/decode/files/pcapng-writer.js';
import { CaptureReader } from '../../src/decode/files/reader.js';
import { formatJson, formatText } from '../../src/decode/output.js';
import { parseLab } from '../../src/lab/plan.js';
import { MalformedError } from '../../src/net/bytes.js';
import { encodeIpFrame } from '../../src/net/ip-packet.js';
import { bgpSegment, bierFrame, ECHO_FRAMES, ethernet, temporaryFile, udp } from '../support/decode.js';
import { exampleLab, pcapOf } from '../support/lab/lab.js';
import { macOf, ADDRESSES, pimFrame, sampleMessages } from '../support/sim/pim.js';
import { accepts, fuzz } from '../support/fuzz/harness.js';
import { damageText, pick } from '../support/fuzz/mutate.js';
import {
  BFD_PACKETS,
  bgpExchange,
  bierFrames,
  bmldExchange,
  isisExchange,
  membershipPackets,
} from '../support/fuzz/packets.js';

const FRAMES = [
  ...ECHO_FRAMES,
  ...['bierv6', 'g-bier', 'mpls', 'ethernet'].flatMap(bierFrames),
  ...isisExchange().frames.filter(({ length }) => length < 1400),
  ...bgpExchange().messages.map((message) => bgpSegment(0, message)),
  ...bmldExchange().packets.map((payload) => bierFrame('bierv6', [1], { payload })),
  ...BFD_PACKETS.map((packet) => ethernet(0x0800, udp('192.0.2.1', '192.0.2.2', 3784, packet))),
  ...[4, 6].flatMap((family) => {
    const ends = { source: ADDRESSES[family].hello(1, 2), destination: ADDRESSES[family].group };
    return [
      ...membershipPackets(family).map((packet) => encodeIpFrame(packet, macOf(1, 2))),
      ...sampleMessages(family).map((message) => pimFrame(message, ends)),
    ];
  }),
];

/** Whether the frame is sound. */
function explain(decoder, record) {
  const frame = decoder.decode(record);
  if (/[^\P{Cc}\n]/u.test(formatText(frame))) throw new Error('the text has a control character');
  return JSON.parse(formatJson(frame)).error === undefined;
}

function frames() {
  let decoder;
  return {
    seeds: FRAMES,
    feed(bytes, below) {
      // One that has seen a BGP segment takes the next for a retransmission.
      if (!decoder || below(4) === 0) decoder = new Decoder(codePointsOf());
      const linkType = below(8) ? LINK_TYPE.ethernet : pick(below, Object.values(LINK_TYPE));
      return explain(decoder, { bytes, length: bytes.length, linkType });
    },
  };
}

function captures() {
  const writer = new PcapngWriter();
  const record = (bytes) =>
    writer.frame({
      bytes,
      length: bytes.length,
      nanoseconds: 1n << 60n,
      interface: 'core0',
      direction: 'in',
      comments: ['a'],
    });
  const few = bierFrames('mpls');
  return {
    seeds: [
      pcapOf(few),
      Buffer.concat([writer.start(['core0']), ...few.map(record)]),
      Buffer.from(few.map((frame) => `${frame.toString('hex')}\n`).join('')),
    ],
    feed(bytes, below) {
      const [reader, decoder, cut] = [new CaptureReader(), new Decoder(codePointsOf()), below(bytes.length)];
      return accepts(MalformedError, () => {
        const records = [
          ...reader.push(bytes.subarray(0, cut)),
          ...reader.push(bytes.subarray(cut)),
          ...reader.end(),
        ];
        for (const each of records) explain(decoder, each);
      });
    },
  };
}

const withoutComments = (text) => Buffer.from(text.replace(/ *#.*/g, ''));
const LABS = [
  'customer-routers',
  'fabric',
  'frr-evpn',
  'inter-as-isis',
  'mvpn-tunnels',
  'pods',
  'static-vpns',
  'wireguard',
].map((name) => withoutComments(exampleLab(name)));
const parseAsLab = (bytes) => parseLab(bytes.toString(), 'lab.yaml', 'fuzz');

/** The example has few of the protocols' sections, and the labs' routers have the others. */
const CONFIGURATIONS = [
  withoutComments(readFileSync('examples/router.yaml', 'utf8')),
  ...LABS.flatMap((lab) =>
    parseAsLab(lab)
      .daemons.slice(0, 2)
      .map(({ config }) => Buffer.from(config)),
  ),
];

const yaml = (seeds, parse) => () => ({
  seeds,
  feed: (bytes) => accepts(ConfigError, () => parse(bytes, 'r.yaml')),
});

function savedState() {
  const directory = dirname(temporaryFile(''));
  return {
    seeds: [readFileSync('test/fixtures/forwarding-v1.jsonl')],
    feed(bytes) {
      writeFileSync(statePath(directory), bytes);
      try {
        return readSavedState(directory) !== undefined;
      } catch (error) {
        expect(error.message).toMatch(/the saved state (is damaged|is empty|has version)/);
        return false;
      }
    },
  };
}

fuzz([
  { name: 'decoded frames', inputs: 3000, start: frames },
  { name: 'pcap', inputs: 1000, start: captures },
  { name: 'configuration', inputs: 400, damage: damageText, start: yaml(CONFIGURATIONS, parseConfig) },
  { name: 'lab file', inputs: 120, damage: damageText, start: yaml(LABS, parseAsLab) },
  { name: 'saved state', inputs: 300, damage: damageText, start: savedState },
]);
