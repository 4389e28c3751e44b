import { expect, test } from 'vitest';
import { decodeNextHop } from '../../../src/bgp/codec/nlri.js';
import { Discovery } from '../../../src/bgp/discovery.js';
import { addressBytes } from '../../../src/net/address.js';
import { advertisementFrame } from '../../../src/net/router-discovery.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const MAC = '02:00:00:00:00:01';
const [HOP_LIMIT_AT, TYPE_AT] = [21, 54];

function start() {
  const world = {
    clock: new VirtualClock(),
    isUp: false,
    others: 0,
    calls: 0,
    malformed: 0,
    sent: [],
    hear: undefined,
  };
  const link = {
    state: { up: true, mac: MAC, addresses: [{ address: 'fe80::1', length: 64 }] },
    send: (frame) => world.sent.push(frame[TYPE_AT]),
    listen: (listener) => (world.hear = listener.frame),
  };
  const discovery = new Discovery(link, {
    clock: world.clock,
    random: () => 0,
    isEstablished: () => world.isUp,
    advertisedByOthers: () => world.others,
    heard: () => world.calls++,
    malformed: () => world.malformed++,
  });
  const advertisementsIn = (ms) => {
    world.clock.advance(ms);
    return world.sent.splice(0).filter((type) => type === 134).length;
  };
  return { world, discovery, advertisementsIn };
}

test('it advertises while there is no session, unless another program does', () => {
  const { world, discovery, advertisementsIn } = start();
  expect(advertisementsIn(10_000)).toBe(6);
  world.isUp = true;
  expect(advertisementsIn(60_000)).toBe(0);
  Object.assign(world, { isUp: false, others: 5 });
  discovery.resume();
  expect(advertisementsIn(1_799_000)).toBe(0);
  expect(advertisementsIn(6000)).toBe(2);
});

test('a routed, damaged or cut advertisement names no neighbour', () => {
  const { world, discovery } = start();
  const good = advertisementFrame('fe80::2', MAC);
  const changed = (at) => Buffer.from(good).fill(1, at, at + 1);
  const bad = [changed(HOP_LIMIT_AT), changed(TYPE_AT + 5), advertisementFrame('2001:db8::2', MAC)];
  for (let length = 0; length < good.length; length++) bad.push(good.subarray(0, length));
  bad.forEach((frame) => world.hear(frame));
  expect([discovery.neighbor, world.malformed]).toEqual([undefined, bad.length]);
  world.hear(good);
  expect([discovery.neighbor, world.calls]).toEqual(['fe80::2', 1]);
});

test('many routers cause few calls, and none replaces an established neighbour', () => {
  const { world, discovery } = start();
  for (let host = 2; host <= 100; host++) world.hear(advertisementFrame(`fe80::${host}`, MAC));
  expect(world.calls).toBe(3);
  world.isUp = true;
  world.hear(advertisementFrame('fe80::bad', MAC));
  discovery.calledBy('fe80::bad');
  expect(discovery.neighbor).toBe('fe80::100');
});

test.each([
  [['2001:db8::2', 'fe80::2'], false, '2001:db8::2'],
  [['2001:db8::2', 'fe80::2'], true, 'fe80::2'],
  [['::', 'fe80::2'], false, 'fe80::2'],
  [['2001:db8::2', '::'], true, '2001:db8::2'],
])('of the next hops %j, a session that is link-local (%s) takes %s', (addresses, isLinkLocal, taken) => {
  expect(decodeNextHop(Buffer.concat(addresses.map(addressBytes)), 'ipv4-unicast', isLinkLocal)).toBe(taken);
});
