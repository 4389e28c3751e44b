// IGMP (RFC 1112, 2236, 3376) and MLD (RFC 2710, 3810) messages, with the extension TLVs of RFC 9279.
// Versions are counted as IGMP counts them: MLDv1 is 2 and MLDv2 is 3.
import {
  addressBytes,
  familyOf,
  isMulticast,
  type Address,
  type Family,
  UNSPECIFIED,
} from '../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../net/bytes.js';
import { internetChecksum, upperLayerChecksum } from '../../net/checksum.js';
import type { IpPacket } from '../../net/ip-packet.js';

/** In the order of their codes, from 1. */
export const RECORD_TYPES = [
  'is-include',
  'is-exclude',
  'to-include',
  'to-exclude',
  'allow',
  'block',
] as const;

export interface GroupRecord {
  readonly type: (typeof RECORD_TYPES)[number];
  readonly group: Address;
  readonly sources: readonly Address[];
}

export interface Extension {
  readonly type: number;
  readonly value: Buffer;
}

export interface Query {
  readonly kind: 'query';
  readonly version: 1 | 2 | 3;
  /** Absent in a general query. */
  readonly group?: Address;
  readonly sources: readonly Address[];
  readonly maxResponseMs: number;
  /** The S flag: other routers must not lower their timers. */
  readonly suppress: boolean;
  /** QRV and QQIC; 0 if the query has none. */
  readonly robustness: number;
  readonly intervalMs: number;
  readonly extensions: readonly Extension[];
}

export interface Report {
  readonly kind: 'report';
  readonly records: readonly GroupRecord[];
  readonly extensions: readonly Extension[];
}

export interface OlderReport {
  readonly kind: 'join' | 'leave';
  readonly version: 1 | 2;
  readonly group: Address;
}

export type Message = Query | Report | OlderReport;

export const ADDRESS_BYTES = { 4: 4, 6: 16 } as const;
const QUERY_HEADER_BYTES = { 4: 12, 6: 28 } as const;
export const REPORT_HEADER_BYTES = 8;

export const PROTOCOL = { 4: 2, 6: 58 } as const;
export const TYPES = {
  4: { query: 0x11, report: 0x22, join: 0x16, leave: 0x17 },
  6: { query: 130, report: 143, join: 131, leave: 132 },
} as const;
const IGMP_V1_REPORT = 0x12;
const IGMP_V1_RESPONSE_MS = 10_000;
const EXTENDED = 0x80;
const SUPPRESS = 0x08;
const MAX_ROBUSTNESS = 7;

/** Max Resp Code and QQIC are floating-point numbers once their top bit is set (RFC 3376 §4.1.1). */
function fromCode(code: number, bits: 8 | 16): number {
  if (code < 1 << (bits - 1)) return code;
  const unit = 1 << (bits - 4);
  return (unit + (code % unit)) << (((code >> (bits - 4)) & 7) + 3);
}

/** Rounds down. */
function toCode(value: number, bits: 8 | 16): number {
  if (value < 1 << (bits - 1)) return Math.floor(value);
  const exponent = Math.floor(Math.log2(value)) - (bits - 1);
  if (exponent > 7) return (1 << bits) - 1;
  return ((8 | exponent) << (bits - 4)) | ((value >> (exponent + 3)) % (1 << (bits - 4)));
}

/** Rounds up, as the other routers must not expect a query sooner than it comes. */
function intervalCode(seconds: number): number {
  const code = toCode(seconds, 8);
  return fromCode(code, 8) < seconds ? Math.min(code + 1, 0xff) : code;
}

export function checksumOf(source: Address, destination: Address, message: Buffer): number {
  if (familyOf(destination) === 4) return internetChecksum(message);
  return upperLayerChecksum(source, destination, PROTOCOL[6], message);
}

function readAddress(reader: ByteReader, family: Family): Address {
  return reader.address(ADDRESS_BYTES[family]);
}

function readAddresses(reader: ByteReader, family: Family, count: number): Address[] {
  const addresses: Address[] = [];
  while (addresses.length < count) addresses.push(readAddress(reader, family));
  return addresses;
}

/** TLVs that do not end where the message ends are all ignored (RFC 9279 §4). */
function readExtensions(reader: ByteReader, flags: number): Extension[] {
  const extensions: Extension[] = [];
  while (flags & EXTENDED && reader.remaining >= 4) {
    const type = reader.u16();
    const length = reader.u16();
    if (length > reader.remaining) return [];
    extensions.push({ type, value: reader.bytes(length) });
  }
  return reader.remaining === 0 ? extensions : [];
}

function readQuery(reader: ByteReader, family: Family, igmpCode: number): Query {
  const code = family === 4 ? igmpCode : reader.u32() >>> 16;
  const address = readAddress(reader, family);
  const group = address === UNSPECIFIED[family] ? undefined : address;
  if (reader.remaining === 0) {
    const version = family === 4 && code === 0 ? 1 : 2;
    const maxResponseMs = version === 1 ? IGMP_V1_RESPONSE_MS : code * (family === 4 ? 100 : 1);
    const untold = { sources: [], suppress: false, robustness: 0, intervalMs: 0, extensions: [] };
    // IGMPv1 has only general queries, whatever their group field holds (RFC 1112 appendix I).
    return { kind: 'query', version, group: version === 1 ? undefined : group, maxResponseMs, ...untold };
  }
  const flags = reader.u8();
  return {
    kind: 'query',
    version: 3,
    group,
    maxResponseMs: family === 4 ? 100 * fromCode(code, 8) : fromCode(code, 16),
    suppress: (flags & SUPPRESS) !== 0,
    robustness: flags & MAX_ROBUSTNESS,
    intervalMs: 1000 * fromCode(reader.u8(), 8),
    sources: readAddresses(reader, family, reader.u16()),
    extensions: readExtensions(reader, flags),
  };
}

