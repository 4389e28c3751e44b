// Sources that only the kernel's routes lead to, under each overlay.
import { beforeAll, describe, expect, test } from 'vitest';
import { sharedLab } from '../../support/lab/lab.js';
import { Pods } from '../../support/lab/pods.js';
import { expectNoLoss, killAndStart } from '../../support/lab/restart.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const ip = (lab, node, line) => lab.run(node, 'ip', line.split(' '));
const rpfRow = (lab, router, prefix) =>
  expect.poll(async () => (await lab.show(router, 'rpf')).find((row) => row.prefix === prefix));

describe('with BMLD', () => {
  // The gateway stands for a router that pushes an encoder's stream onto the LAN. The leaf's site has a router of its
  // own, by which unicast reaches all other sites.
  const lab = sharedLab(`
underlay: static
config: { instances: [{ name: public, bmld: {} }] }
routers:
  first:
    routes: [{ to: 192.168.9.0/24, via: 10.0.1.3 }]
    config: { instances: [{ name: public, interfaces: [lan1, 'cali*'] }] }
  second: { routes: [{ to: 192.168.9.0/24, via: 10.0.1.3 }] }
  leaf:
    routes:
      - { to: 0.0.0.0/0, via: 10.0.2.3 }
      - { to: 192.168.9.0/24, via: 10.0.2.3 }
      - { to: '::/0', via: '2001:db8:f:2::3' }
hosts: [gateway, viewer, wan]
links: [[first, second, gateway], [leaf, viewer, wan], [first, leaf], [second, leaf]]
`);
  const pods = new Pods(lab, 'first');
  beforeAll(() => ip(lab, 'gateway', 'address add 192.168.9.9/32 dev lan1'));

  test.each([
    { family: 'ipv4', length: 32, group: '232.1.1.1' },
    { family: 'ipv6', length: 128, group: 'ff3e::8000:1' },
  ])('a new pod is accepted while it has its /$length', async ({ family, length, group }) => {
    const pod = pods.addCalico(`cali${length}`);
    const sender = await pods.sender(pod, group);
    await expectDelivery(sender, [await lab.receiver('viewer', group, { source: pod[family] })]);
    pods.ip([`route delete ${pod[family]} dev ${pod.port}`]);
    await rpfRow(lab, 'first', `${pod[family]}/${length}`).toBeUndefined();
    await expectRefused(sender);
  });

  async function expectRefused(sender) {
    const refused = async () => (await lab.show('first', 'counters'))['ingress-wrong-port'];
    const before = await refused();
    await expect.poll(() => sender.send().then(refused)).toBeGreaterThan(before);
  }

  test('of two routers beside a gateway, one takes its stream, unless the route leads into the core', async () => {
    const sender = await lab.sender('gateway', '239.1.1.1', { source: '192.168.9.9' });
    const viewer = await lab.receiver('viewer', sender.group);
    await expectDelivery(sender, [viewer]);
    await rpfRow(lab, 'second', '192.168.9.0/24').toMatchObject({ state: 'standby' });
    const { stdout } = await lab.bierctl('first', 'show', 'rpf');
    expect(stdout).toMatch(/public +192.168.9.0\/24 +lan1 +10.0.1.3 +accepted +kernel +254 +static +0/);

    await ip(lab, 'first', 'route add 192.168.9.8/29 dev to-leaf');
    await rpfRow(lab, 'first', '192.168.9.8/29').toMatchObject({ state: 'remote' });
    await expectRefused(sender);
    await lab.reload('first', ({ instances: [instance] }) => {
      instance['source-routes'] = [{ prefix: '192.168.0.0/16', interface: 'lan1' }];
    });
    await expectDelivery(sender, [viewer]);
  });

  test("what the other router of a LAN delivers does not loop back by this one's default route", async () => {
    const group = '239.1.1.5';
    await ip(lab, 'first', 'route add default via 10.0.1.3');
    await lab.reload('second', ({ instances: [instance] }) => {
      instance['static-joins'] = [{ group, interface: 'lan1' }];
    });
    const socket = await lab.packetSocket('gateway');
    const [sender, local] = [await lab.sender('viewer', group), await lab.receiver('wan', group)];
    const copies = () => sender.countIn({ frames: socket.frames.map((bytes) => ({ bytes })) });
    await expect.poll(() => sender.send().then(copies)).toBeGreaterThan(0);
    const forwarded = async () => (await lab.show('first', 'counters'))['ingress-forwarded'];
    const before = await forwarded();
    await expectDelivery(sender, [local]);
    expect(await forwarded()).toBe(before);
  });
});

describe('with PIM and MVPN', () => {
  // Unicast from the leaf's site to the encoder takes the site's own router. The PE's gateway is one of two neighbours.
  const lab = sharedLab(`
underlay: static
routers:
  pe:
    routes:
      - { to: 10.0.1.0/24, via: 10.0.2.2 }
      - { to: '2001:db8:f:1::/64', via: '2001:db8:f:2::2' }
    config:
      bgp: { as: 65000, router-id: 192.0.2.1, neighbors: [{ address: '2001:db8::2', as: 65000 }] }
      instances: [{ name: public, mvpn: {}, pim: {} }]
  leaf:
    routes:
      - { to: 0.0.0.0/0, via: 10.0.3.3 }
      - { to: '::/0', via: '2001:db8:f:3::3' }
    config:
      bgp: { as: 65000, router-id: 192.0.2.2, neighbors: [{ address: '2001:db8::1', as: 65000 }] }
      instances: [{ name: public, mvpn: {}, pim: {} }]
  ce: { config: { instances: [{ name: public, pim: {} }] } }
  bystander: { config: { instances: [{ name: public, pim: {} }] } }
hosts: [encoder, viewer, wan]
links:
  - [ce, encoder]
  - { nodes: [pe, ce, bystander], instance: public }
  - [leaf, viewer, wan]
  - [pe, leaf]
`);

  test('the PE joins through the gateway, the leaf through the PE, and a restart loses nothing', async () => {
    const streams = [];
    for (const [family, group] of [
      [4, '232.1.1.1'],
      [6, 'ff3e::8000:1'],
    ]) {
      const sender = await lab.sender('encoder', group);
      const viewer = await lab.receiver('viewer', group, { source: sender.source });
      await expectDelivery(sender, [viewer]);
      const tree = async (router) => (await lab.show(router, 'pim trees')).find((row) => row.group === group);
      const upstreamNeighbor = family === 4 ? '10.0.2.2' : 'fe80::ff:fe00:202';
      expect(await tree('pe')).toMatchObject({ state: 'joined', upstreamNeighbor });
      expect(await tree('leaf')).toMatchObject({ state: 'remote' });
      streams.push([sender, viewer]);
    }
    await rpfRow(lab, 'leaf', '10.0.1.2/32').toMatchObject({ state: 'remote', origin: 'mvpn' });
    await expectNoLoss(streams, { restart: () => killAndStart(lab, 'pe') });
  });

  test('routes are announced for multicast only, and never a default', async () => {
    const learnt = async (router) =>
      (await lab.show(router, 'bgp routes'))
        .filter(({ family }) => family.endsWith('multicast'))
        .map(({ route, nextHop }) => `${route} ${nextHop}`);
    const ofPe = ['10.0.1.0/24 2001:db8::1', '2001:db8:f:1::/64 2001:db8::1'];
    await expect.poll(() => Promise.all(['pe', 'leaf'].map(learnt))).toEqual([ofPe, ofPe]);
    expect(await ip(lab, 'leaf', 'route show 10.0.1.0/24')).toBe('');
  });
});
