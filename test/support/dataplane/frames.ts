// Builders of the frames that go into a router and should come out of it.
import { toBitString } from '../../../src/bier/bitstring.js';
import { staticBiftId } from '../../../src/bier/header.js';
import { encodeBierPacket } from '../../../src/bier/packet.js';
import { addressBytes, familyOf, macBytes, multicastMac } from '../../../src/net/address.js';
import { ByteWriter } from '../../../src/net/bytes.js';
import { internetChecksum } from '../../../src/net/checksum.js';

export const hex = (text) => Buffer.from(text.replace(/\s/g, ''), 'hex');

export function ethernet(to, from, packet, type = packet[0] >> 4 === 4 ? 0x0800 : 0x86dd) {
  return new ByteWriter().bytes(macBytes(to)).bytes(macBytes(from)).u16(type).bytes(packet).finish();
}

export function udp(data, port = 5000) {
  const header = new ByteWriter().u16(4000).u16(port);
  return header
    .u16(8 + data.length)
    .u16(0)
    .bytes(Buffer.from(data))
    .finish();
}

/** An IP packet of the family of `group`. `length` pads a UDP body so that the packet is that long. */
export function ip({ source, group, ttl = 64, trafficClass = 0, protocol = 17, length = 0, ...rest }) {
  const { id = 7, fragment = 0, options = Buffer.alloc(0) } = rest;
  const headerLength = familyOf(group) === 4 ? 20 + options.length : 40;
  const filler = () => Array.from({ length: length ? length - headerLength - 8 : 32 }, (_, at) => at % 251);
  const body = rest.body ?? udp(filler());
  const writer = new ByteWriter();
  if (familyOf(group) === 6) {
    writer.u32((6 << 28) | (trafficClass << 20));
    writer.u16(body.length).u8(protocol).u8(ttl);
    return writer.bytes(addressBytes(source)).bytes(addressBytes(group)).bytes(body).finish();
  }
  writer.u8(0x40 | (headerLength / 4)).u8(trafficClass);
  writer.u16(headerLength + body.length).u16(id);
  writer.u16(fragment).u8(ttl).u8(protocol).u16(0);
  writer.bytes(addressBytes(source)).bytes(addressBytes(group)).bytes(options);
  const packet = writer.bytes(body).finish();
  packet.writeUInt16BE(internetChecksum(packet.subarray(0, headerLength)), 10);
  return packet;
}

export function multicast(fields, from = '02:00:00:00:00:99') {
  return ethernet(multicastMac(fields.group), from, ip(fields));
}

/** A BIER packet for `bfrIds`, which are all in one set; a popped one without them. */
export function bier({ bfrIds = undefined, payload, bsl = 256, subDomain = 1, ...rest }) {
  const { ttl = 64, entropy = 0x12345, bfirId = 9, encapsulation = 'bierv6', optionType, ...outer } = rest;
  const set = rest.set ?? Math.floor(((bfrIds?.[0] ?? 1) - 1) / bsl);
  const biftId = rest.biftId ?? staticBiftId(subDomain, bsl, set);
  const header = bfrIds && { biftId, ttl, entropy, bfirId, bitString: toBitString(bfrIds, bsl) };
  const payloadType = payload[0] >> 4 === 4 ? 4 : 41;
  return encodeBierPacket(
    { hopLimit: 64, flowLabel: entropy, payloadType, ...outer, header, payload },
    encapsulation,
    optionType,
  );
}

/** A copy with some bytes replaced. */
export function patched(frame, offset, ...bytes) {
  const copy = Buffer.from(frame);
  copy.set(bytes, offset);
  return copy;
}

/** With an 802.1Q tag. `control` is its priority and VLAN id. */
export function tagged(control, frame) {
  const tag = new ByteWriter().u16(0x8100).u16(control).finish();
  return Buffer.concat([frame.subarray(0, 12), tag, frame.subarray(12)]);
}
