// The kinds of port that need a distribution's kernel: virtio NICs, VLANs, VRFs and bonds.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { release } from 'node:os';
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { request } from '../../../src/control/client.js';
import { namespaceName, namespacePath } from '../../../src/lab/places.js';
import { startDaemon } from '../../../src/lab/processes.js';
import { MulticastSocket } from '../../../src/lab/sockets.js';
import { ip } from '../../../src/lab/tools.js';
import { setFeatures } from '../../../src/linux/ethtool.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { sharedLab } from '../../support/lab/lab.js';

const GROUP = '232.1.1.1';
const ROUTERS = [
  { name: 'a', id: 1, peer: 2, host: 'source', nic: 'eth0' },
  { name: 'b', id: 2, peer: 1, host: 'viewer', nic: 'eth1' },
];
const VLANS = { public: 10, red: 20 };

const lab = sharedLab(`
underlay: none
routers: { a: { daemon: false }, b: { daemon: false } }
hosts: [source, viewer]
links: [[a, source], [b, viewer]]
`);
const run = (node, ...lines) => ip(lines, namespacePath(lab.name, node));
const status = (router) => request(lab.paths(router).stateDir, 'status');
const portOf = async (router, port) =>
  (await lab.show(router, 'interfaces')).find(({ name }) => name === port);
const onBoth = async (action) => void (await Promise.all(ROUTERS.map(action)));

function writeConfig({ name, id, peer, host }, { core, vlans = false, mode = 'auto', isis = false }) {
  const neighbors = isis ? [] : [{ address: `2001:db8:b::${peer}`, 'bfr-ids': [peer] }];
  const subDomain = { id: 1, 'bfr-id': id, address: `2001:db8:b::${id}`, 'static-neighbors': neighbors };
  const instances = Object.entries(vlans ? VLANS : { public: 10 }).map(([instance, vlan]) => ({
    name: instance,
    interfaces: [vlans ? `to-${host}.${vlan}` : `to-${host}`],
    'source-address': `2001:db8:a:${vlan}::${id}`,
    'static-roots': [`2001:db8:a:${vlan}::${peer}/128`],
    'static-flows': name === 'a' ? [{ group: GROUP, 'bfr-ids': [peer] }] : [],
  }));
  const config = {
    bier: { prefix: `2001:db8::${id}`, interfaces: [core], 'sub-domains': [subDomain] },
    isis: isis
      ? { net: `49.0001.0000.0000.000${id}.00`, interfaces: [{ name: core, network: 'point-to-point' }] }
      : undefined,
    instances,
    dataplane: { mode },
  };
  writeFileSync(lab.paths(name).config, JSON.stringify(config));
}

async function reconfigure(options) {
  for (const router of ROUTERS) {
    writeConfig(router, options);
    await lab.reload(router.name);
  }
}

const routeOver = ({ id, peer }, core, table = '') => [
  `address add fe80::${id}/64 dev ${core} nodad`,
  `route replace 2001:db8:b::${peer} via fe80::${peer} dev ${core} ${table}`,
];

async function expectUntaggedFlow(size = 1400) {
  const sender = await lab.sender('source', GROUP);
  await expectDelivery(sender, [await lab.receiver('viewer', GROUP, { source: sender.source })], { size });
}

/** Each instance has the same group, joined by IGMP on its own VLAN. */
async function expectVpnsApart() {
  const senders = [];
  const receivers = [];
  for (const vlan of Object.values(VLANS)) {
    const sender = await lab.sender('source', GROUP, { interface: `to-a.${vlan}` });
    const options = { interface: `to-b.${vlan}`, source: sender.source };
    senders.push(sender);
    receivers.push(await lab.receiver('viewer', GROUP, options));
  }
  for (const [index, vlan] of Object.values(VLANS).entries()) {
    const other = await lab.packetSocket('viewer', { interface: `to-b.${30 - vlan}` });
    const own = await lab.packetSocket('viewer', { interface: `to-b.${vlan}` });
    const count = ({ frames }) => senders[index].countIn({ frames: frames.map((bytes) => ({ bytes })) });
    await expectDelivery(senders[index], [receivers[index]], { size: 1472 });
    await expect.poll(() => [own, other].map(count)).toEqual([20, 0]);
  }
}

/** Red's host sends to a UDP port of its router. Blue's port is outside the VRF, and has red's subnet. */
async function expectIsolationOutsideVrf() {
  const [port, gateway] = [`to-source.${VLANS.red}`, `10.${VLANS.red}.1.1`];
  const blocked = async () => (await lab.show('a', 'counters'))['access-unicast-blocked'];
  const open = async (node, device, address) => {
    const udp = await MulticastSocket.open({ lab: lab.name, node, interface: device }, address, 5002);
    onTestFinished(() => udp.close());
    return udp;
  };
  const host = await open('source', `to-a.${VLANS.red}`, `10.${VLANS.red}.1.2`);
  const got = [];
  (await open('a', port, '0.0.0.0')).socket.on('message', (data) => got.push(data));
  const sendAnd = (look) => () => host.send(Buffer.from('red'), gateway, 5002).then(look);
  lab.sysctl('a', 'net/ipv4/udp_l3mdev_accept', '1');
  lab.sysctl('a', 'net/ipv4/conf/all/forwarding', '0');

  const before = await blocked();
  await run('a', `link set ${port} nomaster`);
  await expect.poll(sendAnd(blocked)).toBeGreaterThan(before);

  await run(
    'a',
    `link set ${port} master red`,
    'link add link to-source name blue up type vlan id 30',
    `address add 10.${VLANS.red}.1.9/24 dev blue`,
  );
  await lab.reload('a', ({ instances }) => instances.push({ name: 'blue', interfaces: ['blue'] }));
  got.length = 0;
  await expect.poll(sendAnd(() => got.length)).toBeGreaterThan(0);
  await lab.reload('a', ({ instances }) => instances.pop());
  await run('a', 'link delete blue');
}

