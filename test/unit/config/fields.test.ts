import { describe, expect, test } from 'vitest';
import { parseDocument } from '../../../src/config/document.js';
import * as field from '../../../src/config/fields.js';
import { problemsOf } from '../../support/config.js';

const read = (schema, text) =>
  parseDocument(Buffer.from(`key: ${text}\n`), 'r.yaml', field.mapping({ key: schema })).key;

const byte = field.integer(0, 255);
const time = field.duration(5, 7_200_000);
const verbatim = field.text(32);

describe('what YAML would mangle arrives as written', () => {
  const texts = [
    '65000:1',
    '1:30',
    '192.0.2.1:7',
    '49.0001.0000.0000.0001.00',
    '49.0010',
    '010',
    '0x10',
    '1e3',
  ];
  texts.push(
    '1_000',
    '.inf',
    'no',
    'off',
    '2026-01-01',
    '1-2',
    '18446744073709551617',
    '2001:db8::',
    '::',
    '::1',
  );
  test.each(texts)('%s', (text) => {
    expect(read(verbatim, text)).toBe(text);
    expect(read(verbatim, `${text} # comment`)).toBe(text);
    expect(read(verbatim, `"${text}"`)).toBe(text);
    expect(read(field.list(verbatim), `[${text}, ${text}]`)).toEqual([text, text]);
    expect(read(field.list(verbatim), `\n  - ${text}\n  - ${text}`)).toEqual([text, text]);
    expect(read(field.mapping({ a: verbatim }), `{a: ${text}}`)).toEqual({ a: text });
  });
});

test.each([
  ['255', byte, 255],
  ['0', byte, 0],
  ['0X7A', byte, 122],
  ['" 7 "', byte, 7],
  ['!!int 7', byte, 7],
  ['Yes', field.boolean, true],
  ['OFF', field.boolean, false],
  ['5ms', time, 5],
  ['1.1 s', time, 1100],
  ['2m', time, 120_000],
  ['2h', time, 7_200_000],
  ['G-BIER', field.encapsulation, 'g-bier'],
  ['1024', field.bsl, 1024],
  ['"null"', field.name, 'null'],
  ['eth0.100', field.interfaceName, 'eth0.100'],
  ['2001:0DB8:0:0:0:0:0:A', field.address, '2001:db8::a'],
  ['1:2:3:4:5:6:7:8', field.address, '1:2:3:4:5:6:7:8'],
  ['FD00::1/128', field.globalIpv6Address, 'fd00::1'],
  ['FE80::2', field.neighborAddress, 'fe80::2'],
  ['FF3E::8000:1', field.groupAddress, 'ff3e::8000:1'],
  ['192.0.2.1', field.prefix, { address: '192.0.2.1', length: 32 }],
  ['::/0', field.ipv6Prefix, { address: '::', length: 0 }],
  ['65535', field.bfrIdRanges, [[65535, 65535]]],
  [
    '9,2,5 - 7',
    field.bfrIdRanges,
    [
      [2, 2],
      [5, 7],
      [9, 9],
    ],
  ],
  [
    '[5-7, 2, 6, 6-8]',
    field.bfrIdRanges,
    [
      [2, 2],
      [5, 8],
    ],
  ],
  ['7', field.list(byte), [7]],
  ['~', field.list(byte), []],
  ['[\n  1, # one\n  2,\n]', field.list(byte), [1, 2]],
  ['', field.mapping({ a: byte.default(3) }), { a: 3 }],
])('%j is read', (text, schema, value) => {
  expect(read(schema, text)).toEqual(value);
});

const BYTE = 'a whole number from 0 to 255';
const BFR_IDS = 'BFR-ids from 1 to 65535 and rising ranges of them, as [2, 5-9]';

