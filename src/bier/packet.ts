// BIERv6 and G-BIER packets, from the IPv6 header on. Both put the header of RFC 8296 §2 in a destination option.
import { type Address, addressBytes, addressFromBytes } from '../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../net/bytes.js';
import { bslCode } from './bitstring.js';
import { DEFAULT_OPTION_TYPE, type Encapsulation, firstHeaderWord } from './header.js';
import { FIXED_HEADER_LENGTH, readFixedHeader } from './rfc8296.js';

/** The values of Next Header for what BIER carries. */
export const PAYLOAD_TYPES = { 4: 4, 6: 41 } as const;

const DESTINATION_OPTIONS = 60;

export interface BierHeader {
  readonly biftId: number;
  readonly ttl: number;
  readonly entropy: number;
  /** G-BIER has no BFIR-id, so the field reads as 0. */
  readonly bfirId: number;
  readonly bitString: Buffer;
}

export interface BierPacket {
  readonly source: Address;
  readonly destination: Address;
  readonly trafficClass?: number;
  readonly flowLabel?: number;
  /** 255 by default. */
  readonly hopLimit?: number;
  /** Absent after PHP. */
  readonly header?: BierHeader;
  readonly payloadType: number;
  readonly payload: Buffer;
}

function encodeOptions(packet: BierPacket, encapsulation: Encapsulation, optionType: number): Buffer {
  if (!packet.header) return Buffer.alloc(0);
  const { biftId, ttl, entropy, bfirId, bitString } = packet.header;
  const writer = new ByteWriter().u8(packet.payloadType).u8(1 + bitString.length / 8);
  writer.u8(optionType).u8(FIXED_HEADER_LENGTH + bitString.length);
  writer.u32(firstHeaderWord(biftId, encapsulation) + ttl);
  writer.u32((bslCode(8 * bitString.length) << 20) | entropy);
  writer.u32(encapsulation === 'bierv6' ? bfirId : 0);
  return writer.bytes(bitString).finish();
}

export function encodeBierPacket(
  packet: BierPacket,
  encapsulation: Encapsulation,
  optionType = DEFAULT_OPTION_TYPE,
): Buffer {
  const { trafficClass = 0, flowLabel = packet.header?.entropy ?? 0, hopLimit = 255 } = packet;
  const options = encodeOptions(packet, encapsulation, optionType);
  const writer = new ByteWriter().u32((6 << 28) | (trafficClass << 20) | flowLabel);
  writer.u16(options.length + packet.payload.length);
  writer.u8(packet.header ? DESTINATION_OPTIONS : packet.payloadType).u8(hopLimit);
  writer.bytes(addressBytes(packet.source)).bytes(addressBytes(packet.destination));
  return writer.bytes(options).bytes(packet.payload).finish();
}

function decodeOptions(reader: ByteReader, optionType: number): Pick<BierPacket, 'header' | 'payloadType'> {
  const payloadType = reader.u8();
  const options = reader.section(8 * reader.u8() + 6);
  if (options.u8() !== optionType) throw new MalformedError('the first option is not BIER');
  if (options.u8() !== options.remaining) throw new MalformedError('the BIER option is not the only one');
  const { biftId, ttl, entropy, bfirId } = readFixedHeader(options);
  return { header: { biftId, ttl, entropy, bfirId, bitString: options.rest() }, payloadType };
}

/** Throws MalformedError. Bytes past the packet's length are ignored. */
export function decodeBierPacket(bytes: Buffer, optionType = DEFAULT_OPTION_TYPE): BierPacket {
  const reader = new ByteReader(bytes);
  const first = reader.u32();
  if (first >>> 28 !== 6) throw new MalformedError('the outer header is not IPv6');
  const [length, nextHeader, hopLimit] = [reader.u16(), reader.u8(), reader.u8()];
  const source = addressFromBytes(reader.bytes(16));
  const destination = addressFromBytes(reader.bytes(16));
  const body = reader.section(length);
  return {
    source,
    destination,
    trafficClass: (first >>> 20) & 0xff,
    flowLabel: first & 0xfffff,
    hopLimit,
    ...(nextHeader === DESTINATION_OPTIONS ? decodeOptions(body, optionType) : { payloadType: nextHeader }),
    payload: body.rest(),
  };
}
