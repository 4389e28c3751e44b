// Builds capture files and frames, and decodes them in this process.
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';
import { toBitString } from '../../src/bier/bitstring.js';
import { staticBiftId } from '../../src/bier/header.js';
import { encodeRfc8296Packet, RFC8296_ETHER_TYPES } from '../../src/bier/rfc8296.js';
import { encodeBierPacket } from '../../src/bier/packet.js';
import { explain } from '../../src/cli/decode.js';
import { packageFile } from '../../src/util/package-file.js';
import { ByteWriter } from '../../src/net/bytes.js';
import { encodeIpPacket } from '../../src/net/ip-packet.js';
import { ECHO_DESTINATION } from '../../src/oam/code-points.js';
import { encodeEcho } from '../../src/oam/echo.js';
import { pcapOf } from './lab/lab.js';

export const hex = (text) => Buffer.from(text.replace(/\s/g, ''), 'hex');
export const jsonLines = (text) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

export async function textOf(chunks, options = {}) {
  let text = '';
  for await (const part of explain([chunks].flat(), 'it', options)) text += part;
  return text;
}

export const decodeFile = async (chunks, options = {}) =>
  jsonLines(await textOf(chunks, { ...options, json: true }));
export const decodeFrames = (frames, options = {}) => decodeFile(pcapOf(frames), options);

/** A file that is removed when the test ends. */
export function temporaryFile(content) {
  const directory = mkdtempSync(join(tmpdir(), 'bierd-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  writeFileSync(join(directory, 'file'), content);
  return join(directory, 'file');
}

/** For each frame, the values of each field as tshark gives them with bierd's dissector loaded. */
export async function tsharkFields(file, fields, ...args) {
  const script = `lua_script:${packageFile('wireshark/bier.lua')}`;
  const wanted = fields.flatMap((field) => ['-e', field]);
  const options = ['-n', '-X', script, '-r', file, '-T', 'json', ...wanted, ...args];
  const { stdout } = await promisify(execFile)('tshark', options, { maxBuffer: 1 << 28 });
  return JSON.parse(stdout).map((frame) => frame._source.layers);
}

export function ethernet(type, payload) {
  return new ByteWriter().bytes(hex('020000000002 020000000001')).u16(type).bytes(payload).finish();
}

export function udp(source, destination, port, data) {
  const payload = new ByteWriter()
    .u16(port)
    .u16(port)
    .u16(8 + data.length)
    .u16(0)
    .bytes(data)
    .finish();
  return encodeIpPacket({ source, destination, protocol: 17, ttl: 64, payload });
}

export const DATAGRAM = udp('198.51.100.2', '232.1.1.1', 40_000, Buffer.from('data'));

/** From BFIR 7 in sub-domain 1. An MPLS label is 1000 plus the set. */
export function bierFrame(encapsulation, bfrIds, { bsl = 256, payload = DATAGRAM, ...options } = {}) {
  const set = Math.floor((bfrIds[0] - 1) / bsl);
  const biftId = options.biftId ?? (encapsulation === 'mpls' ? 1000 + set : staticBiftId(1, bsl, set));
  const header = { biftId, ttl: 63, entropy: 0x12345, bfirId: 7, bitString: toBitString(bfrIds, bsl) };
  const version = payload[0] >> 4;
  if (encapsulation in RFC8296_ETHER_TYPES) {
    const packet = { header: { ...header, proto: options.proto ?? version }, payload };
    return ethernet(RFC8296_ETHER_TYPES[encapsulation], encodeRfc8296Packet(packet, encapsulation));
  }
  const outer = { source: '2001:db8::7', destination: '2001:db8:b::2', payloadType: version === 4 ? 4 : 41 };
  return ethernet(0x86dd, encodeBierPacket({ ...outer, header, payload }, encapsulation, options.optionType));
}

const bits = (...bfrIds) => ({ subDomain: 1, bsl: 64, set: 1, bfrIds });
const ECHO = { sentFormat: 2, replyMode: 2, handle: 77, sequence: 5, sent: [3_900_000_000, 2 ** 31] };

export const ECHO_TLVS = {
  request: [
    { type: 'original', ...bits(65, 70) },
    { type: 'target', ...bits(70) },
  ],
  reply: [
    { type: 'incoming', ...bits(65, 70) },
    { type: 'responder-bfer', bfrId: 65 },
    {
      type: 'downstream-mapping',
      mtu: 1500,
      flags: 0,
      address: '2001:db8::3',
      interface: 9,
      egress: bits(70),
    },
    { type: 'upstream-interface', address: '192.0.2.1' },
  ],
};

export function echoMessage(type, form = 'ping-07') {
  const outcome =
    type === 'request'
      ? { returnCode: 0, receivedFormat: 0, received: [0, 0] }
      : { returnCode: 4, receivedFormat: 3, received: [1_700_000_000, 250] };
  return encodeEcho({ ...ECHO, ...outcome, form, type, tlvs: ECHO_TLVS[type] });
}

/** A request in BIERv6, one over MPLS, and a reply. */
export const ECHO_FRAMES = [
  bierFrame('bierv6', [65, 70], {
    bsl: 64,
    payload: udp('2001:db8::7', ECHO_DESTINATION, 49100, echoMessage('request')),
  }),
  bierFrame('mpls', [65, 70], { bsl: 64, proto: 5, payload: echoMessage('request', 'ping-28') }),
  ethernet(0x86dd, udp('2001:db8::2', '2001:db8::7', 49100, echoMessage('reply', 'ping-07-with-length'))),
];

export function bgpSegment(sequence, data, { flags = 0x18, back = false, port = 179 } = {}) {
  const [from, to] = back ? [2, 1] : [1, 2];
  const writer = new ByteWriter()
    .u16(back ? port : 50_000)
    .u16(back ? 50_000 : port)
    .u32(sequence >>> 0)
    .u32(0);
  const payload = writer.u8(0x50).u8(flags).u16(1000).u32(0).bytes(data).finish();
  const ends = { source: `192.0.2.${from}`, destination: `192.0.2.${to}` };
  return ethernet(0x0800, encodeIpPacket({ ...ends, protocol: 6, ttl: 64, payload }));
}
