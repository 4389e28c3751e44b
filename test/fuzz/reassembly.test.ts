import { expect } from 'vitest';
import { MalformedError } from '../../src/net/bytes.js';
import { internetChecksum } from '../../src/net/checksum.js';
import { decodeIpPacket, encodeIpPacket } from '../../src/net/ip-packet.js';
import { Reassembler, REASSEMBLY_LIMITS } from '../../src/net/reassembly.js';
import { fragmentsOf } from '../support/fragments.js';
import { VirtualClock } from '../support/sim/virtual-clock.js';
import { accepts, fuzz } from '../support/fuzz/harness.js';

function reassembly(source, destination) {
  const clock = new VirtualClock();
  const reassembler = new Reassembler(clock, () => undefined);
  const message = {
    source,
    destination,
    protocol: 2,
    ttl: 1,
    routerAlert: true,
    payload: Buffer.alloc(40, 7),
  };
  const seeds = fragmentsOf(encodeIpPacket(message), 24);
  return {
    seeds,
    feed(bytes, below) {
      const packet = Buffer.from(bytes);
      // Or most of the damage would end at the checksum.
      if (packet[0] === 0x46 && packet.length >= 24 && below(8))
        packet.fill(0, 10, 12).writeUInt16BE(internetChecksum(packet.subarray(0, 24)), 10);
      clock.advance(below(4000));
      const whole = reassembler.packet(packet);
      return whole !== undefined && accepts(MalformedError, () => decodeIpPacket(whole));
    },
    finish() {
      clock.advance(REASSEMBLY_LIMITS.timeoutMs);
      expect(reassembler.bytes).toBe(0);
      expect(decodeIpPacket(seeds.map((each) => reassembler.packet(each)).at(-1))).toEqual(message);
    },
  };
}

fuzz([
  { name: 'IPv4 reassembly', inputs: 2000, start: () => reassembly('192.0.2.1', '224.0.0.22') },
  { name: 'IPv6 reassembly', inputs: 2000, start: () => reassembly('fe80::1', 'ff02::16') },
]);