describe.each([
  [BYTE, byte, ['-1', '1.0', '1e2', '1:30', '1_0', 'ten']],
  ['true or false', field.boolean, ['1', 'y']],
  ['a time from 5ms to 7200s, with its unit (ms, s, m or h)', time, ['10', '4ms', '3h', '-5s', '1d']],
  ['one of 64, 128, 256, 512, 1024, 2048, 4096', field.bsl, ['100', 'constructor']],
  ['a name of up to 64 letters, digits, "-", "_" and "."', field.name, ['a b', '../a', 'é']],
  [
    'an interface name: 1 to 15 bytes, without spaces, "/", ":" or "%"',
    field.interfaceName,
    ['sixteen-letters0', 'éééééééé', 'eth0:1', 'eth%d', 'a/b', '..', 'a b'],
  ],
  ['an IPv4 or IPv6 address', field.address, ['10.1', '010.0.0.1', '1.2.3.256', 'fe80::1%eth0', 'host']],
  [
    'a unicast address that is neither loopback nor link-local',
    field.unicastAddress,
    ['0.0.0.0', '127.0.0.1', '169.254.0.1', '255.255.255.255', '232.1.1.1', '::', 'fe80::1'],
  ],
  ['a unicast address, as 192.0.2.2 or fe80::2', field.neighborAddress, ['::1', 'ff02::d']],
  [
    'one global-scope unicast IPv6 address, as 2001:db8::1',
    field.globalIpv6Address,
    ['192.0.2.1', '2001:db8::/64', '::ffff:192.0.2.1', 'fec0::1', 'ff3e::1'],
  ],
  ['a multicast group, as 232.1.1.1 or ff3e::8000:1', field.groupAddress, ['240.0.0.1', 'ff::1']],
  ['a prefix, as 198.51.100.0/24 or 2001:db8::/64', field.prefix, ['10.0.0.0/33', '10.0.0.0/', '10/8']],
  ['an IPv6 prefix, as 2001:db8::/64', field.ipv6Prefix, ['10.0.0.0/8', '::/129']],
])('where %s is due', (expected, schema, texts) => {
  test.each(texts)('%s is refused', (text) => {
    expect(problemsOf(() => read(schema, text))).toEqual([
      `r.yaml:1:1: key: "${text}" is not valid here; write ${expected}`,
    ]);
  });
});

test.each(['0', '65536', '9-5', '2,,3', '2 3', '02', '1-'])('%s is no list of BFR-ids', (text) => {
  expect(problemsOf(() => read(field.bfrIdRanges, `[1, "${text}"]`))).toEqual([
    `r.yaml:1:11: key[1]: "${text}" is not valid here; write ${BFR_IDS}`,
  ]);
});

const LINK_SCOPE = 'never leaves its link; use a group outside 224.0.0.0/24, or of IPv6 scope 3 or more';

test.each([
  ['256', byte, `"256" is out of range; write ${BYTE}`],
  ['010', byte, '"010" could be octal or decimal; drop the leading zero'],
  ['', byte, `has no value; write ${BYTE}`],
  ['[1]', byte, `a list is not valid here; write ${BYTE}`],
  ['{ a: 1 }', byte, `a mapping is not valid here; write ${BYTE}`],
  ['x'.repeat(99), byte, `"${'x'.repeat(60)}..." is not valid here; write ${BYTE}`],
  ['"\\e[2J\\na"', byte, `"\\u{1b}[2J\\u{a}a" is not valid here; write ${BYTE}`],
  ['224.0.0.5', field.groupAddress, `224.0.0.5 ${LINK_SCOPE}`],
  ['FF32::1', field.groupAddress, `ff32::1 ${LINK_SCOPE}`],
  ['10.0.0.1/8', field.prefix, '10.0.0.1/8 has host bits set; write 10.0.0.0/8, or a longer prefix'],
  ['[]', field.bfrIdRanges, `is empty; write ${BFR_IDS}`],
  ['a secret', field.text(4), 'is not valid here; write text of 1 to 4 bytes on one line'],
  ['"a\\nb"', field.text(4), 'is not valid here; write text of 1 to 4 bytes on one line'],
  ['7', field.mapping({ a: byte }), '"7" is not valid here; write "key: value" pairs (a)'],
])('%j is refused in its own words', (text, schema, message) => {
  expect(problemsOf(() => read(schema, text))).toEqual([`r.yaml:1:1: key: ${message}`]);
});
