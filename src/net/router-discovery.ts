// Router Solicitations and Advertisements (RFC 4861 §4.1 and §4.2), as far as routers use them to find each other.
import { type Address, type Mac, macBytes } from './address.js';
import { ByteReader, ByteWriter, MalformedError } from './bytes.js';
import { upperLayerChecksum } from './checksum.js';
import { decodeIpFrame, encodeIpFrame } from './ip-packet.js';
import { needsZone } from './zone.js';

export const ICMPV6 = 58;
export const ROUTER_ADVERTISEMENT = 134;
const ROUTER_SOLICITATION = 133;
const ON_LINK_HOP_LIMIT = 255;
const SOURCE_LINK_LAYER_ADDRESS = 1;
const ADVERTISEMENT_BYTES = 16;

function encode(type: number, length: number, source: Address, destination: Address, mac: Mac): Buffer {
  const writer = new ByteWriter().u8(type).bytes(Buffer.alloc(length - 1));
  const payload = writer.u8(SOURCE_LINK_LAYER_ADDRESS).u8(1).bytes(macBytes(mac)).finish();
  payload.writeUInt16BE(upperLayerChecksum(source, destination, ICMPV6, payload), 2);
  return encodeIpFrame({ source, destination, protocol: ICMPV6, ttl: ON_LINK_HOP_LIMIT, payload }, mac);
}

export function solicitationFrame(source: Address, mac: Mac): Buffer {
  return encode(ROUTER_SOLICITATION, 8, source, 'ff02::2', mac);
}

/** Its router lifetime and all other fields are zero, so no host takes a route or a setting from it. */
export function advertisementFrame(source: Address, mac: Mac): Buffer {
  return encode(ROUTER_ADVERTISEMENT, ADVERTISEMENT_BYTES, source, 'ff02::1', mac);
}

/** The sender of a Router Advertisement. Throws MalformedError unless it is a valid one (RFC 4861 §6.1.2). */
export function advertiserOf(frame: Buffer): Address {
  const packet = decodeIpFrame(frame);
  if (packet?.protocol !== ICMPV6) throw new MalformedError('it is not ICMPv6');
  const { source, destination, ttl, payload } = packet;
  if (!needsZone(source) || ttl !== ON_LINK_HOP_LIMIT) throw new MalformedError('it is not from this link');
  if (upperLayerChecksum(source, destination, ICMPV6, payload) !== 0)
    throw new MalformedError('the checksum is wrong');
  const reader = new ByteReader(payload);
  if (reader.bytes(ADVERTISEMENT_BYTES).readUInt16BE() !== ROUTER_ADVERTISEMENT << 8)
    throw new MalformedError('it is not a Router Advertisement');
  while (reader.remaining > 0) {
    const units = reader.u16() & 0xff;
    if (units === 0) throw new MalformedError('an option has no length');
    reader.bytes(8 * units - 2);
  }
  return source;
}
