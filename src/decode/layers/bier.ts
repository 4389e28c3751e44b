// BIER in its four encapsulations, and the MPLS labels around it.
import { fromBitString } from '../../bier/bitstring.js';
import {
  decodeRfc8296Packet,
  MPLS_NIBBLE,
  RFC8296_BITSTRING_LENGTHS,
  type Rfc8296Encapsulation,
  type Rfc8296Header,
  PROTO,
  readFixedHeader,
} from '../../bier/rfc8296.js';
import type { Address } from '../../net/address.js';
import { ByteReader, MalformedError } from '../../net/bytes.js';
import type { Space } from '../bift-ids.js';
import type { Fields, Frame } from '../frame.js';
import { readEcho } from './echo.js';
import { readIp, readIpv4, readIpv6 } from './ip.js';
import { readEthernet } from './link.js';
import { readOverlay } from './transport.js';

const PROTO_NAMES = new Map(
  Object.entries(PROTO).map(([name, code]) => [code as number, name as keyof typeof PROTO]),
);

/** If the set is unknown, the bit positions are given in place of BFR-ids. */
function headerFields(frame: Frame, space: Space, header: Rfc8296Header): Fields {
  const { biftId, ttl, entropy, bfirId, bitString } = header;
  const bsl = 8 * bitString.length;
  const bift = frame.context.biftIds.find(space, bsl, biftId);
  return {
    [bift ? 'bfrIds' : 'bits']: fromBitString(bitString, bift?.set ?? 0),
    ...bift,
    bsl,
    biftId,
    bfirId: bfirId || undefined,
    ttl,
    entropy,
    oam: header.oam || undefined,
    dscp: header.dscp || undefined,
  };
}

/**
 * BIERv6 and G-BIER differ only in fields that G-BIER reserves. A header with all of those zero counts as
 * G-BIER.
 */
export function readBierOption(frame: Frame, option: Buffer, destination: Address): void {
  const fields = frame.enter('bier');
  const reader = new ByteReader(option);
  const header = { ...readFixedHeader(reader), bitString: reader.rest() };
  const bsl = 8 * header.bitString.length;
  const isBierv6 = header.isBottomOfStack || header.bfirId !== 0;
  fields.encapsulation = isBierv6 ? 'bierv6' : 'g-bier';
  if (!RFC8296_BITSTRING_LENGTHS.includes(bsl)) throw new MalformedError(`a BitString of ${bsl} bits`);
  Object.assign(fields, headerFields(frame, destination, header));
  if (header.version !== 0) frame.mark(`BIER version ${header.version} is not known`);
  if (isBierv6 && header.bsl !== bsl)
    frame.mark(`the length field does not match the BitString of ${bsl} bits`);
}

export function readRfc8296Bier(frame: Frame, bytes: Buffer, encapsulation: Rfc8296Encapsulation): void {
  const fields = Object.assign(frame.enter('bier'), { encapsulation });
  const { header, payload } = decodeRfc8296Packet(bytes, encapsulation);
  const proto = PROTO_NAMES.get(header.proto);
  Object.assign(fields, headerFields(frame, encapsulation, header), { proto: proto ?? String(header.proto) });
  switch (proto) {
    case 'mpls-downstream':
    case 'mpls-upstream':
      return readMpls(frame, payload);
    case 'ethernet':
      return readEthernet(frame, payload);
    case 'ipv4':
      return readIpv4(frame, payload);
    case 'ipv6':
      return readIpv6(frame, payload);
    case 'oam':
      return readEcho(frame, payload);
    case 'vxlan':
    case 'nvgre':
    case 'geneve':
      return readOverlay(frame, payload, proto);
  }
}

/** No field says what follows the labels, so its first nibble decides (RFC 8296 §2.1.2). */
export function readMpls(frame: Frame, bytes: Buffer): void {
  const labels: number[] = [];
  const fields = Object.assign(frame.enter('mpls'), { labels });
  const reader = new ByteReader(bytes);
  for (let isBottom = false; !isBottom;) {
    const entry = reader.u32();
    if (labels.push(entry >>> 12) === 1) Object.assign(fields, { ttl: entry & 0xff });
    isBottom = (entry & 0x100) !== 0;
  }
  const nibble = (bytes[reader.offset] ?? 0) >> 4;
  if (nibble === MPLS_NIBBLE) readRfc8296Bier(frame, bytes.subarray(reader.offset - 4), 'mpls');
  else if (nibble === 4 || nibble === 6) readIp(frame, reader.rest());
}
