import { macFromBytes, type Mac } from '../../net/address.js';
import { ByteReader } from '../../net/bytes.js';
import { internetChecksum } from '../../net/checksum.js';
import { decodeIpFrame, ETHER_TYPES } from '../../net/ip-packet.js';
import { PIM_PROTOCOL, type Endpoints } from './messages.js';

const ETHERNET_BYTES = 14;
const IPV6_FRAGMENT = 44;

export interface PimFrame extends Endpoints {
  readonly from: Mac;
  readonly to: Mac;
  readonly payload: Buffer;
}

/** The first fragment of an IPv4 packet, as if it were whole; undefined for a later one. */
function asUnfragmented(frame: Buffer): Buffer | undefined {
  const reader = new ByteReader(frame);
  if (reader.bytes(ETHERNET_BYTES).readUInt16BE(12) !== ETHER_TYPES[4]) return frame;
  const fixed = reader.bytes(20);
  const [hasMore, offset] = [fixed.readUInt16BE(6) & 0x2000, fixed.readUInt16BE(6) & 0x1fff];
  if (offset !== 0) return undefined;
  if (!hasMore) return frame;
  const copy = Buffer.from(frame);
  const header = copy.subarray(ETHERNET_BYTES, ETHERNET_BYTES + 4 * (fixed.readUInt8(0) & 0xf));
  if (header.length < 20 || internetChecksum(header) !== 0) return frame;
  header.fill(0, 6, 8).fill(0, 10, 12).writeUInt16BE(internetChecksum(header), 10);
  return copy;
}

/**
 * Undefined for a frame with no PIM header in it. Throws MalformedError. A Register around a full-sized packet
 * arrives in fragments, and the first holds all that is needed of it.
 */
export function decodePimFrame(frame: Buffer): PimFrame | undefined {
  const whole = asUnfragmented(frame);
  const packet = whole && decodeIpFrame(whole);
  if (!packet) return undefined;
  const reader = new ByteReader(packet.payload);
  let protocol = packet.protocol;
  if (protocol === IPV6_FRAGMENT) {
    const header = reader.bytes(8);
    if (header.readUInt16BE(2) >> 3 === 0) protocol = header.readUInt8(0);
  }
  if (protocol !== PIM_PROTOCOL) return undefined;
  return { ...packet, to: macFromBytes(frame.subarray(0, 6)), payload: reader.rest() };
}
