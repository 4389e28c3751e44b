// IP headers. Unlike a router's parser, this goes on through fragments, cut packets and every extension header.
import { addressFromBytes } from '../../net/address.js';
import { ByteReader, MalformedError } from '../../net/bytes.js';
import { internetChecksum } from '../../net/checksum.js';
import type { IpPacket } from '../../net/ip-packet.js';
import type { Fields, Frame } from '../frame.js';
import { readBierOption } from './bier.js';
import { readTransport } from './transport.js';

const EXTENSION = { hopByHop: 0, routing: 43, fragment: 44, authentication: 51, options: 60 } as const;
const PAD_1 = 0;

function enterIp(frame: Frame, bytes: Buffer, version: 4 | 6): Fields {
  const fields = frame.enter(`ipv${version}`);
  const found = new ByteReader(bytes).u8() >> 4;
  if (found !== version) throw new MalformedError(`the version is ${found}`);
  return fields;
}

/**
 * The payload without link-layer padding. An IP length of 0 comes from segmentation offload, and means the
 * rest of the frame.
 */
function bodyOf(frame: Frame, bytes: Buffer, start: number, end: number | undefined): Buffer {
  if (end !== undefined && end > bytes.length) frame.mark(`a length of ${end} in ${bytes.length} bytes`);
  return bytes.subarray(start, end);
}

export function readIpv4(frame: Frame, bytes: Buffer): void {
  const fields = enterIp(frame, bytes, 4);
  const header = new ByteReader(bytes).bytes(4 * (bytes.readUInt8(0) & 0xf));
  if (header.length < 20) throw new MalformedError(`a header of ${header.length} bytes`);
  const [length, fragment] = [header.readUInt16BE(2), header.readUInt16BE(6)];
  const packet = {
    source: addressFromBytes(header.subarray(12, 16)),
    destination: addressFromBytes(header.subarray(16, 20)),
    protocol: header.readUInt8(9),
    ttl: header.readUInt8(8),
  };
  Object.assign(fields, packet, { dscp: header.readUInt8(1) >> 2 || undefined });
  if (length !== 0 && length < header.length) throw new MalformedError(`a length of ${length}`);
  // A network card that fills in the checksum leaves 0 in a capture.
  if (header.readUInt16BE(10) !== 0 && internetChecksum(header) !== 0) frame.mark('the checksum is wrong');
  const payload = bodyOf(frame, bytes, header.length, length || undefined);
  const [offset, more] = [8 * (fragment & 0x1fff), (fragment & 0x2000) !== 0];
  if (offset > 0 || more) fields.fragment = { id: header.readUInt16BE(4), offset, more };
  if (offset === 0) readTransport(frame, { ...packet, payload }, more);
}

function readDestinationOptions(frame: Frame, options: ByteReader, { destination }: IpPacket): void {
  while (options.remaining > 0) {
    const type = options.u8();
    if (type === PAD_1) continue;
    const value = options.bytes(options.u8());
    if (type === frame.context.codePoints.optionType) readBierOption(frame, value, destination);
  }
}

/** Gives the packet with one extension header less, or undefined if it has none. */
function withoutExtension(frame: Frame, packet: IpPacket): IpPacket | undefined {
  if (!Object.values<number>(EXTENSION).includes(packet.protocol)) return undefined;
  const reader = new ByteReader(packet.payload);
  const [protocol, units] = [reader.u8(), reader.u8()];
  const body = reader.section(packet.protocol === EXTENSION.authentication ? 4 * units + 6 : 8 * units + 6);
  if (packet.protocol === EXTENSION.options) readDestinationOptions(frame, body, packet);
  return { ...packet, protocol, payload: reader.rest() };
}

export function readIpv6(frame: Frame, bytes: Buffer): void {
  const fields = enterIp(frame, bytes, 6);
  const header = new ByteReader(bytes).bytes(40);
  const [first, length] = [header.readUInt32BE(0), header.readUInt16BE(4)];
  const source = addressFromBytes(header.subarray(8, 24));
  const destination = addressFromBytes(header.subarray(24));
  const [protocol, ttl] = [header.readUInt8(6), header.readUInt8(7)];
  Object.assign(fields, { source, destination, nextHeader: protocol, hopLimit: ttl });
  Object.assign(fields, { dscp: (first >> 22) & 0x3f || undefined, flowLabel: first & 0xfffff || undefined });
  const payload = bodyOf(frame, bytes, header.length, length ? header.length + length : undefined);
  let packet: IpPacket = { source, destination, protocol, ttl, payload };
  let more = false;
  for (let next; (next = withoutExtension(frame, packet)); packet = next) {
    if (packet.protocol !== EXTENSION.fragment) continue;
    const word = packet.payload.readUInt16BE(2);
    more = (word & 1) !== 0;
    fields.fragment = { id: packet.payload.readUInt32BE(4), offset: word & ~7, more };
    if (word >> 3 > 0) return;
  }
  readTransport(frame, packet, more);
}

export function readIp(frame: Frame, bytes: Buffer): void {
  if ((bytes[0] ?? 0) >> 4 === 6) readIpv6(frame, bytes);
  else readIpv4(frame, bytes);
}
