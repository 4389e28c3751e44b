// MCAST-VPN routes: RFC 6514 §4, with RFC 6515's rule that a PE's family shows only in the length.
import { addressBytes, addressFromBytes, type Address, type Family } from '../../net/address.js';
import { ByteWriter, type ByteReader } from '../../net/bytes.js';
import { readRd, writeRd } from '../../net/vpn-identifiers.js';
import type { MvpnNlri } from '../nlri.js';
import { expect, toAddress } from './fields.js';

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

/** `*` is a wildcard; undefined is an address of a kind that this family does not have. */
function readCustomerAddress(reader: ByteReader, version: Family): Address | undefined {
  const bits = reader.u8();
  const bytes = reader.bytes(Math.ceil(bits / 8));
  if (bits === 0) return '*';
  return bits === (version === 4 ? 32 : 128) ? addressFromBytes(bytes) : undefined;
}

function readBody(type: MvpnNlri['type'], body: ByteReader, version: Family): MvpnNlri | undefined {
  if (type === 'leaf') {
    const key = readMvpnNlri(body, version);
    if (key?.type !== 'intra-as-i-pmsi' && key?.type !== 'inter-as-i-pmsi' && key?.type !== 's-pmsi') return;
    return { type, key, originator: toAddress(body.rest()) };
  }
  const rd = readRd(body);
  if (type === 'intra-as-i-pmsi') return { type, rd, originator: toAddress(body.rest()) };
  if (type === 'inter-as-i-pmsi') return { type, rd, sourceAs: body.u32() };

  const sourceAs = type === 's-pmsi' || type === 'source-active' ? 0 : body.u32();
  const source = readCustomerAddress(body, version);
  const group = readCustomerAddress(body, version);
  if (source === undefined || group === undefined) return undefined;
  if (type === 's-pmsi') {
    const originator = toAddress(body.rest());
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

export function encodeMvpnNlri(nlri: MvpnNlri): Buffer {
  const body = new ByteWriter();
  if (nlri.type === 'leaf') body.bytes(encodeMvpnNlri(nlri.key));
  else writeRd(body, nlri.rd);
  if ('sourceAs' in nlri) body.u32(nlri.sourceAs);
  if (nlri.type === 's-pmsi' || 'group' in nlri) {
    for (const address of [nlri.source, nlri.group]) {
      const bytes = address === undefined ? Buffer.alloc(0) : addressBytes(address);
      body.u8(bytes.length * 8).bytes(bytes);
    }
  }
  if ('originator' in nlri) body.bytes(addressBytes(nlri.originator));
  return Buffer.concat([Buffer.of(ROUTE_TYPES.indexOf(nlri.type) + 1, body.length), body.finish()]);
}
