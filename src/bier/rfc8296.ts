// The BIER header (RFC 8296 §2), and the RFC 8296 encapsulations: MPLS and Ethernet.
import { ByteReader, ByteWriter, MalformedError } from '../net/bytes.js';
import { bslCode } from './bitstring.js';

/** RFC 8296 §2.1.3 and §2.2.3. */
export const RFC8296_ETHER_TYPES = { mpls: 0x8847, ethernet: 0xab37 } as const;
export type Rfc8296Encapsulation = keyof typeof RFC8296_ETHER_TYPES;

export const RFC8296_BITSTRING_LENGTHS: readonly number[] = [64, 128, 256, 512, 1024, 2048, 4096];

/** What follows the header (RFC 8296 §4; IANA has added the last three, which have no outer IP and UDP). */
export const PROTO = {
  'mpls-downstream': 1,
  'mpls-upstream': 2,
  ethernet: 3,
  ipv4: 4,
  oam: 5,
  ipv6: 6,
  vxlan: 7,
  nvgre: 8,
  geneve: 9,
} as const;

export const FIXED_HEADER_LENGTH = 12;
/** The nibble after the label, which keeps MPLS routers from taking the header for IP (RFC 8296 §2.1.2). */
export const MPLS_NIBBLE = 5;

const BOTTOM_OF_STACK = 0x100;

export interface Rfc8296Header {
  /** Over MPLS, the bottom label: the header's first word is that label's entry. */
  readonly biftId: number;
  /** Only over MPLS. */
  readonly trafficClass?: number;
  readonly ttl: number;
  readonly entropy: number;
  readonly oam?: number;
  /** Not over MPLS. */
  readonly dscp?: number;
  readonly proto: number;
  readonly bfirId: number;
  readonly bitString: Buffer;
}

/** The header's fields before the BitString, as they are on the wire. */
export interface FixedHeader extends Required<Omit<Rfc8296Header, 'bitString'>> {
  readonly isBottomOfStack: boolean;
  readonly nibble: number;
  readonly version: number;
  /** Absent if the field holds no valid code. */
  readonly bsl?: number;
}

export interface Rfc8296Packet {
  readonly header: Rfc8296Header;
  readonly payload: Buffer;
}

/** Reads the twelve bytes that all encapsulations share. Validates nothing. */
export function readFixedHeader(reader: ByteReader): FixedHeader {
  const [first, second, third] = [reader.u32(), reader.u32(), reader.u32()];
  return {
    biftId: first >>> 12,
    trafficClass: (first >> 9) & 7,
    isBottomOfStack: (first & BOTTOM_OF_STACK) !== 0,
    ttl: first & 0xff,
    nibble: second >>> 28,
    version: (second >> 24) & 0xf,
    bsl: RFC8296_BITSTRING_LENGTHS[((second >> 20) & 0xf) - 1],
    entropy: second & 0xfffff,
    oam: third >>> 30,
    dscp: (third >> 22) & 0x3f,
    proto: (third >> 16) & 0x3f,
    bfirId: third & 0xffff,
  };
}

/** Encodes the bytes that follow the EtherType, or that follow a tunnel's labels. */
export function encodeRfc8296Packet(
  { header, payload }: Rfc8296Packet,
  encapsulation: Rfc8296Encapsulation,
): Buffer {
  const { biftId, trafficClass = 0, ttl, entropy, oam = 0, dscp = 0, proto, bfirId, bitString } = header;
  const bsl = 8 * bitString.length;
  if (!RFC8296_BITSTRING_LENGTHS.includes(bsl)) throw new RangeError(`${bsl} is no BitString length`);
  const isMpls = encapsulation === 'mpls';
  const writer = new ByteWriter().u24(16 * biftId + 2 * (isMpls ? trafficClass : 0) + 1).u8(ttl);
  writer.u8(isMpls ? MPLS_NIBBLE << 4 : 0).u24((bslCode(bsl) << 20) | entropy);
  writer.u16((oam << 14) | ((isMpls ? 0 : dscp) << 6) | proto).u16(bfirId);
  return writer.bytes(bitString).bytes(payload).finish();
}

/**
 * Throws MalformedError. The length is read from the header, so a router must compare it with that of the BIFT
 * (RFC 8296 §2.1.2).
 */
export function decodeRfc8296Packet(bytes: Buffer, encapsulation: Rfc8296Encapsulation): Rfc8296Packet {
  const reader = new ByteReader(bytes);
  const { isBottomOfStack, nibble, version, bsl, trafficClass, dscp, ...fields } = readFixedHeader(reader);
  const isMpls = encapsulation === 'mpls';
  if (isMpls && !isBottomOfStack) throw new MalformedError('the BIER label is not the bottom one');
  if (isMpls && nibble !== MPLS_NIBBLE) throw new MalformedError(`the first nibble is ${nibble}, not 5`);
  if (version !== 0) throw new MalformedError(`BIER version ${version} is not known`);
  if (bsl === undefined) throw new MalformedError('the BitString length is not valid');
  const header = { ...fields, ...(isMpls ? { trafficClass } : { dscp }), bitString: reader.bytes(bsl / 8) };
  return { header, payload: reader.rest() };
}
