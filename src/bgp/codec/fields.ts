// Shapes that recur in BGP messages.
import type { Address } from '../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../net/bytes.js';
import type { Tlv } from '../attributes.js';

export function expect(condition: boolean, problem: string): asserts condition {
  if (!condition) throw new MalformedError(problem);
}

export function readAll<T>(bytes: Buffer, read: (reader: ByteReader) => T): T[] {
  const reader = new ByteReader(bytes);
  const items: T[] = [];
  while (reader.remaining > 0) items.push(read(reader));
  return items;
}

/** A list of one or more items of equal size. */
export function split(bytes: Buffer, size: number): Buffer[] {
  expect(bytes.length > 0 && bytes.length % size === 0, `length is not a multiple of ${size}`);
  return readAll(bytes, (reader) => reader.bytes(size));
}

export function exactly(bytes: Buffer, length: number): Buffer {
  expect(bytes.length === length, `length is not ${length}`);
  return bytes;
}

/** Reads the remaining bytes as an address. Their number tells the family. */
export function readLastAddress(reader: ByteReader): Address {
  const length = reader.remaining;
  if (length !== 4 && length !== 16) throw new MalformedError(`an address has ${length} bytes`);
  return reader.address(length);
}

export function toAddress(bytes: Buffer): Address {
  return readLastAddress(new ByteReader(bytes));
}

export function words(values: readonly number[]): Buffer {
  return values.reduce((writer, value) => writer.u32(value), new ByteWriter()).finish();
}

/** The TLVs inside attributes have a two-byte length, after a type of one or two bytes. */
export function readTlvs(bytes: Buffer, typeSize: 1 | 2): Tlv[] {
  return readAll(bytes, (reader) => {
    return { type: typeSize === 1 ? reader.u8() : reader.u16(), value: reader.bytes(reader.u16()) };
  });
}

export function writeTlvs(tlvs: readonly Tlv[], typeSize: 1 | 2): Buffer {
  const writer = new ByteWriter();
  for (const { type, value } of tlvs) {
    (typeSize === 1 ? writer.u8(type) : writer.u16(type)).u16(value.length).bytes(value);
  }
  return writer.finish();
}
