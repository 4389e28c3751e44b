import ipaddr from 'ipaddr.js';
import { describe, expect, test } from 'vitest';
import * as ip from '../../../src/net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../../src/net/bytes.js';
import { internetChecksum, upperLayerChecksum } from '../../../src/net/checksum.js';
import { seededRandom } from '../../support/random.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

describe('addresses', () => {
  // The IPv6 rows follow RFC 5952 §4.
  test.each([
    ['192.0.2.1', '192.0.2.1'],
    ['2001:0DB8::0001', '2001:db8::1'],
    ['2001:db8::1:1:1:1:1', '2001:db8:0:1:1:1:1:1'],
    ['2001:0:0:1:0:0:0:1', '2001:0:0:1::1'],
    ['2001:db8:0:0:1:0:0:1', '2001:db8::1:0:0:1'],
    ['0:0:0:0:0:0:0:0', '::'],
    ['::ffff:192.0.2.1', '::ffff:c000:201'],
    ['::192.0.2.1', '::c000:201'],
  ])('%s is %s', (text, canonical) => {
    expect(ip.parseAddress(text)).toBe(canonical);
    expect(ip.addressFromBytes(ip.addressBytes(canonical))).toBe(canonical);
  });

  test.each(['', '1.2.3', '01.2.3.4', '0x7f.0.0.1', '1::2::3', 'fe80::1%e0', ' ::1', '[::1]'])(
    '%j is none',
    (text) => {
      expect(ip.parseAddress(text)).toBeUndefined();
    },
  );

  test('an address from text equals the same one from the wire', () => {
    const random = seededRandom(1);
    for (let zeroes = 0; zeroes < 256; zeroes++) {
      const group = (index) => ((zeroes >> index) & 1 ? 0 : 1 + Math.floor(random() * 0xffff));
      const groups = Array.from({ length: 8 }, (_, index) => group(index).toString(16).padStart(4, '0'));
      expect(ip.parseAddress(groups.join(':'))).toBe(ip.addressFromBytes(hex(groups.join(''))));
    }
  });

  test('bytes, order and prefixes agree with ipaddr.js, also for addresses that come again', () => {
    const random = seededRandom(2);
    const pick = (values) => values[Math.floor(random() * values.length)];
    const draw = (length) => Buffer.from(Array.from({ length }, () => pick([0, 0, 0, 0, 1, 0x80, 0xff])));
    for (let round = 0; round < 5000; round++) {
      const size = pick([4, 16]);
      const [a, b] = [draw(size), draw(size)];
      const [first, second] = [a, b].map((bytes) => ip.addressFromBytes(bytes));
      const length = Math.floor(random() * (8 * size + 1));
      expect(ipaddr.parse(first).toByteArray()).toEqual([...a]);
      expect(ip.addressBytes(first).equals(a)).toBe(true);
      expect(ip.compareAddresses(first, second)).toBe(a.compare(b));
      expect(ip.prefixContains({ address: first, length }, second)).toBe(
        ipaddr.parse(second).match(ipaddr.parse(first), length),
      );
    }
  });

  test.each([
    ['223.255.255.255', []],
    ['224.0.0.255', ['isMulticast']],
    ['224.0.1.0', ['isMulticast', 'isRoutableGroup']],
    ['239.255.255.255', ['isMulticast', 'isRoutableGroup']],
    ['240.0.0.0', []],
    ['23.0.0.1', []],
    ['169.254.0.1', ['isLinkLocal']],
    ['ff::1', []],
    ['fff::1', []],
    ['ff01::1', ['isMulticast']],
    ['ff32::1', ['isMulticast']],
    ['ff03::1', ['isMulticast', 'isRoutableGroup']],
    ['ff2e::1', ['isMulticast', 'isRoutableGroup']],
    ['febf::1', ['isLinkLocal']],
    ['fec0::1', []],
    ['fe8::1', []],
  ])('%s: %j', (address, kinds) => {
    expect(['isMulticast', 'isRoutableGroup', 'isLinkLocal'].filter((kind) => ip[kind](address))).toEqual(
      kinds,
    );
  });

  test.each([
    ['192.0.2.255/25', '192.0.2.128/25', '192.0.2.128', '192.0.2.127'],
    ['192.0.2.1', '192.0.2.1/32', '192.0.2.1', '192.0.2.0'],
    ['192.0.2.1/0', '0.0.0.0/0', '255.0.0.1', '::'],
    ['2001:DB8:ffff::1/35', '2001:db8:e000::/35', '2001:db8:e001::', '2001:db8:dfff::'],
  ])('%s is in %s, with %s but not %s', (text, network, inside, outside) => {
    const prefix = ip.parsePrefix(text);
    expect(ip.formatPrefix(ip.networkOf(prefix))).toBe(network);
    expect([inside, outside].map((address) => ip.prefixContains(prefix, address))).toEqual([true, false]);
  });

  test.each([
    ['239.129.2.3', '01:00:5e:01:02:03'],
    ['ff3e::1:8000:1', '33:33:80:00:00:01'],
  ])('%s is sent to %s', (group, mac) => {
    expect(ip.multicastMac(group)).toBe(mac);
    expect(ip.macBytes(mac)).toEqual(hex(mac.replaceAll(':', '')));
  });
});

