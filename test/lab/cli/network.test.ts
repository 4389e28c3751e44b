// What the builder makes, seen with no daemon running.
import { existsSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { existingLabs, namespacePath } from '../../../src/lab/places.js';
import { sharedLab, startLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

describe('a square of plain routers with a LAN of hosts', () => {
  const lab = sharedLab(`
underlay: static
routers: { a: &plain { bier: false }, b: *plain, c: *plain, d: *plain }
hosts: [x, y, z]
links:
  - { nodes: [a, b], capture: true, mtu: 1700 }
  - [a, c]
  - [b, d]
  - [c, d]
  - [a, x, y, z]
`);
  const ping = async (node, ...args) => (await lab.exec(node, 'ping', ['-c1', '-W5', ...args])).code;
  const nextHops = async (node, address) => {
    const [route] = JSON.parse(await lab.run(node, 'ip', ['-6', '-json', 'route', 'show', address]));
    const hops = route ? (route.nexthops ?? [route]) : [];
    return hops
      .filter((hop) => !hop.flags.includes('dead'))
      .map((hop) => hop.dev)
      .sort();
  };

  test('routers reach each other over equal-cost paths, and hosts their router', async () => {
    expect(await nextHops('a', '2001:db8::4')).toEqual(['to-b', 'to-c']);
    expect(await ping('a', '2001:db8::4')).toBe(0);
    expect(await ping('z', '10.0.5.1')).toBe(0);
    expect(await ping('z', '2001:db8::1')).toBe(0);
  });

  test('a link has its MTU, and its frames can be captured', async () => {
    const capture = await lab.capture('a', 'b');
    expect(await ping('a', '-Mdo', '-s1652', '2001:db8:f:1::2')).toBe(0);
    expect(await ping('a', '-Mdo', '-s1653', '2001:db8:f:1::2')).not.toBe(0);
    capture.close();
    const senders = capture.frames.filter(({ bytes }) => bytes.length === 1714).map(({ from }) => from);
    expect(senders.sort()).toEqual(['a', 'b']);
  });

  test('routes come back with their link', async () => {
    await lab.link('a', 'b', 'down');
    expect(await nextHops('a', '2001:db8::4')).toEqual(['to-c']);
    expect(await nextHops('b', '2001:db8::1')).toEqual([]);
    await lab.link('b', 'a', 'up');
    expect(await nextHops('a', '2001:db8::4')).toEqual(['to-b', 'to-c']);
    expect(await ping('b', '2001:db8::1')).toBe(0);

    await lab.link('z', 'lan5', 'down');
    expect(await ping('z', '2001:db8::1')).not.toBe(0);
    expect(await ping('y', '2001:db8::1')).toBe(0);
    await lab.link('z', 'lan5', 'up');
    expect(await ping('z', '2001:db8::1')).toBe(0);
  });

  test.each([
    [4, '232.1.1.1'],
    [6, 'ff3e::8000:1'],
  ])('IPv%i hosts join, filter by source and leave', async (family, group) => {
    const sender = await lab.sender('x', group);
    const anySource = await lab.receiver('y', group);
    const otherSource = await lab.receiver('z', group, { source: lab.address('y', family) });
    await expectDelivery(sender, [anySource], { others: [otherSource] });
    anySource.leave();
    otherSource.join(sender.source);
    await expectDelivery(sender, [otherSource], { others: [anySource] });
  });

  test('no node has an interface or a route that leads out of the lab', async () => {
    const interfaces = JSON.parse(await lab.run('d', 'ip', ['-json', 'link']));
    expect(interfaces.filter(({ flags }) => flags.includes('UP')).map(({ ifname }) => ifname)).toEqual([
      'lo',
      'to-b',
      'to-c',
    ]);
    expect(await lab.run('a', 'ip', ['route', 'show', 'default'])).toBe('');
    expect(await lab.run('a', 'ip', ['-6', 'route', 'show', 'default'])).toBe('');
  });
});

test('customer routers forward, with the same addresses in two VPNs', async () => {
  const lab = await startLab(`
underlay: none
routers: { pe: { daemon: false, routes: { to: 192.168.9.0/24, via: 172.16.0.2 } } }
hosts: { ce: { forwarding: true }, pc: , other: }
links:
  - { nodes: [pe, ce], instance: red, subnets: 172.16.0.0/30 }
  - { nodes: [pe, other], instance: blue, subnets: 172.16.0.0/30 }
  - { nodes: [ce, pc], addresses: { ce: 192.168.9.254/24, pc: 192.168.9.7/24 } }
`);
  expect(lab.address('other')).toBe(lab.address('ce'));
  expect((await lab.exec('pc', 'ping', ['-c1', '-W5', '172.16.0.1'])).code).toBe(0);

  const sleeper = lab.spawn('pc', 'sleep', ['100']);
  await lab.down();
  await expect.poll(() => sleeper.signalCode).toBe('SIGTERM');
  expect(existingLabs()).not.toContain(lab.name);
  expect(existsSync(namespacePath(lab.name, 'pc'))).toBe(false);
});
