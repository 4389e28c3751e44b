// Route distinguishers and route targets, as text and as bytes. Both are an administrator (an AS number
// or an address) and a number that it assigns (RFC 4364 §4.2, RFC 4360 §4, RFC 5668, RFC 5701).
import { addressBytes, addressFromBytes, familyOf, parseAddress, type Address } from './address.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { ByteWriter, type ByteReader } from './bytes.js';

/** Canonical text: `65000:1`, `192.0.2.1:1`, `4200000000:1`, or `65000L:1` for a small AS in four bytes. */
export type RouteDistinguisher = string;
/** The forms of a route distinguisher, and `[2001:db8::1]:1`. */
export type RouteTarget = string;

/** The RD of the global table (RFC 7716 §2.1). */
export const ZERO_RD: RouteDistinguisher = '0:0';

/** The first three are also the type codes on the wire. */
export const Administrator = { shortAs: 0, ipv4: 1, longAs: 2, ipv6: -1 } as const;

export interface PackedIdentifier {
  readonly administrator: number;
  /** 6 bytes, or 18 with an IPv6 address. */
  readonly value: Buffer;
}

/** The route target that names a PE, or one of its VRFs. */
export function addressTarget(address: Address, number: number): RouteTarget {
  return familyOf(address) === 4 ? `${address}:${number}` : `[${address}]:${number}`;
}

function tryPack(text: string): PackedIdentifier | undefined {
  const [, as, long, ipv4, ipv6, digits] =
    /^(?:(\d{1,10})(L?)|([\d.]+)|\[(.*:.*)\]):(\d{1,10})$/.exec(text) ?? [];
  const number = Number(digits);
  const writer = new ByteWriter();
  if (as !== undefined && !long && Number(as) <= 0xffff && number <= 0xffffffff) {
    return { administrator: Administrator.shortAs, value: writer.u16(Number(as)).u32(number).finish() };
  }
  if (!(number <= 0xffff)) return undefined;
  if (Number(as) <= 0xffffffff) {
    return { administrator: Administrator.longAs, value: writer.u32(Number(as)).u16(number).finish() };
  }
  const address = parseAddress(ipv4 ?? ipv6 ?? '');
  if (address === undefined) return undefined;
  const administrator = ipv4 ? Administrator.ipv4 : Administrator.ipv6;
  return { administrator, value: writer.bytes(addressBytes(address)).u16(number).finish() };
}

export function packIdentifier(text: string): PackedIdentifier {
  const packed = tryPack(text);
  if (!packed) throw new RangeError(`${text} is neither a route distinguisher nor a route target`);
  return packed;
}

export function unpackIdentifier({ administrator, value }: PackedIdentifier): string {
  if (administrator === Administrator.shortAs) return `${value.readUInt16BE(0)}:${value.readUInt32BE(2)}`;
  const number = value.readUInt16BE(value.length - 2);
  if (administrator !== Administrator.longAs) {
    return addressTarget(addressFromBytes(value.subarray(0, -2)), number);
  }
  const as = value.readUInt32BE(0);
  return `${as}${as <= 0xffff ? 'L' : ''}:${number}`;
}

export function parseRouteTarget(text: string): RouteTarget | undefined {
  const packed = tryPack(text);
  return packed && unpackIdentifier(packed);
}

export function parseRouteDistinguisher(text: string): RouteDistinguisher | undefined {
  return text.startsWith('[') ? undefined : parseRouteTarget(text);
}

/** Caches the last RD that was read, because consecutive routes mostly share one. */
let lastRead = { high: 0, low: 0, rd: ZERO_RD };
const packedRds = new BoundedCache<RouteDistinguisher, Uint8Array>(4096);

/** An RD of unknown type is still a valid name, and is kept as hexadecimal. */
function unpackRd(bytes: Buffer): RouteDistinguisher {
  const administrator = bytes.readUInt16BE(0);
  if (administrator > Administrator.longAs) return `0x${bytes.toString('hex')}`;
  return unpackIdentifier({ administrator, value: bytes.subarray(2) });
}

function packRd(rd: RouteDistinguisher): Buffer {
  if (rd.startsWith('0x')) return Buffer.from(rd.slice(2), 'hex');
  const { administrator, value } = packIdentifier(rd);
  return new ByteWriter().u16(administrator).bytes(value).finish();
}

export function readRd(reader: ByteReader): RouteDistinguisher {
  const high = reader.u32();
  const low = reader.u32();
  if (high !== lastRead.high || low !== lastRead.low)
    lastRead = { high, low, rd: unpackRd(new ByteWriter().u32(high).u32(low).finish()) };
  return lastRead.rd;
}

/** The result is shared, and must not be changed. */
export function rdBytes(rd: RouteDistinguisher): Uint8Array {
  return packedRds.get(rd) ?? packedRds.set(rd, Uint8Array.from(packRd(rd)));
}
