import fc from 'fast-check';
import { expect, it } from 'vitest';
import { MalformedError } from '../../../src/net/bytes.js';
import { decodeEcho, encodeEcho, ntpTimestamp } from '../../../src/oam/echo.js';

const bytesOf = (hex) => Buffer.from(hex.replace(/\s/g, ''), 'hex');
const PREFIX = '20010db8 00000000 00000000 00000002';
const STAMPS = '0000abcd 00000007 83aa7e81 80000000 00000000 00000000';
const SET = '01051000 80000000 00000001';
const set = { subDomain: 5, bsl: 64, set: 1, bfrIds: [65, 128] };
const header = {
  sentFormat: 2,
  receivedFormat: 0,
  replyMode: 2,
  returnCode: 0,
  handle: 0xabcd,
  sequence: 7,
  sent: ntpTimestamp(1500),
  received: [0, 0],
};
const request = { ...header, type: 'request', tlvs: [{ type: 'original', ...set }] };
const mapping = { type: 'downstream-mapping', mtu: 1500, flags: 1 };

const VECTORS = [
  [`10100000 20020000 ${STAMPS} 0001000c ${SET}`, { ...request, form: 'ping-07' }],
  [`10100000 00000034 20020000 ${STAMPS} 0001000c ${SET}`, { ...request, form: 'ping-07-with-length' }],
  [`10400000 00000034 20020000 ${STAMPS} 0001000c ${SET}`, { ...request, form: 'ping-28' }],
  [
    `10200000 22020400 ${STAMPS} 00050004 00000041 00060014 00000002 ${PREFIX} 00070014 00000003 ${PREFIX}
     00040036 05dc0301 ${PREFIX} ${PREFIX} 0010 0002000c ${SET}
     00040013 05dc0201 c0000202 00000009 0005 00010001 ff 00080008 00000001 c0000201 80000001 aa`,
    {
      ...header,
      form: 'ping-07',
      type: 'reply',
      receivedFormat: 2,
      returnCode: 4,
      tlvs: [
        { type: 'responder-bfer', bfrId: 65 },
        { type: 'responder-bfr', address: '2001:db8::2' },
        { type: 'upstream-interface', address: '2001:db8::2' },
        { ...mapping, address: '2001:db8::2', interface: '2001:db8::2', egress: set },
        { ...mapping, address: '192.0.2.2', interface: 9, multipath: Buffer.of(0xff) },
        { type: 'reply-to', address: '192.0.2.1' },
        { type: 'unknown', code: 0x8000, value: Buffer.of(0xaa) },
      ],
    },
  ],
  [
    `10800000 0000002e 20020100 ${STAMPS} 00080006 00000024 1040`,
    {
      ...header,
      form: 'ping-28',
      type: 'reply',
      returnCode: 1,
      tlvs: [{ type: 'erroneous-request', offset: 36, request: bytesOf('1040') }],
    },
  ],
];

it.each(VECTORS)('reads and writes vector %#', (hex, echo) => {
  expect(decodeEcho(bytesOf(hex))).toEqual(echo);
  expect(encodeEcho(echo)).toEqual(bytesOf(hex));
});

it('throws only MalformedError for damaged messages', () => {
  let refused = 0;
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 });
  fc.assert(
    fc.property(fc.constantFrom(...VECTORS), damage, fc.nat(8), ([hex], changes, cut) => {
      const bytes = bytesOf(hex);
      for (const [at, value] of changes) bytes[at % bytes.length] = value;
      try {
        decodeEcho(bytes.subarray(0, bytes.length - cut));
      } catch (error) {
        if (!(error instanceof MalformedError)) throw error;
        refused++;
      }
    }),
    { numRuns: 2000 },
  );
  expect(refused).toBeGreaterThan(0);
});
