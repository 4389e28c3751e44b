// Each fault is made for real. Where the remedy is a command, it is run, and must mend the fault.
import { writeFileSync } from 'node:fs';
import { expect, it, onTestFinished } from 'vitest';
import { examine } from '../../../src/daemon/doctor/doctor.js';
import { setFeatures, setOffload } from '../../../src/linux/ethtool.js';
import { parse } from '../../support/config.js';
import { ip, vethWithoutXdp } from '../../support/lab/daemon.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { sharedLab } from '../../support/lab/lab.js';

const GROUP = '232.1.1.1';
const lab = sharedLab(`
routers: { a: {}, b: {}, idle: { daemon: false } }
hosts: [source, viewer, h1, h2]
links:
  - [a, b]
  - [a, source]
  - [b, viewer]
  - { nodes: [idle, h1], name: core0, mtu: 1600 }
  - { nodes: [idle, h1], name: core1, mtu: 1600 }
  - { nodes: [idle, h2], name: lan0 }
  - { nodes: [idle, h2], name: lan1 }
flows:
  - { sender: source, group: ${GROUP}, receivers: [viewer] }
`);

const FILE = `
bier:
  prefix: 2001:db8::1
  interfaces: [core0, core1]
  sub-domains: [{ id: 1, bfr-id: 1, address: 2001:db8:b::1 }]
isis: { net: 49.0001.0000.0000.0001.00, interfaces: [{ name: core0 }, { name: core1 }] }
instances: [{ name: public, interfaces: [lan0, lan1], host-interface: bier0 }]
dataplane: { mode: auto }
`;

const problemsIn = (findings) => findings.filter(({ level }) => /warning|error/.test(level));
const lines = (findings) => findings.map(({ level, check, message }) => `${level} ${check}: ${message}`);
const beforeStart = (file = FILE) => problemsIn(lab.inside('idle', () => examine(parse(file))));
const running = async (router) => problemsIn(await lab.show(router, 'doctor'));
const sh = (node, script) => lab.run(node, 'sh', ['-ec', script]);
const inMode = (mode) => FILE.replace('auto', mode);

async function applyRemedy(node, { remedy }) {
  await sh(node, remedy.match(/\b(ip link set|sysctl -w|tc qdisc|ethtool -K) [^,;]+/g).join('\n'));
}

it('a sound machine has no problem, running or not', async () => {
  expect([...beforeStart(), ...(await running('a'))]).toEqual([]);
});

it.each([
  ['a core port', 'core0, core1]', 'core0, core1, x0]', 'interface x0 does not exist'],
  ["IS-IS's own interface", '{ name: core1 }', '{ name: x0 }', 'interface x0 does not exist'],
  ['an access port', 'lan1', 'lo', 'interface lo is not Ethernet'],
  ['the host interface', 'bier0', 'lo', 'interface lo exists already'],
])('a wrong name for %s', (_, from, to, message) => {
  expect(lines(beforeStart(FILE.replace(from, to)))).toEqual([`error ports: ${message}`]);
});

it.each([
  ['ip link set lan0 down', 'warning ports: lan0 is down'],
  ['sysctl -w net.ipv6.conf.core0.disable_ipv6=1', 'error sysctls: IPv6 is off on core0'],
  ['sysctl -w net.ipv6.conf.all.forwarding=0', 'warning sysctls: IPv6 forwarding is off'],
  ['ip link set core0 mtu 1200', 'error sysctls: core0 has no IPv6'],
  ['ip link set core0 mtu 1520', 'warning mtu: at the MTU of core0 (1520), other routers may misread'],
])('after %s', async (fault, expected) => {
  await sh('idle', fault);
  const found = beforeStart(inMode('tc'));
  expect(lines(found).join('\n')).toContain(expected);
  await applyRemedy('idle', found.at(-1));
  await expect.poll(() => beforeStart(inMode('tc'))).toEqual([]);
});

it.each([
  ['core1', 1700, 1600, 'the core ports differ (core0 1600, core1 1700)'],
  ['lan1', 1400, 1500, 'the ports of instance public differ (lan0 1500, lan1 1400)'],
  ['lan1', 1600, 1500, 'leaves 1512 bytes for instance public; packets of up to 1600 are fragmented'],
])('%s at MTU %i', async (port, mtu, usual, expected) => {
  onTestFinished(() => ip(lab, 'idle', `link set ${port} mtu ${usual}`));
  await ip(lab, 'idle', `link set ${port} mtu ${mtu}`);
  expect(lines(beforeStart(inMode('xdp'))).join('\n')).toContain(expected);
});

