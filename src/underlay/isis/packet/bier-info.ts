// The BIER Info sub-TLV (RFC 8401 §6.1) and its sub-sub-TLVs, as sent. bier-rules.ts validates them.
import { bslCode } from '../../../bier/bitstring.js';
import type { BfrIdRange } from '../../../config/bfr-ids.js';
import type { IsisCodePoints } from '../../../config/sections/isis.js';
import { type Address, addressBytes } from '../../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../../net/bytes.js';
import type { BfrIdClaim } from '../../../rib/advertised-bfr-ids.js';
import type { BierInfo, BiftIdRange } from '../../link-state/bier-info.js';
import { BIER_SUB_SUB_TLV, PREFIX_SUB_TLV } from './code-points.js';
import { decodeTlvs, encodeTlvs, groupBySize, readAll, readIpv6, type Tlv } from './tlv.js';

const RANGES_PER_SUB_TLV = 24;

function readBiftIdRange(value: Buffer): BiftIdRange {
  if (value.length !== 4) throw new MalformedError(`an encapsulation of ${value.length} bytes`);
  const word = value.readUInt32BE();
  return { bsl: 32 << ((word >> 20) & 0xf), maxSi: word >>> 24, first: word & 0xfffff };
}

function biftIdRangeBytes({ bsl, maxSi, first }: BiftIdRange): Buffer {
  return new ByteWriter()
    .u8(maxSi)
    .u24((bslCode(bsl) << 20) | first)
    .finish();
}

/** A repeated MTU is ignored (draft-ietf-bier-mtud §4), as is one of another length: other vendors may use the type. */
function readMtu([value, ...others]: readonly Buffer[]): Pick<BierInfo, 'mtu'> {
  return value?.length === 2 && others.length === 0 ? { mtu: value.readUInt16BE() } : {};
}

function mtuTlvs({ mtu }: BierInfo, { mtu: type }: IsisCodePoints): Tlv[] {
  if (mtu === undefined || type === undefined) return [];
  return [{ type, value: new ByteWriter().u16(Math.min(mtu, 0xffff)).finish() }];
}

/** The sub-domain and the BFR-id alone. Undefined if the sub-TLV is too short to hold them. */
export function readClaim(value: Buffer): BfrIdClaim | undefined {
  return value.length < 5 ? undefined : { subDomain: value.readUInt8(2), bfrId: value.readUInt16BE(3) };
}

/** Throws MalformedError. Unknown sub-sub-TLVs are skipped. */
export function decodeBierInfo(value: Buffer, codePoints: IsisCodePoints): BierInfo {
  const reader = new ByteReader(value);
  const fixed = {
    bierAlgorithm: reader.u8(),
    igpAlgorithm: reader.u8(),
    subDomain: reader.u8(),
    bfrId: reader.u16(),
  };
  const tlvs = decodeTlvs(reader.rest());
  const valuesOf = (type: number | undefined): Buffer[] =>
    tlvs.filter((tlv) => tlv.type === type).map((tlv) => tlv.value);
  // Vendors may put more bytes after an address.
  const addressesOf = (type: number): Address[] =>
    valuesOf(type).map((each) => readIpv6(new ByteReader(each)));
  return {
    ...fixed,
    mpls: valuesOf(BIER_SUB_SUB_TLV.mpls).map(readBiftIdRange),
    ethernet: valuesOf(codePoints.nonMpls).map(readBiftIdRange),
    ipv6: valuesOf(codePoints.encapsulation).map(readBiftIdRange),
    endBier: addressesOf(codePoints.endBier),
    mpra: addressesOf(codePoints.mpra),
    phpRequest: valuesOf(BIER_SUB_SUB_TLV.phpRequest).length > 0,
    ...readMtu(valuesOf(codePoints.mtu)),
    bfrIdRanges: valuesOf(codePoints.bfrIdRange).flatMap((each) => {
      return readAll(each, (pairs): BfrIdRange => [pairs.u16(), pairs.u16()]);
    }),
  };
}

function encodeOne(info: BierInfo, codePoints: IsisCodePoints): Tlv {
  const tlvs: Tlv[] = [
    ...info.mpls.map((range) => ({ type: BIER_SUB_SUB_TLV.mpls, value: biftIdRangeBytes(range) })),
    ...info.ethernet.map((range) => ({ type: codePoints.nonMpls, value: biftIdRangeBytes(range) })),
    ...info.ipv6.map((range) => ({ type: codePoints.encapsulation, value: biftIdRangeBytes(range) })),
    ...info.endBier.map((address) => ({ type: codePoints.endBier, value: addressBytes(address) })),
    ...info.mpra.map((address) => ({ type: codePoints.mpra, value: addressBytes(address) })),
    ...(info.phpRequest ? [{ type: BIER_SUB_SUB_TLV.phpRequest, value: Buffer.alloc(0) }] : []),
    ...mtuTlvs(info, codePoints),
    // One range in each sub-sub-TLV, which is the form that vendors document.
    ...info.bfrIdRanges.map(([first, last]) => {
      return { type: codePoints.bfrIdRange, value: new ByteWriter().u16(first).u16(last).finish() };
    }),
  ];
  const writer = new ByteWriter().u8(info.bierAlgorithm).u8(info.igpAlgorithm).u8(info.subDomain);
  return { type: PREFIX_SUB_TLV.bierInfo, value: writer.u16(info.bfrId).bytes(encodeTlvs(tlvs)).finish() };
}

/** One sub-TLV, repeated with further ranges if they do not all fit. */
export function encodeBierInfo(info: BierInfo, codePoints: IsisCodePoints): Tlv[] {
  const [first = [], ...more] = groupBySize(info.bfrIdRanges, RANGES_PER_SUB_TLV, () => 1);
  return [first, ...more].map((bfrIdRanges) => encodeOne({ ...info, bfrIdRanges }, codePoints));
}
