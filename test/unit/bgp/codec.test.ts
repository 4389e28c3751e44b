import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decodeUpdate, AttributeCache } from '../../../src/bgp/codec/decode-update.js';
import { announcement } from '../../../src/bgp/codec/encode-update.js';
import { SessionError } from '../../../src/bgp/codec/notification.js';
import { encodeNlri } from '../../../src/bgp/codec/nlri.js';
import { nlriKey, sameNlri } from '../../../src/bgp/nlri.js';
import { parsePrefix } from '../../../src/net/address.js';
import { DIALECT, hex, updateBody, updateOf } from '../../support/sim/bgp.js';

const ROOT = '2001:db8::1';
const ROOT_HEX = '20010db8000000000000000000000001';
const SOURCE_HEX = '20010db8000a00000000000000000100';
const RD_HEX = '0000fde800000001';
const CHANNEL_HEX = '20 0a010101 20 e8010101';
const rd = '65000:1';
const channel = { source: '10.1.1.1', group: '232.1.1.1' };
const MEMBER = { type: 'intra-as-i-pmsi', rd, originator: ROOT };
const SELECTIVE = { type: 's-pmsi', rd, ...channel, originator: ROOT };
const decode = (message, dialect = DIALECT) => decodeUpdate(message.subarray(19), dialect);

// The bytes are worked out from the RFCs, and for attribute 67 and the MSID from the layouts that bierd infers.
const VECTORS = [
  ['type 1', MEMBER, {}, `01 18 ${RD_HEX} ${ROOT_HEX}`],
  ['type 3', SELECTIVE, {}, `03 22 ${RD_HEX} ${CHANNEL_HEX} ${ROOT_HEX}`],
  [
    'type 4',
    { type: 'leaf', key: SELECTIVE, originator: ROOT },
    {},
    `04 34 03 22 ${RD_HEX} ${CHANNEL_HEX} ${ROOT_HEX} ${ROOT_HEX}`,
  ],
  [
    'type 7',
    { type: 'source-tree-join', rd, sourceAs: 65000, ...channel },
    {},
    `07 16 ${RD_HEX} 0000fde8 ${CHANNEL_HEX}`,
  ],
  [
    'a BIER tunnel',
    MEMBER,
    { pmsiTunnel: { flags: 1, tunnelType: 11, label: 0, bier: { subDomain: 7, bfrId: 258, prefix: ROOT } } },
    `c0 16 18 01 0b 000000 07 0102 ${ROOT_HEX}`,
  ],
  [
    'an IPv6 route import',
    MEMBER,
    { routeImport: { address: ROOT, number: 1 } },
    `c0 19 14 000b ${ROOT_HEX} 0001`,
  ],
  [
    'a cookie and its echoes',
    MEMBER,
    { cookie: 0xa1a2a3a4a5a6, cookieEchoes: [1, 2] },
    'c0 10 18 8f01 a1a2a3a4a5a6 8f02 000000000001 8f02 000000000002',
  ],
  [
    'Src.DT4',
    MEMBER,
    { serviceSid: { address: '2001:db8:a::100', behavior: 0x45 } },
    `c0 28 1c 05 0019 00 01 0015 00 ${SOURCE_HEX} 00 0045 00`,
  ],
  [
    'an MSID',
    MEMBER,
    { msid: { address: '2001:db8:a::100', structure: { prefixLength: 108, idLength: 20 } } },
    `d0 ff 001c 01 0019 00 ${SOURCE_HEX} 01 0005 00 6c 14 0000`,
  ],
  [
    'attribute 41',
    MEMBER,
    {
      bier: {
        subDomains: [
          {
            subDomain: 0,
            bfrId: 1,
            encapsulations: [{ type: 'non-mpls', maxSi: 0, bslCode: 3, firstBiftId: 0x30000 }],
          },
        ],
      },
    },
    'c0 29 10 0001 000c 00 0001 00 0003 0004 00 330000',
  ],
  [
    'attribute 67',
    MEMBER,
    {
      gBier: [
        { subDomain: 0, bfrId: 1, lengths: [{ bslCode: 3, maxSi: 0 }], address: ROOT, ranges: [[1, 64]] },
      ],
    },
    `d0 43 002c 0001 0028 00 0001 00 0001 0004 03 00 0000 0002 0010 ${ROOT_HEX} 0003 0004 0001 0040`,
  ],
];
const messageOf = ([, nlri, attributes]) => updateOf('ipv4-mvpn', nlri, { nextHop: ROOT, ...attributes });

test.each(VECTORS)('%s has its bytes, and is read back', (...vector) => {
  const [, nlri, attributes, bytes] = vector;
  expect(messageOf(vector).toString('hex')).toContain(hex(bytes).toString('hex'));
  expect(decode(messageOf(vector))).toMatchObject({ problems: [], routes: [{ nlris: [nlri], attributes }] });
});

test('four-byte ASes cross a speaker that has only two', () => {
  const asPath = [{ type: 'sequence', numbers: [65001, 4200000000] }];
  const nlri = { type: 'prefix', prefix: parsePrefix('10.0.0.0/8') };
  const message = updateOf('ipv4-unicast', nlri, { nextHop: '192.0.2.1', asPath }, false);
  expect(message.toString('hex')).toContain('4002060202fde95ba0');
  expect(decode(message, { ...DIALECT, fourByteAs: false }).routes[0].attributes.asPath).toEqual(asPath);
});