it('a veth whose far end has no GRO', async () => {
  lab.inside('h2', () => setOffload('lan0', 'gro', false));
  // Before Linux 6.3 it is a note.
  const all = lab.inside('idle', () => examine(parse(inMode('xdp'))));
  const found = all.find(({ remedy }) => remedy?.includes('gro on'));
  expect(found.message).toMatch(/far end of .*lan0/);
  await applyRemedy('h2', { remedy: found.remedy.replace('INTERFACE', 'lan0') });
  expect(beforeStart(inMode('xdp'))).toEqual([]);
});

it('the command exits with 1 without privileges, and says which', async () => {
  const file = `${lab.paths('idle').directory}/other.yaml`;
  writeFileSync(file, FILE);
  const command = [process.execPath, 'bin/bierctl.js', 'doctor', '--config', file];
  const { code, stdout } = await lab.exec('idle', 'setpriv', ['--bounding-set=-net_raw', ...command]);
  expect(stdout).toMatch(/^error +privileges +this process lacks CAP_NET_RAW\n +Remedy: run as root/m);
  expect(code).toBe(1);
});

it('a reload mends a closed multicast filter, and an offload that was turned on again', async () => {
  lab.inside('a', () => setFeatures('to-b', ['rx-vlan-hw-parse'], true));
  expect(lines(await running('a'))).toEqual(['error offloads: rx-vlan-hw-parse is on for to-b']);
  await ip(lab, 'a', 'link set to-source allmulticast off');
  await lab.reload('a');
  expect(await running('a')).toEqual([]);
  expect(await lab.run('a', 'ip', ['link', 'show', 'to-source'])).toContain('ALLMULTI');
});

it('copies that a narrow port loses, since they may not be fragmented', async () => {
  onTestFinished(() => ip(lab, 'b', 'link set to-viewer mtu 1500'));
  await lab.reload('b', (config) => (config.dataplane = { 'always-fragment': false }));
  await ip(lab, 'b', 'link set to-viewer mtu 1300');
  const sender = await lab.sender('source', GROUP);
  const losses = async () => {
    await sender.send(1, 1400);
    return lines(await lab.show('b', 'doctor')).join('\n');
  };
  await expect.poll(losses).toMatch(/note losses: port-mtu-exceeded has counted \d+/);
});

it('when a driver cannot do XDP, auto puts that port on tc and says why', async () => {
  await ip(lab, 'a', vethWithoutXdp('odd0', 'odd1'));
  onTestFinished(async () => {
    await lab.reload('a', ({ instances }) => instances[0].interfaces.pop());
    await ip(lab, 'a', 'link delete odd0');
  });
  const add = (config) => {
    config.instances[0].interfaces.push('odd0');
    config.dataplane = { mode: 'xdp' };
  };
  await expect(lab.reload('a', add)).rejects.toThrow(/odd0: .*rx queues/);
  await lab.reload('a', (config) => (config.dataplane.mode = 'auto'));
  expect(lines(await lab.show('a', 'doctor'))).toContain('ok mode: xdp, since only odd0 must use tc');
  expect((await lab.show('a', 'interfaces')).at(-1)).toMatchObject({
    hook: 'tc',
    hookReason: expect.stringContaining('rx queues'),
  });
  const [sender, receiver] = [await lab.sender('source', GROUP), await lab.receiver('viewer', GROUP)];
  await expectDelivery(sender, [receiver]);
});

it('a name in dataplane.tc-interfaces that is no port', () => {
  expect(lines(beforeStart(FILE.replace('mode: auto', 'tc-interfaces: [lan0, lan7]')))).toEqual([
    'warning ports: dataplane.tc-interfaces has lan7, which is no core or access port, nor under one',
  ]);
});

it("a neighbour's other MTU, which holds IS-IS down", async () => {
  await lab.link('a', 'b', 'down');
  await ip(lab, 'b', 'link set to-a mtu 1600');
  await lab.link('a', 'b', 'up');
  await expect
    .poll(async () => lines(await running('a')))
    .toEqual([
      "warning isis: on to-b: MTU mismatch: its hellos are padded to 1600, this interface's to 2000",
    ]);
});