function readReport(reader: ByteReader, family: Family): Report {
  const flags = reader.u16() >> 8;
  const records: GroupRecord[] = [];
  for (let count = reader.u16(); count > 0; count--) {
    const type = RECORD_TYPES[reader.u8() - 1];
    const auxiliaryWords = reader.u8();
    const sourceCount = reader.u16();
    const group = readAddress(reader, family);
    const sources = readAddresses(reader, family, sourceCount);
    if (auxiliaryWords > 0) reader.bytes(4 * auxiliaryWords);
    // Records of unknown types are ignored (RFC 3376 §4.2.12).
    if (type) records.push({ type, group, sources });
  }
  return { kind: 'report', records, extensions: readExtensions(reader, flags) };
}

/** Undefined for other protocols and other message types. Throws MalformedError. */
export function decodeMessage({ source, destination, protocol, payload }: IpPacket): Message | undefined {
  const family = familyOf(destination);
  if (protocol !== PROTOCOL[family]) return undefined;
  const reader = new ByteReader(payload);
  const header = reader.bytes(4);
  const type = header.readUInt8(0);
  const types = TYPES[family];
  const isVersion1 = family === 4 && type === IGMP_V1_REPORT;
  if (!isVersion1 && !Object.values<number>(types).includes(type)) return undefined;
  if (checksumOf(source, destination, payload) !== 0) throw new MalformedError('the checksum is wrong');
  if (type === types.query) return readQuery(reader, family, header.readUInt8(1));
  if (type === types.report) return readReport(reader, family);
  if (family === 6) reader.u32();
  const group = readAddress(reader, family);
  return { kind: type === types.leave ? 'leave' : 'join', version: isVersion1 ? 1 : 2, group };
}

export function hasValidSources({ group, sources }: GroupRecord): boolean {
  return sources.every((source) => source !== UNSPECIFIED[familyOf(group)] && !isMulticast(source));
}

function responseCode({ version, maxResponseMs }: Query, family: Family): number {
  const [value, bits] =
    family === 4 ? [Math.max(1, maxResponseMs / 100), 8 as const] : [maxResponseMs, 16 as const];
  if (version === 3) return toCode(value, bits);
  return version === 1 ? 0 : Math.min(Math.floor(value), (1 << bits) - 1);
}

function writeQuery(writer: ByteWriter, query: Query, family: Family): void {
  const code = responseCode(query, family);
  if (family === 4) writer.u8(code).u16(0);
  else writer.u24(0).u16(code).u16(0);
  writer.bytes(addressBytes(query.group ?? UNSPECIFIED[family]));
  if (query.version < 3) return;
  const flags = (query.extensions.length > 0 ? EXTENDED : 0) | (query.suppress ? SUPPRESS : 0);
  writer.u8(flags | (query.robustness > MAX_ROBUSTNESS ? 0 : query.robustness));
  writer.u8(intervalCode(query.intervalMs / 1000)).u16(query.sources.length);
  for (const source of query.sources) writer.bytes(addressBytes(source));
}

function writeReport(writer: ByteWriter, { records, extensions }: Report): void {
  writer.u24(0).u8(extensions.length > 0 ? EXTENDED : 0);
  writer.u24(records.length);
  for (const { type, group, sources } of records) {
    writer.u8(RECORD_TYPES.indexOf(type) + 1).u8(0);
    writer.u16(sources.length).bytes(addressBytes(group));
    for (const source of sources) writer.bytes(addressBytes(source));
  }
}

export function encodeMessage(
  message: Query | Report,
  header: Omit<IpPacket, 'protocol' | 'payload'>,
): IpPacket {
  const family = familyOf(header.destination);
  const writer = new ByteWriter().u8(TYPES[family][message.kind]);
  if (message.kind === 'query') writeQuery(writer, message, family);
  else writeReport(writer, message);
  for (const { type, value } of message.extensions) writer.u16(type).u16(value.length).bytes(value);
  const payload = writer.finish();
  payload.writeUInt16BE(checksumOf(header.source, header.destination, payload), 2);
  return { ...header, protocol: PROTOCOL[family], payload };
}

/** Shares out the sources among as many queries as it takes to keep each within `maxBytes`. */
export function splitQuery(query: Query, family: Family, maxBytes: number): Query[] {
  const perQuery = Math.floor((maxBytes - QUERY_HEADER_BYTES[family]) / ADDRESS_BYTES[family]);
  if (query.sources.length === 0) return [query];
  return chunks(query.sources, Math.max(1, perQuery)).map((sources) => ({ ...query, sources }));
}

export function chunks<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, n) =>
    items.slice(n * size, (n + 1) * size),
  );
}
