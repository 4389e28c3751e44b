import { expect, test } from 'vitest';
import {
  BITSTRING_LENGTHS,
  bitLocation,
  bslCode,
  formatBfrIds,
  fromBitString,
  setOf,
  toBitString,
} from '../../../src/bier/bitstring.js';
import { encapsulationOverhead, staticBiftId } from '../../../src/bier/header.js';

test.each([
  [1, 0, 31, 0x01],
  [8, 0, 31, 0x80],
  [9, 0, 30, 0x01],
  [256, 0, 0, 0x80],
  [257, 1, 31, 0x01],
  [497, 1, 1, 0x01],
  [65535, 255, 0, 0x40],
])('at 256 bits, BFR-id %i is in set %i, byte %i, mask %i', (bfrId, set, byte, mask) => {
  expect(setOf(bfrId, 256)).toBe(set);
  expect(bitLocation(bfrId, 256)).toEqual({ byte, bit: Math.log2(mask) });
});

test('bit 1 is the lowest of the last byte', () => {
  const bits = Buffer.from('8000000000000205', 'hex');
  expect(toBitString([64, 1, 10, 3, 3], 64)).toEqual(bits);
  expect(fromBitString(bits, 0)).toEqual([1, 3, 10, 64]);
  expect(fromBitString(bits, 2)).toEqual([129, 131, 138, 192]);
});

test.each(BITSTRING_LENGTHS)('at %i bits, the BitString of position k is 2 to the power of k - 1', (bsl) => {
  for (let position = 1; position <= bsl; position++) {
    const bits = toBitString([3 * bsl + position], bsl);
    expect(BigInt(`0x${bits.toString('hex')}`)).toBe(1n << BigInt(position - 1));
    expect(fromBitString(bits, 3)).toEqual([3 * bsl + position]);
  }
});

test.each([
  [64, 1, 64],
  [128, 2, 72],
  [256, 3, 88],
  [512, 4, 120],
  [1024, 5, 184],
])('%i bits have code %i and cost %i bytes', (bsl, code, overhead) => {
  expect([bslCode(bsl), encapsulationOverhead(bsl)]).toEqual([code, overhead]);
});

test.each([
  [1, 256, 0, 0x30100],
  [1, 64, 0, 0x10100],
  [255, 1024, 254, 0x5fffe],
])('the static BIFT-id of sub-domain %i, %i bits, set %i', (subDomain, bsl, set, biftId) => {
  expect(staticBiftId(subDomain, bsl, set)).toBe(biftId);
});

test.each([
  [[], ''],
  [[7], '7'],
  [[2, 5, 6, 7, 8, 9, 11, 12], '2,5-9,11-12'],
])('%j is written %j', (bfrIds, text) => {
  expect(formatBfrIds(bfrIds)).toBe(text);
});
