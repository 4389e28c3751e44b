// MCAST-VPN routes: RFC 6514 §4, with RFC 6515's rule that a PE's family shows only in the length.
import { writeAddress } from '../../net/address-codec.js';
import { familyOf, type Address, type Family } from '../../net/address.js';
import type { ByteReader } from '../../net/bytes.js';
import { rdBytes, readRd } from '../../net/vpn-identifiers.js';
import type { MvpnNlri } from '../nlri.js';
import { expect, readLastAddress } from './fields.js';

/** In the order of their numbers, from 1. */
const ROUTE_TYPES = [
  'intra-as-i-pmsi',
  'inter-as-i-pmsi',
  's-pmsi',
  'leaf',
  'source-active',
  'shared-tree-join',
  'source-tree-join',
] as const;

/** A route's length has one byte. */
const scratch = Buffer.alloc(2 + 0xff);

/** `*` is a wildcard; undefined is an address of a kind that this family does not have. */
function readCustomerAddress(reader: ByteReader, version: Family): Address | undefined {
  const bits = reader.u8();
  if (bits === (version === 4 ? 32 : 128)) return reader.address(bits / 8);
  reader.bytes(Math.ceil(bits / 8));
  return bits === 0 ? '*' : undefined;
}

function readBody(type: MvpnNlri['type'], body: ByteReader, version: Family): MvpnNlri | undefined {
  if (type === 'leaf') {
    const key = readMvpnNlri(body, version);
    if (key?.type !== 'intra-as-i-pmsi' && key?.type !== 'inter-as-i-pmsi' && key?.type !== 's-pmsi') return;
    return { type, key, originator: readLastAddress(body) };
  }
  const rd = readRd(body);
  if (type === 'intra-as-i-pmsi') return { type, rd, originator: readLastAddress(body) };
  if (type === 'inter-as-i-pmsi') return { type, rd, sourceAs: body.u32() };

  const sourceAs = type === 's-pmsi' || type === 'source-active' ? 0 : body.u32();
  const source = readCustomerAddress(body, version);
  const group = readCustomerAddress(body, version);
  if (source === undefined || group === undefined) return undefined;
  if (type === 's-pmsi') {
    const originator = readLastAddress(body);
    if (source !== '*' && group !== '*') return { type, rd, source, group, originator };
    return { type, rd, ...(source !== '*' && { source }), ...(group !== '*' && { group }), originator };
  }
  if (source === '*' || group === '*') return undefined;
  return type === 'source-active' ? { type, rd, source, group } : { type, rd, sourceAs, source, group };
}

/** Undefined for a route of a kind that is not known here, which is skipped (RFC 7606 §5.4). */
export function readMvpnNlri(reader: ByteReader, version: Family): MvpnNlri | undefined {
  const type = ROUTE_TYPES[reader.u8() - 1];
  const body = reader.section(reader.u8());
  const nlri = type && readBody(type, body, version);
  expect(!nlri || body.remaining === 0, 'an MCAST-VPN route is too long');
  return nlri;
}

/** These three write to `scratch`, and return where they ended. */
function putAddress(address: Address, offset: number): number {
  writeAddress(address, scratch, offset);
  return offset + (familyOf(address) === 4 ? 4 : 16);
}

function putCustomerAddress(address: Address | undefined, offset: number): number {
  const end = address === undefined ? offset + 1 : putAddress(address, offset + 1);
  scratch[offset] = 8 * (end - offset - 1);
  return end;
}

function putRoute(nlri: MvpnNlri, offset: number): number {
  let end = offset + 2;
  if (nlri.type === 'leaf') {
    end = putRoute(nlri.key, end);
  } else {
    const rd = rdBytes(nlri.rd);
    scratch.set(rd, end);
    end += rd.length;
  }
  if ('sourceAs' in nlri) end = scratch.writeUInt32BE(nlri.sourceAs, end);
  if (nlri.type === 's-pmsi' || 'group' in nlri)
    end = putCustomerAddress(nlri.group, putCustomerAddress(nlri.source, end));
  if ('originator' in nlri) end = putAddress(nlri.originator, end);
  scratch[offset] = ROUTE_TYPES.indexOf(nlri.type) + 1;
  scratch[offset + 1] = end - offset - 2;
  return end;
}

export function encodeMvpnNlri(nlri: MvpnNlri): Buffer {
  const bytes = Buffer.allocUnsafe(putRoute(nlri, 0));
  // For so few bytes, a loop is faster than `copy`.
  for (let index = 0; index < bytes.length; index++) bytes[index] = scratch[index] ?? 0;
  return bytes;
}
