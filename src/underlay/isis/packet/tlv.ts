import { type Address, addressFromBytes } from '../../../net/address.js';
import { ByteReader, ByteWriter } from '../../../net/bytes.js';
import { TLV } from './code-points.js';

/** TLVs, sub-TLVs and sub-sub-TLVs all have one byte each of type and length. */
export interface Tlv {
  readonly type: number;
  readonly value: Buffer;
}

export const MAX_TLV_VALUE = 255;

/** Calls `read` until nothing is left. */
export function readAll<T>(bytes: Buffer, read: (reader: ByteReader) => T): T[] {
  const reader = new ByteReader(bytes);
  const items: T[] = [];
  while (reader.remaining > 0) items.push(read(reader));
  return items;
}

export function decodeTlvs(bytes: Buffer): Tlv[] {
  return readAll(bytes, (reader) => ({ type: reader.u8(), value: reader.bytes(reader.u8()) }));
}

export function encodeTlvs(tlvs: readonly Tlv[]): Buffer {
  const writer = new ByteWriter();
  for (const { type, value } of tlvs) writer.u8(type).u8(value.length).bytes(value);
  return writer.finish();
}

export function sizeOfTlvs(tlvs: readonly Tlv[]): number {
  return tlvs.reduce((size, { value }) => size + 2 + value.length, 0);
}

/** The entries of all TLVs of one type. */
export function entriesOf<T>(tlvs: readonly Tlv[], type: number, read: (reader: ByteReader) => T): T[] {
  return tlvs.flatMap((tlv) => (tlv.type === type ? readAll(tlv.value, read) : []));
}

/** Splits items, in order, into as few groups as hold at most `room` each. */
export function groupBySize<T>(items: readonly T[], room: number, sizeOf: (item: T) => number): T[][] {
  const groups: T[][] = [];
  let left = 0;
  for (const item of items) {
    if (sizeOf(item) > left) {
      groups.push([]);
      left = room;
    }
    groups.at(-1)?.push(item);
    left -= sizeOf(item);
  }
  return groups;
}

/** As many TLVs as the entries need; none for no entries. */
export function listTlvs(type: number, entries: readonly Buffer[]): Tlv[] {
  const groups = groupBySize(entries, MAX_TLV_VALUE, (entry) => entry.length);
  return groups.map((group) => ({ type, value: Buffer.concat(group) }));
}

export function areaTlvs(areas: readonly string[]): Tlv[] {
  const entries = areas.map((area) => Buffer.of(area.length / 2, ...Buffer.from(area, 'hex')));
  return listTlvs(TLV.areas, entries);
}

export const readArea = (reader: ByteReader): string => reader.bytes(reader.u8()).toString('hex');
export const readIpv4 = (reader: ByteReader): Address => addressFromBytes(reader.bytes(4));
export const readIpv6 = (reader: ByteReader): Address => addressFromBytes(reader.bytes(16));
