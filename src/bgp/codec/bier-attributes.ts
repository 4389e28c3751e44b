// Attribute 41 (RFC 9793 §3) and G-BIER's attribute 67, whose field widths are inferred from it.
// Only the syntax is checked here. src/underlay decides what a repeated or impossible value means.
import { addressBytes, addressFromBytes, type Address } from '../../net/address.js';
import { ByteReader, ByteWriter } from '../../net/bytes.js';
import type { BierAttribute, BierEncapsulation, BierSubDomain, GBierSubDomain, Tlv } from '../attributes.js';
import { exactly, expect, readTlvs, split, toAddress, writeTlvs } from './fields.js';

const SUB_DOMAIN = 1;
const Bier = { mpls: 2, 'non-mpls': 3, nextHop: 4 } as const;
const GBier = { length: 1, address: 2, ranges: 3 } as const;

function valuesOf(tlvs: readonly Tlv[], wanted: number): Buffer[] {
  return tlvs.filter(({ type }) => type === wanted).map(({ value }) => value);
}

function decodeSubDomain(bytes: Buffer): { subDomain: number; bfrId: number; children: Tlv[] } {
  const reader = new ByteReader(bytes);
  return { subDomain: reader.u8(), bfrId: reader.u24() >> 8, children: readTlvs(reader.rest(), 2) };
}

function encodeSubDomain({ subDomain, bfrId }: BierSubDomain | GBierSubDomain, children: Tlv[]): Tlv {
  const writer = new ByteWriter().u8(subDomain).u16(bfrId).u8(0);
  return { type: SUB_DOMAIN, value: writer.bytes(writeTlvs(children, 2)).finish() };
}

interface Extras {
  readonly nextHop?: Address;
  readonly unknown?: readonly Tlv[];
}

function decodeExtras(tlvs: readonly Tlv[]): Extras {
  const [nextHop, repeated] = valuesOf(tlvs, Bier.nextHop);
  expect(!repeated, 'the BIER next hop is repeated');
  const unknown = tlvs.filter(({ type }) => type !== Bier.nextHop);
  return { ...(nextHop && { nextHop: toAddress(nextHop) }), ...(unknown.length > 0 && { unknown }) };
}

function encodeExtras({ nextHop, unknown = [] }: Extras): readonly Tlv[] {
  return nextHop === undefined ? unknown : [{ type: Bier.nextHop, value: addressBytes(nextHop) }, ...unknown];
}

function decodeEncapsulation({ type, value }: Tlv): BierEncapsulation {
  const reader = new ByteReader(value);
  const word = reader.u32();
  return {
    type: type === Bier.mpls ? 'mpls' : 'non-mpls',
    maxSi: word >>> 24,
    bslCode: (word >>> 20) & 0xf,
    firstBiftId: word & 0xfffff,
    ...decodeExtras(readTlvs(reader.rest(), 2)),
  };
}

function encodeEncapsulation(entry: BierEncapsulation): Tlv {
  const writer = new ByteWriter().u8(entry.maxSi).u24((entry.bslCode << 20) | entry.firstBiftId);
  return { type: Bier[entry.type], value: writer.bytes(writeTlvs(encodeExtras(entry), 2)).finish() };
}

export function decodeBier(bytes: Buffer): BierAttribute {
  const tlvs = readTlvs(bytes, 2);
  const isEncapsulation = ({ type }: Tlv): boolean => type === Bier.mpls || type === Bier['non-mpls'];
  const subDomains = valuesOf(tlvs, SUB_DOMAIN).map((value) => {
    const { children, ...head } = decodeSubDomain(value);
    const encapsulations = children.filter(isEncapsulation).map(decodeEncapsulation);
    return { ...head, encapsulations, ...decodeExtras(children.filter((child) => !isEncapsulation(child))) };
  });
  const unknown = tlvs.filter(({ type }) => type !== SUB_DOMAIN);
  return { subDomains, ...(unknown.length > 0 && { unknown }) };
}

export function encodeBier({ subDomains, unknown = [] }: BierAttribute): Buffer {
  const tlvs = subDomains.map((entry) => {
    return encodeSubDomain(entry, [...entry.encapsulations.map(encodeEncapsulation), ...encodeExtras(entry)]);
  });
  return writeTlvs([...tlvs, ...unknown], 2);
}

export function decodeGBier(bytes: Buffer): GBierSubDomain[] {
  return valuesOf(readTlvs(bytes, 2), SUB_DOMAIN).map((value) => {
    const { children, ...head } = decodeSubDomain(value);
    const [address] = valuesOf(children, GBier.address);
    return {
      ...head,
      lengths: valuesOf(children, GBier.length).map((length) => {
        return { bslCode: exactly(length, 4).readUInt8(0), maxSi: length.readUInt8(1) };
      }),
      ...(address && { address: addressFromBytes(new ByteReader(address).bytes(16)) }),
      ranges: valuesOf(children, GBier.ranges)
        .flatMap((ranges) => (ranges.length > 0 ? split(ranges, 4) : []))
        .map((range) => [range.readUInt16BE(0), range.readUInt16BE(2)] as const),
    };
  });
}

export function encodeGBier(subDomains: readonly GBierSubDomain[]): Buffer {
  const tlvs = subDomains.map((entry) => {
    const children: Tlv[] = entry.lengths.map(({ bslCode, maxSi }) => {
      return { type: GBier.length, value: Buffer.of(bslCode, maxSi, 0, 0) };
    });
    if (entry.address !== undefined)
      children.push({ type: GBier.address, value: addressBytes(entry.address) });
    const ranges = entry.ranges.reduce(
      (writer, [first, last]) => writer.u16(first).u16(last),
      new ByteWriter(),
    );
    if (ranges.length > 0) children.push({ type: GBier.ranges, value: ranges.finish() });
    return encodeSubDomain(entry, children);
  });
  return writeTlvs(tlvs, 2);
}
