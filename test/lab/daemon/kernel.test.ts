// The bindings in src/linux, against the kernel, in a namespace of this process's own.
import { execFileSync } from 'node:child_process';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { findInterface } from '../../../src/linux/interfaces.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { Netlink, watchEvents } from '../../../src/linux/netlink.js';
import { lookUpPaths } from '../../../src/linux/next-hops.js';
import { PacketSocket } from '../../../src/linux/packet-socket.js';
import { deleteRoute, flushRoutes, replaceRoute } from '../../../src/linux/routes.js';
import { parsePrefix } from '../../../src/net/address.js';

const ip = (...lines) => execFileSync('ip', ['-batch', '-'], { input: lines.join('\n') });
let netlink, a, b;

beforeAll(() => {
  enterNewNamespace();
  ip('link add name a type veth peer name b', 'link set lo up', 'link set dev a up', 'link set dev b up');
  ip('address add 2001:db8::1/64 dev a nodad');
  netlink = new Netlink();
  [a, b] = ['a', 'b'].map((name) => findInterface(netlink, name).ifindex);
});

it('finds every path of a route, and none where the kernel would not send', () => {
  ip(
    'route add 2001:db8:1::/48 nexthop via fe80::1 dev a nexthop via fe80::2 dev b',
    'nexthop add id 1 via fe80::1 dev a',
    'route add 2001:db8:2::/48 nhid 1',
    'route add 10.0.0.0/8 via inet6 fe80::1 dev a',
    'route add blackhole 2001:db8:3::/48',
    'route add prohibit 2001:db8:4::/48',
  );
  const viaA = { ifindex: a, gateway: 'fe80::1' };
  expect(new Set(lookUpPaths(netlink, '2001:db8:1::9'))).toEqual(
    new Set([viaA, { ifindex: b, gateway: 'fe80::2' }]),
  );
  expect(lookUpPaths(netlink, '2001:db8:2::9')).toEqual([viaA]);
  expect(lookUpPaths(netlink, '10.1.1.1')).toEqual([viaA]);
  expect(lookUpPaths(netlink, '2001:db8::9')).toEqual([{ ifindex: a }]);
  for (const address of ['2001:db8::1', '2001:db8:3::9', '2001:db8:4::9', '2001:db8:5::9']) {
    expect(lookUpPaths(netlink, address)).toEqual([]);
  }
});

it("removes a protocol's routes and no others", () => {
  const key = (prefix, protocol) => ({ prefix: parsePrefix(prefix), protocol, metric: 20 });
  const keys = [key('2001:db8:a::/48', 187), key('2001:db8:b::/48', 187), key('2001:db8:c::/48', 186)];
  const paths = [a, b].map((ifindex) => ({ ifindex, gateway: 'fe80::1' }));
  const pathCounts = () => keys.map(({ prefix }) => lookUpPaths(netlink, prefix.address).length);
  for (const each of keys) replaceRoute(netlink, each, paths);
  deleteRoute(netlink, keys[0]);
  deleteRoute(netlink, keys[0]);
  expect(pathCounts()).toEqual([0, 2, 2]);
  flushRoutes(netlink, 187);
  expect(pathCounts()).toEqual([0, 0, 2]);
});

it('reports an overrun of events, and goes on listening', async () => {
  const heard = [];
  const watcher = watchEvents(['ipv4Route'], {
    event: () => heard.push('event'),
    overrun: () => heard.push('overrun'),
  });
  onTestFinished(() => watcher.close());
  ip(...Array.from({ length: 30_000 }, (_, index) => `route add 11.0.${index >> 8}.${index & 255} dev a`));
  await expect.poll(() => heard).toEqual(['overrun']);
  ip('route add 12.0.0.1 dev a');
  await expect.poll(() => heard).toEqual(['overrun', 'event']);
});

it('keeps a packet socket listening through a link flap', async () => {
  const [sender, receiver] = [
    new PacketSocket(a, { etherType: 0 }),
    new PacketSocket(b, { etherType: 0x88b5 }),
  ];
  onTestFinished(() => [sender, receiver].forEach((socket) => socket.close()));
  const frames = [];
  receiver.listen((frame) => frames.push(frame));
  ip('link set dev b down', 'link set dev b up');
  const frame = Buffer.from('ffffffffffff02000000000188b50123', 'hex');
  await expect.poll(() => (sender.send(frame), frames[0])).toEqual(frame);
});