describe('bytes', () => {
  const sample = hex('01 0203 040506 f708090a 0b0c');
  const readAll = (reader) => [reader.u8(), reader.u16(), reader.u24(), reader.u32(), reader.bytes(2)];

  test('fields are big-endian and unsigned', () => {
    const writer = new ByteWriter().u8(1).u16(0x203).u24(0x40506).u32(0xf708090a).bytes(hex('0b0c'));
    expect(writer.finish()).toEqual(sample);
    expect(readAll(new ByteReader(sample))).toEqual([1, 0x203, 0x40506, 0xf708090a, hex('0b0c')]);
  });

  test('input that is cut anywhere is malformed', () => {
    for (let length = 0; length < sample.length; length++) {
      expect(() => readAll(new ByteReader(sample.subarray(0, length)))).toThrow(MalformedError);
    }
    expect(() => new ByteReader(sample).bytes(-1)).toThrow(MalformedError);
  });

  test('a section ends where it was told to', () => {
    const reader = new ByteReader(sample);
    expect(() => reader.section(3).u32()).toThrow(MalformedError);
    expect([reader.offset, reader.rest(), reader.remaining]).toEqual([3, sample.subarray(3), 0]);
  });

  test('a writer grows, and refuses a value too large for its field', () => {
    const writer = new ByteWriter();
    for (let count = 0; count < 100; count++) writer.u24(0xababab);
    expect(writer.bytes(Buffer.alloc(5000, 0xab)).finish()).toEqual(Buffer.alloc(5300, 0xab));
    expect(() => writer.u8(256)).toThrow(RangeError);
  });
});

describe('checksums', () => {
  test.each([
    ['RFC 1071 §3', '0001 f203 f4f5 f6f7', 0x220d],
    ['an odd length', '0001 f2', 0x0dfe],
    ['a carry that carries', 'ffff ffff 0001', 0xfffe],
    ['data with its checksum', '0001 f203 f4f5 f6f7 220d', 0],
  ])('%s', (_, data, checksum) => {
    expect(internetChecksum(hex(data))).toBe(checksum);
  });

  test.each([
    ['192.0.2.1', '232.1.1.1', 'c0000201 e8010101 00 11 0003'],
    ['fd00::1', 'ff3e::2', `fd00${'0'.repeat(27)}1 ff3e${'0'.repeat(27)}2 00000003 000000 11`],
  ])('the pseudo-header from %s to %s', (source, destination, header) => {
    expect(upperLayerChecksum(source, destination, 17, hex('aabbcc'))).toBe(
      internetChecksum(hex(`${header} aabbcc`)),
    );
  });
});
