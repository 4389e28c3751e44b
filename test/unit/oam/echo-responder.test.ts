// The rows of draft-ietf-bier-ping-28 §4.4 that bierd's own requests never reach.
import { expect, it } from 'vitest';
import { MalformedError } from '../../../src/net/bytes.js';
import { decodeEcho, encodeEcho } from '../../../src/oam/echo.js';
import { respond } from '../../../src/oam/responder.js';

const [SOURCE, OWN, NEXT] = ['2001:db8::1', '2001:db8::2', '2001:db8::3'];
const bits = (...bfrIds) => ({ subDomain: 1, bsl: 64, set: 0, bfrIds });
const original = { type: 'original', ...bits(2, 3, 4) };
const target = (...bfrIds) => ({ type: 'target', ...bits(...bfrIds) });
const mapping = (fields) => ({
  type: 'downstream-mapping',
  mtu: 1500,
  flags: 0,
  address: OWN,
  interface: 1,
  ...fields,
});
const router = {
  prefix: OWN,
  bift: () => [
    {
      neighbor: { address: '2001:db8:b::3', prefix: NEXT },
      bfrIds: [3, 4],
      nextHop: { address: 'fe80::3', mtu: 1500 },
    },
    { neighbor: { address: '2001:db8:b::6' }, bfrIds: [6] },
  ],
};

function ask(received, fields = {}, damage = (message) => message) {
  const header = {
    form: 'ping-28',
    type: 'request',
    sentFormat: 2,
    receivedFormat: 0,
    replyMode: 2,
    returnCode: 0,
  };
  const request = {
    ...header,
    handle: 7,
    sequence: 8,
    sent: [9, 10],
    received: [0, 0],
    tlvs: [original],
    ...fields,
  };
  const arrival = {
    subDomain: { id: 1, bfrId: 2, address: '2001:db8:b::2' },
    header: { bits: bits(...received), entropy: 0 },
    source: SOURCE,
    message: damage(encodeEcho(request)),
  };
  const answer = respond(arrival, { router, interfaceAddress: 'fe80::2', unixMs: 0 });
  return answer && { to: answer.to, ...decodeEcho(answer.message) };
}

it.each([
  ['only our bit', [2], {}, 3],
  ['our bit and others', [2, 3], {}, 4],
  ['a bit with an entry', [3, 5], {}, 5],
  ['no entry', [5], {}, 8],
  ['an entry without a next hop', [6], {}, 8],
  ['other targets', [2, 3], { tlvs: [original, target(4)] }, undefined],
  ['another set', [3], { tlvs: [{ ...original, set: 1 }] }, 9],
  ['no reply wanted', [2], { replyMode: 1 }, undefined],
  ['an unknown reply mode', [2], { replyMode: 9 }, undefined],
  ['an unknown time format', [2], { sentFormat: 1 }, 1],
  ['no original', [2], { tlvs: [] }, 1],
  ['two originals', [2], { tlvs: [original, original] }, 1],
  ['a mapping without a target', [2], { tlvs: [original, mapping()] }, 1],
  ['an incoming BitString', [2], { tlvs: [original, { type: 'incoming', ...bits(2) }] }, 1],
  ['an unknown TLV', [2], { tlvs: [original, { type: 'unknown', code: 99, value: Buffer.of() }] }, 2],
  ['other bits than were mapped', [3], { tlvs: [original, target(3), mapping({ egress: bits(3, 4) })] }, 10],
  [
    "another router's mapping",
    [3],
    { tlvs: [original, target(3), mapping({ egress: bits(4), address: NEXT })] },
    5,
  ],
  [
    'multipath to two targets',
    [3, 4],
    { tlvs: [original, target(3, 4), mapping({ multipath: Buffer.of(1) })] },
    6,
  ],
  [
    'multipath to one target',
    [3, 4],
    { tlvs: [original, target(3), mapping({ multipath: Buffer.of(1) })] },
    5,
  ],
])('%s', (_, received, fields, returnCode) => {
  expect(ask(received, fields)?.returnCode).toBe(returnCode);
});

it.each(['ping-07', 'ping-07-with-length', 'ping-28'])('answers %s in kind', (form) => {
  expect(ask([2, 3], { form })).toMatchObject({
    to: SOURCE,
    form,
    type: 'reply',
    handle: 7,
    sequence: 8,
    sent: [9, 10],
    received: [2_208_988_800, 0],
    tlvs: [
      { type: 'responder-bfer', bfrId: 2 },
      { type: 'responder-bfr', address: OWN },
      { type: 'incoming', bfrIds: [2, 3] },
      { type: 'upstream-interface', address: 'fe80::2' },
      { type: 'downstream-mapping', mtu: 1500, address: NEXT, interface: 'fe80::3', egress: bits(3) },
    ],
  });
});

it('follows Reply-To', () => {
  expect(ask([2], { form: 'ping-07', tlvs: [original, { type: 'reply-to', address: NEXT }] }).to).toBe(NEXT);
});

it('points at the fault, and never answers a reply', () => {
  const faultOf = (reply) => reply.tlvs.find(({ type }) => type === 'erroneous-request').offset;
  expect(faultOf(ask([2], {}, (message) => message.subarray(0, -1)))).toBe(4);
  expect(faultOf(ask([2], { tlvs: [original, original] }))).toBe(52);
  expect(() => ask([2], { type: 'reply' })).toThrow(MalformedError);
});
