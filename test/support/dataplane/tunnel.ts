// Builders of BIER over MPLS in UDP (RFC 7510), written from the RFCs and not from the programs.
import { toBitString } from '../../../src/bier/bitstring.js';
import { encodeRfc8296Packet, PROTO } from '../../../src/bier/rfc8296.js';
import { addressBytes, familyOf } from '../../../src/net/address.js';
import { ByteWriter } from '../../../src/net/bytes.js';
import { internetChecksum } from '../../../src/net/checksum.js';
import { ip } from './frames.js';

export function pseudoHeader(source, destination, length) {
  return new ByteWriter()
    .bytes(addressBytes(source))
    .bytes(addressBytes(destination))
    .u16(17)
    .u16(length)
    .finish();
}

export function datagram(source, destination, data, { from = 4000, to = 5000, hasChecksum = true } = {}) {
  const length = 8 + data.length;
  const bytes = new ByteWriter().u16(from).u16(to).u16(length).u16(0).bytes(data).finish();
  const checksum = internetChecksum(Buffer.concat([pseudoHeader(source, destination, length), bytes]));
  if (hasChecksum) bytes.writeUInt16BE(checksum || 0xffff, 6);
  return bytes;
}

export function labelEntry(label, trafficClass = 0) {
  return new ByteWriter()
    .u24(16 * label + 2 * trafficClass + 1)
    .u8(255)
    .finish();
}

/** From the BIER label on. */
export function mpls({ label, bfrIds, bsl = 256, payload, vpnLabel = undefined, ...fields }) {
  const header = {
    biftId: label,
    ttl: 64,
    entropy: 0x12345,
    bfirId: 9,
    proto: vpnLabel ? PROTO['mpls-upstream'] : PROTO[`ipv${payload[0] >> 4}`],
    bitString: toBitString(bfrIds, bsl),
    ...fields,
  };
  const body = vpnLabel ? Buffer.concat([labelEntry(vpnLabel, fields.trafficClass), payload]) : payload;
  return encodeRfc8296Packet({ header, payload: body }, 'mpls');
}

/** As bierd sends it: a checksum only over IPv6, and the entropy in the source port and the flow label. */
export function inTunnel(
  source,
  destination,
  packet,
  { entropy = 0x12345, hasChecksum = familyOf(source) === 6, ...fields } = {},
) {
  const from = 0xc000 | ((entropy ^ (entropy >> 14)) & 0x3fff);
  const body = datagram(source, destination, packet, { from, to: 6635, hasChecksum });
  const outer = ip({ source, group: destination, ttl: 255, id: 0, fragment: 0x4000, body, ...fields });
  if (familyOf(source) === 6) outer.writeUInt32BE(outer.readUInt32BE(0) + entropy);
  return outer;
}
