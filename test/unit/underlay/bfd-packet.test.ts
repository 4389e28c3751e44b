import { expect, test } from 'vitest';
import { decodeBfd, encodeBfd } from '../../../src/underlay/bfd/packet.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const BODY = '00000001 fffffffe 0000c350 000186a0 00000000';
const up = {
  state: 'up',
  diagnostic: 0,
  poll: false,
  final: false,
  controlPlaneIndependent: false,
  demand: false,
  detectMultiplier: 3,
  myDiscriminator: 1,
  yourDiscriminator: 0xfffffffe,
  desiredMinTxUs: 50_000,
  requiredMinRxUs: 100_000,
  requiredMinEchoRxUs: 0,
};

test.each([
  [{}, `20c00318 ${BODY}`],
  [{ state: 'down', diagnostic: 1, poll: true, demand: true }, `21620318 ${BODY}`],
  [{ state: 'init', final: true, controlPlaneIndependent: true }, `20980318 ${BODY}`],
  [{ authentication: { type: 1, keyId: 2, data: Buffer.from('ab') } }, `20c4031d ${BODY} 010502 6162`],
  [
    { authentication: { type: 5, keyId: 2, sequence: 9, data: Buffer.alloc(20, 7) } },
    `20c40334 ${BODY} 051c0200 00000009 ${'07'.repeat(20)}`,
  ],
])('%o has the layout of RFC 5880', (fields, words) => {
  expect(encodeBfd({ ...up, ...fields })).toEqual(hex(words));
  expect(decodeBfd(hex(`${words} 0000`))).toEqual({ ...up, ...fields });
});

test.each([
  [`00c00318 ${BODY}`, /version 0/],
  [`20c00317 ${BODY}`, /length of 23/],
  [`20c00319 ${BODY}`, /length of 25/],
  [`20c40318 ${BODY}`, /bytes needed/],
  [`20c40321 ${BODY} 02090100 00000001 00`, /digest/],
  [`20c00018 ${BODY}`, /multiplier/],
  [`20c10318 ${BODY}`, /multipoint/],
  ['20400318 00000000 00000000 0000c350 000186a0 00000000', /sender's/],
  ['20c00318 00000001 00000000 0000c350 000186a0 00000000', /receiver's/],
])('%s is discarded', (words, reason) => {
  expect(() => decodeBfd(hex(words))).toThrow(reason);
});
