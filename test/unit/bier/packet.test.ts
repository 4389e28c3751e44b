import { expect, test } from 'vitest';
import { toBitString } from '../../../src/bier/bitstring.js';
import { staticBiftId } from '../../../src/bier/header.js';
import { decodeBierPacket, encodeBierPacket } from '../../../src/bier/packet.js';
import { MalformedError } from '../../../src/net/bytes.js';

const header = {
  biftId: staticBiftId(1, 64, 2),
  ttl: 9,
  entropy: 0xabcde,
  bfirId: 7,
  bitString: toBitString([129, 192], 64),
};
const packet = {
  source: '2001:db8::1',
  destination: '2001:db8::2',
  trafficClass: 0xb8,
  flowLabel: 0xabcde,
  hopLimit: 64,
  header,
  payloadType: 4,
  payload: Buffer.from('cafe', 'hex'),
};

test.each(['bierv6', 'g-bier'])('a %s packet reads back, with or without its header', (encapsulation) => {
  const bfirId = encapsulation === 'bierv6' ? 7 : 0;
  for (const each of [{ ...header, bfirId }, undefined]) {
    const sent = { ...packet, header: each };
    expect(decodeBierPacket(encodeBierPacket(sent, encapsulation))).toEqual(sent);
  }
});

test('a packet cut at any length is malformed', () => {
  const bytes = encodeBierPacket(packet, 'bierv6');
  for (let length = 0; length < bytes.length; length++) {
    expect(() => decodeBierPacket(bytes.subarray(0, length))).toThrow(MalformedError);
  }
});

test('another option type is malformed', () => {
  expect(() => decodeBierPacket(encodeBierPacket(packet, 'bierv6', 0x70))).toThrow('not BIER');
});