beforeAll(async () => {
  await onBoth(async (router) => {
    const { name, nic } = router;
    execFileSync('ip', ['link', 'set', nic, 'netns', namespaceName(lab.name, name), 'name', 'nic']);
    await run(name, 'link set nic mtu 1700 up', ...routeOver(router, 'nic'));
    writeConfig(router, { core: 'nic' });
    await startDaemon(lab.name, name);
  });
  const isForwarding = async (name) => (await status(name).catch(() => ({}))).forwarding;
  await onBoth(({ name }) => vi.waitUntil(() => isForwarding(name), { timeout: 600_000, interval: 1000 }));
});

afterAll(() =>
  onBoth(({ name, nic }) =>
    run(name, 'link set nic down nomaster', `link set nic netns 1 mtu 1500 name ${nic}`),
  ),
);

it('virtio NICs forward in native XDP', async () => {
  expect(await status('a')).toMatchObject({ mode: 'xdp' });
  await expectUntaggedFlow();
  const findings = await lab.show('a', 'doctor');
  expect(findings.filter(({ level }) => /warning|error/.test(level))).toEqual([]);
  expect(findings).toContainEqual(
    expect.objectContaining({ message: expect.stringContaining('virtio_net') }),
  );
});

it('VLANs are core and access ports in XDP, also in a VRF', async () => {
  await onBoth(async (router) => {
    const { name, id, host } = router;
    const vlanOn = (parent, vlan) => `link add link ${parent} name ${parent}.${vlan} up type vlan id ${vlan}`;
    await run(
      name,
      vlanOn('nic', 7),
      ...routeOver(router, 'nic.7'),
      'link add name red up type vrf table 20',
    );
    for (const vlan of Object.values(VLANS)) {
      const port = `to-${host}.${vlan}`;
      const enslave = vlan === VLANS.red ? [`link set ${port} master red`] : [];
      await run(
        name,
        vlanOn(`to-${host}`, vlan),
        ...enslave,
        `address add 10.${vlan}.${id}.1/24 dev ${port}`,
      );
      await run(host, vlanOn(`to-${name}`, vlan), `address add 10.${vlan}.${id}.2/24 dev to-${name}.${vlan}`);
    }
    lab.inside(host, () => setFeatures(`to-${name}`, ['tx-vlan-hw-insert'], false));
  });
  await reconfigure({ core: 'nic.7', vlans: true, mode: 'xdp' });
  await expectVpnsApart();
  expect((await lab.show('b', 'interfaces')).map(({ state }) => state)).toEqual(['up', 'up', 'up']);
});

it('a port in a VRF is not isolated, even in the subnet of one that is', expectIsolationOutsideVrf);

it('and in tc, which auto takes for the veth trunk alone', async () => {
  await reconfigure({ core: 'nic.7', vlans: true });
  lab.inside('source', () => setFeatures('to-a', ['tx-vlan-hw-insert'], true));
  await expectVpnsApart();
  await expectIsolationOutsideVrf();
  const hookReason = expect.stringContaining('VLANs');
  expect(await portOf('a', `to-source.${VLANS.public}`)).toMatchObject({ hook: 'tc', hookReason });
  expect(await portOf('a', 'nic.7')).toMatchObject({ hook: 'xdp' });
  expect(await status('a')).toMatchObject({ mode: 'xdp' });
});

it('a core port may be in a VRF', async () => {
  await run('a', 'link add name core up type vrf table 7', 'link set nic.7 master core');
  await expect.poll(() => lab.show('a', 'bift')).toMatchObject([{ state: 'no-route' }]);
  await run('a', 'address flush dev nic.7', ...routeOver(ROUTERS[0], 'nic.7', 'vrf core'));
  await expectVpnsApart();
  await run('a', 'link set nic.7 nomaster');
});

it('IS-IS runs on a VLAN of a trunk that has XDP', async () => {
  lab.inside('source', () => setFeatures('to-a', ['tx-vlan-hw-insert'], false));
  await run('b', 'route delete 2001:db8:b::1');
  await reconfigure({ core: 'nic.7', vlans: true, mode: 'xdp', isis: true });
  await expect
    .poll(() => lab.show('a', 'routes'))
    .toContainEqual(expect.objectContaining({ protocol: 'isis' }));
  await expectVpnsApart();
});

it('a bond carries jumbo frames, and has XDP if its members have frags', async () => {
  await reconfigure({ core: 'nic.7', mode: 'tc' });
  await onBoth(async (router) => {
    const { name, host } = router;
    await run(
      name,
      'link delete nic.7',
      'link set nic down',
      'link add name bond mtu 9200 type bond mode balance-xor',
    );
    await run(name, 'link set nic master bond', 'link set bond up', ...routeOver(router, 'bond'));
    await run(name, `link set to-${host} mtu 9000`);
    await run(host, `link set to-${name} mtu 9000`);
  });
  await reconfigure({ core: 'bond' });
  await expectUntaggedFlow();
  await expectUntaggedFlow(9000 - 28);
  expect(await portOf('b', 'bond')).toMatchObject({ hook: release().startsWith('6.1.') ? 'tc' : 'xdp' });
});
