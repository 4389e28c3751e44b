// What bierd adds to BMLD. RFC 9279 has only two experimental types, so these share that of the Virtual Network
// TLVs, and their layout: a type, a length and a value. A router that does not know one skips it.
import { ByteReader, ByteWriter } from '../../net/bytes.js';
import type { Extension } from '../igmp-mld/messages.js';

export const SUB_TLV_TYPES = {
  vpn: 128,
  part: 129,
  announce: 130,
  withdraw: 131,
  answer: 132,
  'taken-for': 133,
  hello: 134,
  goodbye: 135,
} as const;
export type SubTlvType = keyof typeof SUB_TLV_TYPES;
export type SubTlvs = Partial<Record<SubTlvType, Buffer>>;

const TYPES_BY_CODE = new Map(
  (Object.keys(SUB_TLV_TYPES) as SubTlvType[]).map((type) => [SUB_TLV_TYPES[type] as number, type]),
);

/** One of the messages that a record's sources are shared out among. */
export interface Part {
  /** The same in all parts of a record. */
  readonly serial: number;
  readonly index: number;
  readonly count: number;
}

export const PART_TLV_BYTES = 12;

export function encodeSubTlvs(values: SubTlvs): Buffer {
  const writer = new ByteWriter();
  for (const [code, type] of TYPES_BY_CODE) {
    const value = values[type];
    if (value) writer.u8(code).u8(value.length).bytes(value);
  }
  return writer.finish();
}

/** Decodes the sub-TLVs in the extensions of one type. Throws MalformedError. */
export function decodeSubTlvs(extensions: readonly Extension[], extensionType: number): SubTlvs {
  const values: SubTlvs = {};
  for (const extension of extensions) {
    if (extension.type !== extensionType) continue;
    for (const reader = new ByteReader(extension.value); reader.remaining > 0;) {
      const type = TYPES_BY_CODE.get(reader.u8());
      const value = reader.bytes(reader.u8());
      if (type) values[type] ??= value;
    }
  }
  return values;
}

export function encodePart({ serial, index, count }: Part): Buffer {
  return new ByteWriter().u32(serial).u24(index).u24(count).finish();
}

/** Throws MalformedError. */
export function decodePart(value: Buffer): Part {
  const reader = new ByteReader(value);
  return { serial: reader.u32(), index: reader.u24(), count: reader.u24() };
}
