// BIRD as a customer's router on red's port. It knows blue's route target, and announces all that could do harm.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { expectEstablished, installedRoutes } from '../support/lab/bgp.js';
import { ip } from '../support/lab/daemon.js';
import { expectDelivery } from '../support/lab/traffic.js';
import { sharedLab } from '../support/lab/lab.js';

const ALL = [{ action: 'accept' }];

const lab = sharedLab(`
config:
  instances:
    - { name: red, mvpn: { rd: 65000:1, route-targets: [65000:100] } }
    - { name: blue, mvpn: { rd: 65000:2, route-targets: [65000:200] } }
    - { name: public, mvpn: {} }
routers:
  root:
    config:
      bgp: { as: 65000, router-id: 192.0.2.1, neighbors: [{ address: 2001:db8::2, as: 65000 }] }
  leaf:
    config:
      bgp:
        as: 65000
        router-id: 192.0.2.2
        neighbors: [{ address: 2001:db8::1, as: 65000 }, { address: 10.0.1.2, as: 65099 }]
hosts: [customer, blue-source, blue-viewer, studio, tv]
links:
  - { nodes: [leaf, customer], instance: red }
  - { nodes: [root, blue-source], instance: blue }
  - { nodes: [leaf, blue-viewer], instance: blue }
  - [root, studio]
  - [leaf, tv]
  - [root, leaf]
`);

const BIRD = `
router id 192.0.2.99;
vpn4 table vpns;
protocol device {}
protocol static {
  ipv4;
  route 0.0.0.0/0 blackhole;
  route 203.0.113.0/24 blackhole;
  route 10.0.3.2/32 blackhole; # blue's viewer
  route 10.0.4.2/32 blackhole; # public's source
  route 198.51.100.0/25 blackhole { bgp_next_hop = 10.0.3.2; };
}
protocol static {
  ipv6;
  route ::/0 blackhole;
  route 2001:db8::1/128 blackhole;
  route 2001:db8::/40 blackhole;
  route 2001:db8:99::/48 blackhole { bgp_next_hop = 2001:db8::2; };
}
protocol static { vpn4 { table vpns; }; route 65099:1 10.0.2.2/32 blackhole; }
filter hijack {
  bgp_ext_community.add((rt, 65000, 200));
  bgp_ext_community.add((generic, 0x010b0a00, 0x01020001)); # VRF Route Import
  accept;
}
protocol bgp provider {
  local 10.0.1.2 as 65099; neighbor 10.0.1.1 as 65000; connect delay time 1; error wait time 1, 1;
  ipv4 { import all; export filter hijack; next hop keep; };
  ipv6 { import all; export filter hijack; next hop keep; };
  vpn4 mpls { table vpns; import all; export filter hijack; };
}`;

let heard;
beforeAll(() => {
  const file = join(lab.paths('customer').directory, 'bird.conf');
  writeFileSync(file, BIRD);
  const socket = ['-s', `${file}.socket`];
  lab.spawn('customer', 'bird', ['-f', '-c', file, ...socket]);
  heard = () => lab.run('customer', 'birdc', [...socket, 'show route table all protocol provider all']);
});

const customer = async () => (await lab.show('leaf', 'bgp neighbors'))[1];
const installed = async () => Object.keys(await installedRoutes(lab, 'leaf')).sort();
const setKeys = (keys) =>
  lab.reload('leaf', ({ bgp }) => (bgp.neighbors[1] = { address: '10.0.1.2', as: 65099, ...keys }));
const FROM_ROOT = ['10.0.4.0/24', '2001:db8:f:4::/64'];

async function expectStreams() {
  for (const [from, to] of [
    ['blue-source', 'blue-viewer'],
    ['studio', 'tv'],
  ]) {
    const sender = await lab.sender(from, '232.1.1.1');
    await expectDelivery(sender, [await lab.receiver(to, '232.1.1.1', { source: sender.source })]);
  }
}

test('without a filter it hears nothing, changes nothing, and bierd says why', async () => {
  await expect.poll(customer).toMatchObject({ state: 'established', received: 9 });
  await expectStreams();
  const problem = /no import or export policy/;
  expect(await customer()).toMatchObject({
    accepted: 0,
    advertised: 0,
    problem: expect.stringMatching(problem),
  });
  expect(await lab.run('leaf', 'bierctl', ['show', 'bgp', 'neighbors'])).toMatch(problem);
  expect(lab.log('leaf')).toMatch(problem);
  expect(await heard()).not.toMatch(/\/\d+/);
  expect(await installed()).toEqual(FROM_ROOT);
});

test("filters that accept everything let unicast routes through, but none of a VPN's or the domain's", async () => {
  await setKeys({ import: ALL, export: ALL });
  await expect.poll(installed).toEqual([...FROM_ROOT, '203.0.113.0/24', 'default'].sort());
  await expect.poll(heard).toContain('10.0.4.0/24');
  expect(await heard()).not.toMatch(/65000:|ext_community|10\.0\.2\.0/);
  await expectStreams();
  expect(Object.keys(await installedRoutes(lab, 'root'))).not.toContain('203.0.113.0/24');
  const rows = (await lab.show('leaf', 'bgp routes')).filter(({ neighbor }) => neighbor === '10.0.1.2');
  expect(Object.fromEntries(rows.map(({ route, state, refusal }) => [route, refusal ?? state]))).toEqual({
    '0.0.0.0/0': 'best',
    '::/0': 'best',
    '203.0.113.0/24': 'best',
    '10.0.3.2/32': '10.0.3.0/24 belongs to the domain',
    '10.0.4.2/32': '10.0.4.0/24 belongs to the domain',
    '198.51.100.0/25': "its next hop is not on the neighbour's link",
    '2001:db8::1/128': '2001:db8::1/128 belongs to the domain',
    '2001:db8::/40': 'it would lead 2001:db8::1 into a VPN',
    '2001:db8:99::/48': 'unreachable',
  });
});

test("with the provider's AS it is still outside the domain", async () => {
  await setKeys({ as: 65000 });
  expect((await customer()).problem).toMatch(/no import or export policy/);
});

test('its default route never becomes the way to a PE', async () => {
  await setKeys({ import: ALL });
  await expect.poll(installed).toContain('default');
  await lab.link('root', 'leaf', 'down');
  const root = async () => (await lab.show('leaf', 'bgp neighbors'))[0];
  await expect
    .poll(root)
    .toMatchObject({ state: 'active', lastError: expect.stringMatching(/VPN's access port/) });
  await lab.link('root', 'leaf', 'up');
  await expectEstablished(lab, 'leaf');
  await expectStreams();
});

test('a route that had no next hop to be sent with goes out once the port has an address', async () => {
  await ip(lab, 'leaf', 'address del 2001:db8:f:1::1/64 dev to-customer');
  await setKeys({ export: ALL, 'hold-time': '60s' });
  await expect.poll(heard).toContain('10.0.4.0/24');
  expect(await heard()).not.toContain('2001:db8:f:4::/64');
  await ip(lab, 'leaf', 'address add 2001:db8:f:1::1/64 dev to-customer nodad');
  await expect.poll(heard).toContain('2001:db8:f:4::/64');
});

test('the routes that a daemon adopts go if their filter went while it was away', async () => {
  await setKeys({ import: ALL });
  await expect.poll(installed).toContain('default');
  await lab.kill('leaf');
  lab.editConfig('leaf', ({ bgp }) => delete bgp.neighbors[1].import);
  await lab.start('leaf');
  await expect.poll(installed).toEqual(FROM_ROOT);
});
