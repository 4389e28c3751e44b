import { describe, expect, test } from 'vitest';
import { decodeIpFrame, decodeIpPacket, encodeIpFrame, encodeIpPacket } from '../../../src/net/ip-packet.js';
import { Reassembler, REASSEMBLY_LIMITS } from '../../../src/net/reassembly.js';
import { fragmentFrames, fragmentOf, fragmentsOf } from '../../support/fragments.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

function start() {
  const [clock, counted] = [new VirtualClock(), []];
  const reassembler = new Reassembler(clock, (name) => counted.push(name));
  const feed = (packets) => packets.flatMap((each) => reassembler.packet(each) ?? []).map(decodeIpPacket);
  return { clock, counted, reassembler, feed };
}

describe.each([
  { source: '192.0.2.1', other: '192.0.2.2', destination: '224.0.0.22', routerAlert: false },
  { source: '192.0.2.1', other: '192.0.2.2', destination: '224.0.0.22', routerAlert: true },
  { source: 'fe80::1', other: 'fe80::2', destination: 'ff02::16', routerAlert: false },
  { source: 'fe80::1', other: 'fe80::2', destination: 'ff02::16', routerAlert: true },
])('from $source, Router Alert $routerAlert', ({ other, ...header }) => {
  const ofLength = (length) => {
    const payload = Buffer.from(Array.from({ length }, (_, index) => index % 251));
    return { ...header, protocol: 103, ttl: 1, payload };
  };
  const message = ofLength(100);
  const packet = encodeIpPacket(message);
  const [a, b, c] = fragmentsOf(packet, 40);

  test('fragments make the packet in any order, with repeats and with padding', () => {
    const { feed, counted, clock } = start();
    const padded = Buffer.concat([a, Buffer.alloc(6)]);
    expect(feed([a, b, c, c, b, a, b, b, padded, c])).toEqual([message, message, message]);
    clock.advance(60_000);
    expect(counted).toEqual([]);
  });

  test('what is no fragment comes back untouched', () => {
    const { reassembler } = start();
    for (const each of [packet, packet.subarray(0, 10), Buffer.alloc(0), Buffer.alloc(60)]) {
      expect(reassembler.packet(each)).toBe(each);
      expect(reassembler.frame(each)).toBe(each);
    }
  });

  test('frames make a frame', () => {
    const { reassembler } = start();
    const from = '02:00:00:00:00:01';
    const frames = fragmentFrames(encodeIpFrame(message, from), 56).map((each) => reassembler.frame(each));
    expect(frames[0]).toBeUndefined();
    expect(decodeIpFrame(frames[1])).toEqual({ ...message, from });
  });

  test('senders and ids stay apart, and so does an atomic fragment', () => {
    const { feed } = start();
    const [ofOther, ofId2] = [
      fragmentsOf(encodeIpPacket({ ...message, source: other }), 40),
      fragmentsOf(packet, 40, 2),
    ];
    expect(feed([a, b, ofOther[2], ofId2[2]])).toEqual([]);
    expect(feed([fragmentOf(packet, 0, 100)])).toEqual([message]);
    expect(feed([c])).toEqual([message]);
  });

  test.each([
    ['overlaps the one before', [a, fragmentOf(packet, 32, 80)]],
    ['overlaps the one after', [b, fragmentOf(packet, 0, 48)]],
    ['has other bytes in the same place', [a, Buffer.from(a).fill(0, a.length - 1)]],
    ['lies past the last', [c, fragmentOf(encodeIpPacket(ofLength(200)), 104, 112)]],
  ])('a fragment that %s discards the datagram, with what is still to come', (_, packets) => {
    const { feed, counted, clock } = start();
    expect(feed([...packets, a, b, c])).toEqual([]);
    clock.advance(REASSEMBLY_LIMITS.timeoutMs);
    expect(counted).toEqual(['reassembly-overlap']);
    expect(feed([a, b, c])).toEqual([message]);
  });

  test('a damaged fragment is counted, and leaves its datagram alone', () => {
    const { feed, counted } = start();
    expect(
      feed([a, b.subarray(0, -1), fragmentOf(packet, 40, 79), fragmentOf(packet, 40, 40), b, c]),
    ).toEqual([message]);
    expect(counted).toEqual(Array(3).fill('reassembly-malformed'));
  });

  test('the longest packet is made, and a longer one is refused', () => {
    const { feed, counted } = start();
    const longest = ofLength(0xffff - (packet.length - 100) + (packet[0] >> 4 === 6 ? 40 : 0));
    const bytes = encodeIpPacket(longest);
    expect(feed(fragmentsOf(bytes, 272))[0].payload.equals(longest.payload)).toBe(true);
    expect(feed(fragmentsOf(Buffer.concat([bytes, Buffer.of(0)]), 272))).toEqual([]);
    expect(counted).toEqual(['reassembly-malformed']);
  });

  test('each datagram waits for its own time', () => {
    const { feed, counted, clock } = start();
    const later = fragmentsOf(packet, 40, 2);
    feed([a, b]);
    clock.advance(REASSEMBLY_LIMITS.timeoutMs - 1);
    feed(later.slice(0, 2));
    clock.advance(1);
    expect(counted).toEqual(['reassembly-timeout']);
    expect(feed([c])).toEqual([]);
    expect(feed([later[2]])).toEqual([message]);
  });

  test.each([
    ['datagrams', 8, REASSEMBLY_LIMITS.datagrams],
    ['bytes', 60_000, Math.floor(REASSEMBLY_LIMITS.bytes / 60_048)],
  ])('at the limit on %s the oldest goes', (_, size, room) => {
    const { feed, counted } = start();
    const long = encodeIpPacket(ofLength(size + 8));
    feed(Array.from({ length: room + 1 }, (_, id) => fragmentOf(long, 0, size, id)));
    expect(counted).toEqual(['reassembly-limit']);
    expect(feed([fragmentOf(long, size, size + 8, 1)])).toHaveLength(1);
    expect(feed([fragmentOf(long, size, size + 8, 0)])).toHaveLength(0);
  });

  test('too many fragments discard their datagram', () => {
    const { feed, counted } = start();
    expect(feed(fragmentsOf(encodeIpPacket(ofLength(8 * REASSEMBLY_LIMITS.fragments + 16)), 8))).toEqual([]);
    expect(counted).toEqual(['reassembly-limit']);
  });
});