describe('RFC 7606', () => {
  const BASIC = '400101 00  400200  400304 c0000202';
  const outcomeOf = (attributes) => {
    const { routes, problems } = decodeUpdate(updateBody(attributes, '08 0a'), DIALECT);
    return [routes[0].attributes ? 'kept' : 'withdrawn', ...problems.map(({ action }) => action)].join();
  };

  test.each([
    ['an unknown origin', '400101 07  400200  400304 c0000202'],
    ['no next hop', '400101 00  400200'],
    ['a short AS path segment', '400101 00  400204 0202fde8  400304 c0000202'],
    ['a short MED', `${BASIC} 800403 000001`],
    ['a MED with wrong flags', `${BASIC} c00404 00000001`],
    ['empty communities', `${BASIC} c00800`],
    ['half an extended community', `${BASIC} c01004 0002fde8`],
    ['a short BIER tunnel', `${BASIC} c01607 000b000000 0100`],
    ['an attribute past the end', `${BASIC} c06309 00`],
  ])('%s withdraws the route', (_, attributes) => {
    expect(outcomeOf(attributes)).toBe('withdrawn,treat-as-withdraw');
  });

  test.each([
    ['aggregator', 'c00703 000000'],
    ['attribute 41', 'c02905 0001 0009 00'],
    ['attribute 67', 'c04305 0001 0001 00'],
  ])('a broken %s is dropped alone', (_, attribute) => {
    expect(outcomeOf(`${BASIC} ${attribute}`)).toBe('kept,attribute-discard');
  });

  test('a prefix that cannot be read ends the session', () => {
    expect(() => decodeUpdate(updateBody(BASIC, '21 0a00000000'), DIALECT)).toThrow(SessionError);
  });

  test('an unknown attribute is passed on as partial if it is transitive', () => {
    const [{ attributes }] = decodeUpdate(
      updateBody(`${BASIC} c06302 abcd 806401 ee`, '08 0a'),
      DIALECT,
    ).routes;
    const sent = announcement('ipv4-unicast', attributes.nextHop, attributes, true).fill(hex('08 0a'));
    expect(sent.subarray(19)).toEqual(updateBody(`${BASIC} e06302 abcd`, '08 0a'));
  });

  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 });
  const damagedBodies = fc.tuple(fc.constantFrom(...VECTORS), damage).map(([vector, changes]) => {
    const body = messageOf(vector).subarray(19);
    for (const [offset, byte] of changes) body[offset % body.length] = byte;
    return body;
  });

  test('known attributes change nothing about how a damaged UPDATE is read', () => {
    const known = new AttributeCache();
    const outcome = (body, cache?) => {
      try {
        return decodeUpdate(body, DIALECT, cache);
      } catch (error) {
        return error;
      }
    };
    const property = fc.property(damagedBodies, (body) => {
      const plain = outcome(body);
      expect([outcome(body, known), outcome(body, known)]).toEqual([plain, plain]);
    });
    fc.assert(property, { numRuns: 2000, seed: 1 });
    const [first, second] = [0, 1].map((n) => outcome(messageOf(VECTORS[n]).subarray(19), known));
    expect(second.routes[0].attributes).toBe(first.routes[0].attributes);
  });

  test('a damaged UPDATE ends the session at worst, and what is accepted can be sent again', () => {
    const property = fc.property(damagedBodies, (body) => {
      let routes = [];
      try {
        ({ routes } = decodeUpdate(body, DIALECT));
      } catch (error) {
        expect(error).toBeInstanceOf(SessionError);
      }
      for (const { family, nlris, attributes } of routes.filter((each) => each.attributes)) {
        const field = Buffer.concat(nlris.map((nlri) => encodeNlri(nlri, family, false)));
        const again = decode(announcement(family, attributes.nextHop, attributes, true).fill(field));
        expect(again).toMatchObject({ problems: [], routes: [{ nlris }] });
      }
    });
    fc.assert(property, { numRuns: 4000, seed: 1 });
  });
});

test('a VPN multicast route is sent without a label (RFC 6514 §10)', () => {
  const nlri = { type: 'vpn', rd: '1:2', prefix: { address: '198.51.100.0', length: 24 }, label: 3 };
  for (const withdrawn of [false, true]) {
    expect(encodeNlri(nlri, 'ipv4-vpn-multicast', withdrawn)).toEqual(hex('58 0000000100000002 c63364'));
  }
});

test('two NLRIs are the same exactly when their keys and labels are', () => {
  const join = { type: 'source-tree-join', rd, sourceAs: 1, ...channel };
  const vpn = { type: 'vpn', rd, prefix: parsePrefix('10.0.0.0/8'), label: 16 };
  const tunnels = [{}, { rd: '1:1' }, { source: undefined }, { group: undefined }, { originator: '::1' }].map(
    (change) => ({ ...SELECTIVE, ...change }),
  );
  const nlris = [
    ...tunnels,
    ...tunnels.map((key) => ({ type: 'leaf', key, originator: ROOT })),
    ...[{}, { type: 'shared-tree-join' }, { sourceAs: 2 }].map((change) => ({ ...join, ...change })),
    ...['10.0.0.0/8', '10.0.0.0/9', '11.0.0.0/8'].map((text) => ({ ...vpn, prefix: parsePrefix(text) })),
    { ...vpn, label: 17 },
  ];
  for (const a of nlris) {
    for (const b of structuredClone(nlris))
      expect(sameNlri(a, b)).toBe(nlriKey(a) === nlriKey(b) && a.label === b.label);
  }
});
