// The TLVs of an echo message (draft-ietf-bier-ping §3).
import { bslCode, fromBitString, toBitString } from '../bier/bitstring.js';
import { type Address, addressBytes, addressFromBytes, familyOf } from '../net/address.js';
import { type ByteReader, ByteWriter, MalformedError } from '../net/bytes.js';

/** A BitString as BFR-ids, with its sub-domain, length and set identifier. */
export interface BitSet {
  readonly subDomain: number;
  readonly bsl: number;
  readonly set: number;
  readonly bfrIds: readonly number[];
}

/** A Downstream Mapping TLV: one copy that a router sends. */
export interface DownstreamMapping {
  readonly mtu: number;
  readonly flags: number;
  /** The neighbour's BFR-prefix. */
  readonly address: Address;
  /** An address, or the index of an unnumbered interface. */
  readonly interface: Address | number;
  readonly egress?: BitSet;
  readonly multipath?: Buffer;
}

export type Tlv =
  | ({ readonly type: 'original' | 'target' | 'incoming' } & BitSet)
  | ({ readonly type: 'downstream-mapping' } & DownstreamMapping)
  | { readonly type: 'responder-bfer'; readonly bfrId: number }
  | { readonly type: 'responder-bfr' | 'upstream-interface' | 'reply-to'; readonly address: Address }
  | { readonly type: 'erroneous-request'; readonly offset: number; readonly request: Buffer }
  | { readonly type: 'unknown'; readonly code: number; readonly value: Buffer };

/** Revision 28 gave number 8 a new meaning. */
const CODES = {
  original: 1,
  target: 2,
  incoming: 3,
  'downstream-mapping': 4,
  'responder-bfer': 5,
  'responder-bfr': 6,
  'upstream-interface': 7,
  'reply-to': 8,
  'erroneous-request': 8,
} as const;
const SUB_TLV = { multipath: 1, egress: 2 } as const;
const FAMILY = { 4: 1, 6: 2 } as const;
/** The unnumbered type of each family is one more. */
const ADDRESS_TYPE = { 4: 1, 6: 3 } as const;

export function tlvsOf<Type extends Tlv['type']>(tlvs: readonly Tlv[], type: Type): (Tlv & { type: Type })[] {
  return tlvs.filter((tlv): tlv is Tlv & { type: Type } => tlv.type === type);
}

function framed(code: number, value: Buffer): Buffer {
  return new ByteWriter().u16(code).u16(value.length).bytes(value).finish();
}

function encodeSet({ subDomain, bsl, set, bfrIds }: BitSet): Buffer {
  const writer = new ByteWriter().u8(set).u8(subDomain);
  return writer
    .u16(bslCode(bsl) << 12)
    .bytes(toBitString(bfrIds, bsl))
    .finish();
}

function encodeMapping({
  mtu,
  flags,
  address,
  interface: via,
  egress,
  multipath,
}: DownstreamMapping): Buffer {
  const addressType = ADDRESS_TYPE[familyOf(address)] + (typeof via === 'number' ? 1 : 0);
  const writer = new ByteWriter().u16(mtu).u8(addressType).u8(flags).bytes(addressBytes(address));
  if (typeof via === 'number') writer.u32(via);
  else writer.bytes(addressBytes(via));
  const subTlvs = Buffer.concat([
    ...(multipath ? [framed(SUB_TLV.multipath, multipath)] : []),
    ...(egress ? [framed(SUB_TLV.egress, encodeSet(egress))] : []),
  ]);
  return writer.u16(subTlvs.length).bytes(subTlvs).finish();
}

function encodeValue(tlv: Tlv): Buffer {
  const writer = new ByteWriter();
  switch (tlv.type) {
    case 'original':
    case 'target':
    case 'incoming':
      return encodeSet(tlv);
    case 'downstream-mapping':
      return encodeMapping(tlv);
    case 'responder-bfer':
      return writer.u32(tlv.bfrId).finish();
    case 'responder-bfr':
    case 'reply-to':
      return writer.u32(FAMILY[familyOf(tlv.address)]).bytes(addressBytes(tlv.address)).finish();
    case 'upstream-interface':
      return writer.u32(ADDRESS_TYPE[familyOf(tlv.address)]).bytes(addressBytes(tlv.address)).finish();
    case 'erroneous-request':
      return writer.u32(tlv.offset).bytes(tlv.request).finish();
    case 'unknown':
      return tlv.value;
  }
}

export function encodeTlv(tlv: Tlv): Buffer {
  return framed(tlv.type === 'unknown' ? tlv.code : CODES[tlv.type], encodeValue(tlv));
}

function decodeSet(reader: ByteReader): BitSet {
  const [set, subDomain, code] = [reader.u8(), reader.u8(), reader.u16() >> 12];
  const bsl = 32 << code;
  if (code < 1 || code > 7 || reader.remaining !== bsl / 8) {
    throw new MalformedError(`a BitString of ${reader.remaining} bytes has BSL code ${code}`);
  }
  return { subDomain, bsl, set, bfrIds: fromBitString(reader.rest(), set) };
}

function decodeMapping(reader: ByteReader): DownstreamMapping {
  const [mtu, addressType, flags] = [reader.u16(), reader.u8(), reader.u8()];
  if (addressType < 1 || addressType > 4) throw new MalformedError(`address type ${addressType} is unknown`);
  const size = addressType < ADDRESS_TYPE[6] ? 4 : 16;
  const address = addressFromBytes(reader.bytes(size));
  const via = addressType % 2 === 0 ? reader.u32() : addressFromBytes(reader.bytes(size));
  let mapping: DownstreamMapping = { mtu, flags, address, interface: via };
  for (const subTlvs = reader.section(reader.u16()); subTlvs.remaining > 0;) {
    const [code, value] = [subTlvs.u16(), subTlvs.section(subTlvs.u16())];
    if (code === SUB_TLV.multipath) mapping = { ...mapping, multipath: value.rest() };
    if (code === SUB_TLV.egress) mapping = { ...mapping, egress: decodeSet(value) };
  }
  return mapping;
}

/** The revisions disagree on the number for IPv6, so the length decides. */
function decodeAddress(reader: ByteReader): Address {
  reader.u32();
  const bytes = reader.rest();
  if (bytes.length !== 4 && bytes.length !== 16)
    throw new MalformedError(`an address has ${bytes.length} bytes`);
  return addressFromBytes(bytes);
}

/** Reads one TLV. Throws MalformedError. */
export function decodeTlv(reader: ByteReader, revision: 7 | 28): Tlv {
  const [code, value] = [reader.u16(), reader.section(reader.u16())];
  switch (code) {
    case CODES.original:
      return { type: 'original', ...decodeSet(value) };
    case CODES.target:
      return { type: 'target', ...decodeSet(value) };
    case CODES.incoming:
      return { type: 'incoming', ...decodeSet(value) };
    case CODES['downstream-mapping']:
      return { type: 'downstream-mapping', ...decodeMapping(value) };
    case CODES['responder-bfer']:
      return { type: 'responder-bfer', bfrId: value.u32() & 0xffff };
    case CODES['responder-bfr']:
      return { type: 'responder-bfr', address: decodeAddress(value) };
    case CODES['upstream-interface']:
      return { type: 'upstream-interface', address: decodeAddress(value) };
    case CODES['reply-to']:
      if (revision === 7) return { type: 'reply-to', address: decodeAddress(value) };
      return { type: 'erroneous-request', offset: value.u32(), request: value.rest() };
    default:
      return { type: 'unknown', code, value: value.rest() };
  }
}
