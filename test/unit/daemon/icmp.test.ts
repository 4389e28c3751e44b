import { describe, expect, it } from 'vitest';
import { describeIcmpError, packetTooBig } from '../../../src/daemon/notices/icmp.js';
import { upperLayerChecksum } from '../../../src/net/checksum.js';
import { decodeIpFrame, encodeIpFrame } from '../../../src/net/ip-packet.js';

describe('Packet Too Big', () => {
  const router = { mac: '02:00:00:00:00:01', address: '2001:db8::1' };
  const packet = {
    source: '2001:db8:f::2',
    destination: 'ff3e::1',
    protocol: 17,
    ttl: 9,
    payload: Buffer.alloc(1400, 1),
  };
  const frameOf = (change = {}, mac = '02:00:00:00:00:02') => encodeIpFrame({ ...packet, ...change }, mac);

  it('goes back to the sender, and quotes what fits in 1,280 bytes', () => {
    const frame = packetTooBig(frameOf(), 1412, router);
    const { source, destination, protocol, payload } = decodeIpFrame(frame);
    expect([frame.toString('hex', 0, 6), frame.length]).toEqual(['020000000002', 14 + 1280]);
    expect(upperLayerChecksum(source, destination, protocol, payload)).toBe(0);
    expect(payload.subarray(8)).toEqual(frameOf().subarray(14, 14 + 1232));
    expect(describeIcmpError(frame)).toEqual({
      from: router.address,
      type: 2,
      code: 0,
      mtu: 1412,
      neighbor: 'ff3e::1',
    });
  });

  it.each([
    ['an ICMPv6 error', frameOf({ protocol: 58 })],
    ['the unspecified source', frameOf({ source: '::' })],
    ['a multicast source', frameOf({ source: 'ff3e::2' })],
    ['a multicast source MAC', frameOf({}, '33:33:00:00:00:01')],
    ['IPv4', frameOf({ source: '10.0.0.1', destination: '232.1.1.1' })],
    ['a truncated frame', frameOf().subarray(0, 50)],
  ])('does not answer %s', (_, frame) => {
    expect(packetTooBig(frame, 1412, router)).toBeUndefined();
  });
});
