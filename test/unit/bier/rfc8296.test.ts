import { expect, test } from 'vitest';
import { toBitString } from '../../../src/bier/bitstring.js';
import {
  decodeRfc8296Packet,
  encodeRfc8296Packet,
  RFC8296_BITSTRING_LENGTHS,
} from '../../../src/bier/rfc8296.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const payload = Buffer.from('payload');
const common = {
  ttl: 64,
  entropy: 0x12345,
  oam: 0,
  proto: 4,
  bfirId: 7,
  bitString: toBitString([1, 3, 10, 64], 64),
};

test.each([
  ['mpls', { biftId: 1000, trafficClass: 0 }, '003e8140 50112345 00040007'],
  ['mpls', { biftId: 0xfffff, trafficClass: 5, oam: 2 }, 'fffffb40 50112345 80040007'],
  ['ethernet', { biftId: 0x10100, dscp: 0 }, '10100140 00112345 00040007'],
  ['ethernet', { biftId: 0x10100, dscp: 46 }, '10100140 00112345 0b840007'],
])('%s with %o has the layout of RFC 8296', (encapsulation, fields, words) => {
  const packet = { header: { ...common, ...fields }, payload };
  const bytes = Buffer.concat([hex(`${words} 80000000 00000205`), payload]);
  expect(encodeRfc8296Packet(packet, encapsulation)).toEqual(bytes);
  expect(decodeRfc8296Packet(bytes, encapsulation)).toEqual(packet);
});

test.each(RFC8296_BITSTRING_LENGTHS)('a BitString of %i bits comes back', (bsl) => {
  const header = { ...common, biftId: 16, trafficClass: 0, bitString: toBitString([1, bsl], bsl) };
  const bytes = encodeRfc8296Packet({ header, payload }, 'mpls');
  expect(32 << (bytes[5] >> 4)).toBe(bsl);
  expect(decodeRfc8296Packet(bytes, 'mpls')).toEqual({ header, payload });
});

test('Ethernet ignores the S bit and the nibble', () => {
  expect(
    decodeRfc8296Packet(hex('10100040 f0112345 00040007 80000000 00000205'), 'ethernet').header.bfirId,
  ).toBe(7);
});

test.each([
  ['003e8040 50112345 00040007 80000000 00000205', /not the bottom/],
  ['003e8140 40112345 00040007 80000000 00000205', /nibble/],
  ['003e8140 51112345 00040007 80000000 00000205', /version 1/],
  ['003e8140 50012345 00040007 80000000 00000205', /length/],
  ['003e8140 50812345 00040007 80000000 00000205', /length/],
  ['003e8140 50212345 00040007 80000000 00000205', /16 bytes needed/],
])('MPLS refuses %s', (words, reason) => {
  expect(() => decodeRfc8296Packet(hex(words), 'mpls')).toThrow(reason);
});
