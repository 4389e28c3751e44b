// One fragment of an IP packet (RFC 791 §3.2, RFC 8200 §4.5).
import { ByteReader, MalformedError } from './bytes.js';
import { internetChecksum } from './checksum.js';

export interface Fragment {
  /** Equal for the fragments of one datagram. */
  readonly key: string;
  readonly offset: number;
  readonly isLast: boolean;
  readonly data: Buffer;
  /** The headers that every fragment repeats, as in the reassembled packet except for length and checksum. */
  readonly headers: Buffer;
}

const MAX_LENGTH = 0xffff;
const IPV4 = { header: 20, moreFragments: 0x2000, offset: 0x1fff } as const;
const IPV6 = { header: 40, fragment: 44, moreFragments: 1, offset: 0xfff8 } as const;
/** Hop-by-Hop Options, Routing and Destination Options. */
const BEFORE_FRAGMENT_HEADER = [0, 43, 60];

function ipv4Fragment(packet: Buffer): Fragment | undefined {
  const field = packet.readUInt16BE(6);
  if (!(field & (IPV4.moreFragments | IPV4.offset))) return undefined;
  const reader = new ByteReader(packet);
  const headers = Buffer.from(reader.bytes(4 * (packet.readUInt8(0) & 0xf)));
  if (headers.length < IPV4.header || internetChecksum(headers) !== 0) {
    throw new MalformedError('the IPv4 header is damaged');
  }
  return {
    key: `${packet.toString('hex', 12, 20)} ${packet.readUInt8(9)} ${packet.readUInt16BE(4)}`,
    offset: 8 * (field & IPV4.offset),
    isLast: !(field & IPV4.moreFragments),
    data: reader.bytes(packet.readUInt16BE(2) - headers.length),
    headers: headers.fill(0, 6, 8),
  };
}

function ipv6Fragment(packet: Buffer): Fragment | undefined {
  let [nextHeaderAt, end]: [number, number] = [6, IPV6.header];
  while (BEFORE_FRAGMENT_HEADER.includes(packet.readUInt8(nextHeaderAt)) && end + 2 <= packet.length) {
    [nextHeaderAt, end] = [end, end + 8 * (packet.readUInt8(end + 1) + 1)];
  }
  if (packet.readUInt8(nextHeaderAt) !== IPV6.fragment) return undefined;
  const reader = new ByteReader(packet).section(IPV6.header + packet.readUInt16BE(4));
  const headers = Buffer.from(reader.bytes(end));
  const header = reader.bytes(8);
  headers.writeUInt8(header.readUInt8(0), nextHeaderAt);
  return {
    key: `${packet.toString('hex', 8, 40)} ${header.readUInt32BE(4)}`,
    offset: header.readUInt16BE(2) & IPV6.offset,
    isLast: !(header.readUInt16BE(2) & IPV6.moreFragments),
    data: reader.rest(),
    headers,
  };
}

/** Undefined for anything but a fragment. Throws MalformedError for a damaged one. */
export function decodeFragment(packet: Buffer): Fragment | undefined {
  const version = (packet[0] ?? 0) >> 4;
  let fragment;
  if (version === 4 && packet.length >= IPV4.header) fragment = ipv4Fragment(packet);
  if (version === 6 && packet.length >= IPV6.header) fragment = ipv6Fragment(packet);
  if (fragment && (fragment.data.length === 0 || (!fragment.isLast && fragment.data.length % 8 !== 0))) {
    throw new MalformedError(`a fragment has ${fragment.data.length} bytes`);
  }
  return fragment;
}

/** Joins a datagram's fragments, which must be in order. Throws MalformedError if the result is too long for IP. */
export function joinFragments(fragments: readonly Fragment[]): Buffer {
  const headers = fragments[0]?.headers ?? Buffer.alloc(0);
  const packet = Buffer.concat([headers, ...fragments.map(({ data }) => data)]);
  const isIpv4 = packet.readUInt8(0) >> 4 === 4;
  const length = isIpv4 ? packet.length : packet.length - IPV6.header;
  if (length > MAX_LENGTH) throw new MalformedError(`the fragments make ${length} bytes`);
  packet.writeUInt16BE(length, isIpv4 ? 2 : 4);
  if (isIpv4) packet.fill(0, 10, 12).writeUInt16BE(internetChecksum(packet.subarray(0, headers.length)), 10);
  return packet;
}
