import { existsSync } from 'node:fs';
import { beforeAll, expect, test, vi } from 'vitest';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { deviceOf, useWireGuard } from '../../support/lab/wireguard.js';

// The sites a and d reach the hub b by WireGuard, on one device of b. The router c is behind b, on Ethernet.
const lab = sharedLab(`
underlay: static
config:
  instances: [{ name: public, bmld: {} }]
routers: [a, b, c, d]
hosts: [ha, hb, hc, hd]
links:
  - { nodes: [a, b], mtu: 1500 }
  - { nodes: [d, b], mtu: 1500 }
  - [b, c]
  - [a, ha]
  - [b, hb]
  - [c, hc]
  - [d, hd]
`);
const HOSTS = ['ha', 'hb', 'hc', 'hd'];
const PEERS = { a: { b: ['b', 'c', 'd'] }, d: { b: ['a', 'b', 'c'] }, b: { a: ['a'], d: ['d'] } };

const portOf = async (router, name) =>
  (await lab.show(router, 'interfaces')).find((port) => port.name === name);

beforeAll(() =>
  useWireGuard(lab, PEERS, async (router, device) => {
    lab.spawn(router, 'wireguard-go', ['--foreground', device]);
    await vi.waitUntil(() => existsSync(`/var/run/wireguard/${device}.sock`), 30_000);
  }),
);

test.each([
  ['ha', '239.1.1.1', 1472],
  ['ha', 'ff3e::8000:1', 1452],
  ['hb', '239.1.1.2', 1472],
  ['hc', '239.1.1.3', 1472],
])('what %s sends to %s reaches every site once, short or of full size', async (host, group, fullSize) => {
  const sender = await lab.sender(host, group);
  const others = HOSTS.filter((each) => each !== host);
  const receivers = await Promise.all(
    others.map((each) => lab.receiver(each, group, { source: sender.source })),
  );
  // The second size just fills the tunnel.
  for (const size of [9, fullSize - 168, fullSize]) await expectDelivery(sender, receivers, { size });
});

test('the tunnel is on tc, and the Ethernet ports beside it stay in XDP', async () => {
  const tunnel = await portOf('b', deviceOf('b'));
  expect(tunnel).toMatchObject({ state: 'up', hook: 'tc', hookReason: expect.stringMatching(/no Ethernet/) });
  const [sender, receiver] = [await lab.sender('hc', '239.1.1.4'), await lab.receiver('hb', '239.1.1.4')];
  await sender.reach(receiver);
  const before = await portOf('b', 'to-hb');
  await expectDelivery(sender, [receiver]);
  expect(await portOf('b', 'to-hb')).toMatchObject({ hook: 'xdp', sentOnTc: before.sentOnTc });
  expect((await lab.show('b', 'doctor')).filter(({ level }) => level === 'error')).toEqual([]);
});

test("the tunnel's other traffic reaches the kernel, also an ICMPv6 error that bierd looks at", async () => {
  const { prefix } = lab.router('a');
  await lab.run('a', 'ping', ['-c1', '-w5', '-s1392', '-Mdo', '172.16.0.2']);
  await lab.run('a', 'ping', ['-c1', '-w5', '-s1372', '-Mdo', '-I', prefix, lab.router('c').prefix]);
  const expired = await lab.exec('a', 'ping', ['-c1', '-w5', '-t1', '-I', prefix, lab.router('c').prefix]);
  expect(expired.stdout).toMatch(/Time exceeded/);
});

test('a tunnel is refused as an access port, for IS-IS, and where no BIER goes in IP', async () => {
  const device = deviceOf('a');
  let sound;
  lab.editConfig('a', (config) => (sound = structuredClone(config)));
  const refusalOf = async (edit) => {
    lab.editConfig('a', (config) => edit(Object.assign(config, { isis: undefined }, structuredClone(sound))));
    return lab.reload('a').then(String, String);
  };
  const asAccess = ({ bier, instances }) => instances[0].interfaces.push(...bier.interfaces.splice(0));
  expect(await refusalOf(asAccess)).toMatch(`${device} is not Ethernet, so it can only be a core port`);
  const withIsis = (config) => (config.isis = { net: '49.0001.0000.0000.0001.00' });
  expect(await refusalOf(withIsis)).toMatch(`${device} is not Ethernet, so IS-IS cannot run on it`);
  const overEthernet = ({ bier }) =>
    (bier['sub-domains'] = [{ id: 1, 'bfr-id': 1, encapsulation: 'ethernet' }]);
  expect(await refusalOf(overEthernet)).toMatch('no sub-domain sends BIER in IP');
});
