import { ByteWriter } from '../../net/bytes.js';
import type { AsSegment } from '../attributes.js';
import { AS_TRANS } from './codes.js';
import { expect, readAll, split } from './fields.js';

const SEGMENT_TYPES = ['set', 'sequence'] as const;
const MAX_SEGMENT = 255;

/** Confederation segments are malformed, as this router is in no confederation (RFC 5065 §5). */
export function decodeAsPath(bytes: Buffer, size: 2 | 4): AsSegment[] {
  return readAll(bytes, (reader) => {
    const type = SEGMENT_TYPES[reader.u8() - 1];
    expect(type !== undefined, 'unknown segment type');
    const numbers = split(reader.bytes(reader.u8() * size), size).map((as) => as.readUIntBE(0, size));
    expect(!numbers.includes(0), 'AS 0 is reserved'); // RFC 7607
    return { type, numbers };
  });
}

export function encodeAsPath(path: readonly AsSegment[], size: 2 | 4): Buffer {
  const writer = new ByteWriter();
  for (const { type, numbers } of path) {
    writer.u8(SEGMENT_TYPES.indexOf(type) + 1).u8(numbers.length);
    for (const as of numbers) {
      if (size === 4) writer.u32(as);
      else writer.u16(as > 0xffff ? AS_TRANS : as);
    }
  }
  return writer.finish();
}

/** A set counts as one (RFC 4271 §9.1.2.2). */
export function asPathLength(path: readonly AsSegment[] = []): number {
  return path.reduce((sum, { type, numbers }) => sum + (type === 'set' ? 1 : numbers.length), 0);
}

export function prepend(path: readonly AsSegment[], numbers: readonly number[]): AsSegment[] {
  const [first, ...rest] = path;
  if (first?.type === 'sequence' && first.numbers.length + numbers.length <= MAX_SEGMENT) {
    return [{ type: 'sequence', numbers: [...numbers, ...first.numbers] }, ...rest];
  }
  return [{ type: 'sequence', numbers }, ...path];
}

/** The true path behind a speaker of two-byte numbers (RFC 6793 §4.2.3). */
export function mergeAs4Path(
  path: readonly AsSegment[],
  as4Path: readonly AsSegment[],
): readonly AsSegment[] {
  let missing = asPathLength(path) - asPathLength(as4Path);
  if (missing < 0) return path;
  const leading: AsSegment[] = [];
  for (const segment of path) {
    if (missing === 0) break;
    const taken =
      segment.type === 'set' ? segment : { ...segment, numbers: segment.numbers.slice(0, missing) };
    leading.push(taken);
    missing -= asPathLength([taken]);
  }
  return [...leading, ...as4Path];
}
