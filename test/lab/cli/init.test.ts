// `bierctl init` on several kinds of machine, each a namespace. `cloud` is the network between vm1 and vm2.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { load } from 'js-yaml';
import { expect, test } from 'vitest';
import { namespaceName } from '../../../src/lab/places.js';
import { ip } from '../../support/lab/daemon.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const lab = sharedLab(`
underlay: none
routers: { vm1: { daemon: false }, vm2: { daemon: false } }
hosts: { cloud: { forwarding: true }, far: , router: , gateway: , node: }
`);
let ifindex = 200;

/** Gives a node interfaces, each as `[name, ...addresses]`, whose other ends are in `to` as `endN`. */
async function plug(node, interfaces, { to = 'far', mtu = 1500 } = {}) {
  const ends = interfaces.map(() => `end${(ifindex += 2)}`);
  const lines = interfaces.flatMap(([name, ...addresses], at) => {
    const index = Number(ends[at].slice(3));
    const far = `name ${ends[at]} index ${index + 1} mtu ${mtu} netns ${namespaceName(lab.name, to)}`;
    const added = addresses.map((address) => `address add ${address} dev ${name}`);
    return [`link add name ${name} index ${index} mtu ${mtu} up type veth peer ${far}`, ...added];
  });
  await ip(lab, node, ...lines);
  await ip(lab, to, ...ends.map((end) => `link set ${end} up`));
  return ends;
}

/** Writes the node's configuration, which must pass the check and the doctor. */
async function init(node, ...args) {
  const file = lab.paths(node).config;
  await lab.run(node, 'bierctl', ['init', '--output', file, '--force', ...args]);
  const [, found] = await Promise.all([
    lab.run(node, 'bierd', ['--config', file, '--check']),
    lab.run(node, 'bierctl', ['doctor', '--json', '--config', file]),
  ]);
  const text = readFileSync(file, 'utf8');
  const { bier, instances, dataplane } = load(text);
  return {
    text,
    dataplane,
    prefix: bier.prefix,
    core: bier.interfaces,
    access: instances[0].interfaces,
    routers: bier['sub-domains'][0].routers,
    warnings: JSON.parse(found).flatMap(({ level, check }) => (level === 'warning' ? check : [])),
  };
}

test('cloud machines with one interface get the same list, and their programs exchange multicast', async () => {
  for (const [number, mtu] of [
    [1, 1500],
    [2, 1460],
  ]) {
    const vm = `vm${number}`;
    const [end] = await plug(vm, [['ens4', `10.0.${number}.2/32`]], { to: 'cloud', mtu });
    await ip(lab, 'cloud', `address add 10.0.${number}.1/24 dev ${end}`);
    await ip(
      lab,
      vm,
      'address flush dev lo scope global',
      `route add 10.0.${number}.1 dev ens4`,
      `route add default via 10.0.${number}.1 proto dhcp`,
    );
  }
  const [first, second] = await Promise.all([
    init('vm1', '10.0.10.2', '10.0.2.2'),
    init('vm2', '10.0.2.2,10.0.1.2', '10.0.10.2'),
  ]);
  const routers = ['10.0.1.2', '10.0.2.2', '10.0.10.2'].map((prefix, at) => ({ prefix, 'bfr-id': at + 1 }));
  expect(first).toMatchObject({ prefix: '10.0.1.2', core: ['ens4'], access: [], routers });
  expect(second).toMatchObject({ prefix: '10.0.2.2', core: ['ens4'], access: [], routers });
  expect(second.warnings).not.toContain('mtu');

  await Promise.all([lab.start('vm1'), lab.start('vm2')]);
  const receiver = await lab.receiver('vm2', '239.1.1.1', { interface: 'bier0' });
  await expectDelivery(await lab.sender('vm1', '239.1.1.1', { interface: 'bier0' }), [receiver]);
  // The running daemon's own interfaces change nothing.
  expect(await lab.run('vm1', 'bierctl', ['init', '10.0.2.2', '10.0.10.2'])).toBe(first.text);
});

test('a dual-stack router has its loopback address, its uplinks and its LANs', async () => {
  await plug('router', [
    ['mgmt', '192.168.0.5/24'],
    ['swp1'],
    ['swp2', '10.1.0.0/31', '2001:db8:f::/127'],
    ['on', '10.2.0.1/24'],
    ['0x10', '2001:db8:2::1/64'],
    ['a#b,"c"}', '10.3.0.1/24'],
    ['member'],
    ['spare', '10.5.0.1/24'],
  ]);
  await ip(
    lab,
    'router',
    ...['address add 192.0.2.1 dev lo', 'address add 2001:db8:1:: dev lo', 'link set spare down'],
    ...['link add name br0 up type bridge', 'link set member master br0', 'address add 10.4.0.1/24 dev br0'],
    ...['link add name docker0 type bridge', 'address add 172.17.0.1/16 dev docker0'],
    'route add default via 192.168.0.1',
    'route add 192.0.2.2 via inet6 fe80::1 dev swp1 proto bgp',
    'route add 2001:db8:9::2 via fe80::1 dev swp1 proto bgp',
    'route add 10.99.0.0/16 via 10.2.0.9',
  );
  const ports = { core: ['swp1', 'swp2'], access: ['on', '0x10', 'a#b,"c"}', 'br0'].sort() };
  for (const [peer, prefix] of [
    ['192.0.2.2', '192.0.2.1'],
    ['2001:db8:9::2', '2001:db8:1::'],
  ]) {
    const found = await init('router', peer);
    expect({ ...found, access: found.access.sort() }).toMatchObject({ prefix, ...ports });
    expect(found.warnings).not.toContain('ports');
    expect(found.text).toMatch(/mgmt: has a default route[^]*member: belongs to the bridge br0/);
  }
});

test("a site's gateway has its tunnel as the core port, and leaves the internet out", async () => {
  await plug('gateway', [
    ['wan', '198.51.100.2/24'],
    ['lan', '192.168.1.1/24'],
  ]);
  const tunnel = `wg${lab.name.slice(5)}`;
  lab.spawn('gateway', 'wireguard-go', ['--foreground', tunnel]);
  await expect.poll(() => existsSync(`/var/run/wireguard/${tunnel}.sock`)).toBe(true);
  await ip(
    lab,
    'gateway',
    `link set ${tunnel} up`,
    `address add 10.9.0.2/24 dev ${tunnel}`,
    'route add default via 198.51.100.1',
  );
  const file = join(lab.paths('gateway').directory, 'peers');
  writeFileSync(file, '# sites\r\nno=10.9.0.3=7\r\n\r\ntokyo=10.9.0.2 # here\r\n10.9.0.1=1');
  expect(await init('gateway', '--peers-file', file)).toMatchObject({
    prefix: '10.9.0.2',
    core: [tunnel],
    access: ['lan'],
    dataplane: { 'missing-interfaces': 'wait' },
    routers: [
      { prefix: '10.9.0.1', 'bfr-id': 1 },
      { prefix: '10.9.0.2', 'bfr-id': 2, name: 'tokyo' },
      { prefix: '10.9.0.3', 'bfr-id': 7, name: 'no' },
    ],
  });
});

test('a Kubernetes node has a pattern for its pods, also without peers', async () => {
  await plug('node', [['eth0', '10.0.0.5/24'], ['cali12ab34cd56e'], ['calif0e1d2c3b4a']]);
  await ip(
    lab,
    'node',
    'route add default via 10.0.0.1',
    'route add 10.244.1.2 dev cali12ab34cd56e',
    'link add name vxlan.calico up type vxlan id 4096 dstport 4789 dev eth0',
    'address add 10.244.1.0/32 dev vxlan.calico',
    'route add 10.244.2.0/26 via 10.244.2.0 dev vxlan.calico onlink proto 80',
  );
  expect(await init('node')).toMatchObject({
    core: ['eth0'],
    access: ['cali*'],
    routers: [{ prefix: '10.0.0.5', 'bfr-id': 1 }],
  });
});

test('it prints without privileges, and replaces no file unasked', async () => {
  const file = join(lab.paths('node').directory, 'precious.yaml');
  writeFileSync(file, 'mine');
  const [printed, refused] = await Promise.all([
    lab.run('node', 'setpriv', [
      '--reuid=65534',
      '--regid=65534',
      '--clear-groups',
      'bierctl',
      'init',
      '10.0.0.6',
    ]),
    lab.bierctl('node', 'init', '-o', file),
  ]);
  expect(load(printed).bier).toMatchObject({ prefix: '10.0.0.5', interfaces: ['eth0'] });
  expect(refused).toMatchObject({ code: 1, stderr: `${file} exists already; give --force to replace it\n` });
  expect(readFileSync(file, 'utf8')).toBe('mine');
});
