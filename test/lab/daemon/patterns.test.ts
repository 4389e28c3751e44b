import { setTimeout as pause } from 'node:timers/promises';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { findInterface } from '../../../src/linux/interfaces.js';
import { withNetlink } from '../../../src/linux/netlink.js';
import { SHARED_FRAMES_PER_SECOND } from '../../../src/linux/shared-packet-socket.js';
import { setOption } from '../../../src/linux/socket.js';
import { tcPrograms } from '../../../src/linux/tc.js';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { kernelSnapshot } from '../../support/lab/daemon.js';
import { sharedLab } from '../../support/lab/lab.js';
import { Pods } from '../../support/lab/pods.js';
import { expectNoLoss, killAndStart } from '../../support/lab/restart.js';
import { whileFrozen } from '../../support/lab/streams.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const lab = sharedLab(`
underlay: static
config:
  instances: [{ name: public, bmld: {} }]
routers:
  a: {}
  node:
    routes: { to: 0.0.0.0/0, via: 10.0.3.2 }
    config:
      instances:
        - name: public
          interfaces: [to-viewer, 'cali*', 'veth*']
          static-joins: [{ group: 239.9.9.9, interface: 'cali-s?' }]
        - { name: red, interfaces: ['red*', '*-red'], source-address: '2001:db8:a::2', bmld: {} }
hosts: [source, viewer]
links: [[a, node], [a, source], [node, viewer]]
`);
const pods = new Pods(lab, 'node');
const [SOL_UDP, UDP_SEGMENT] = [17, 103];
let resident;

const portOf = async (name) => (await lab.show('node', 'interfaces')).find((port) => port.name === name);
const untilPort = (name, fields = {}) =>
  expect.poll(() => portOf(name)).toMatchObject({ state: 'up', ...fields });
const programsOn = (name, node = 'node') =>
  lab.inside(node, () =>
    tcPrograms(withNetlink((netlink) => findInterface(netlink, name)).ifindex, 'ingress'),
  );
const findings = async () => (await lab.show('node', 'doctor')).filter(({ check }) => check === 'patterns');

/** Runs an action under a stream, which each receiver must get whole and in order. */
async function expectUndisturbed(sender, receivers, action) {
  await sender.reach(...receivers);
  for (const receiver of receivers) receiver.datagrams.length = 0;
  const sent = [];
  let isRunning = true;
  const sending = async () => {
    for (; isRunning; await pause(1)) sent.push(...(await sender.send(4)));
  };
  await Promise.all([sending(), action().finally(() => (isRunning = false))]);
  await sender.reach(...receivers);
  for (const { datagrams } of receivers)
    expect(datagrams.map(({ payload }) => payload.readUInt32BE(5))).toEqual(sent);
}

beforeAll(() => {
  resident = pods.addCalico('cali0');
});

test.each([
  ['239.1.1.1', false],
  ['232.1.1.1', true],
  ['ff15::1', false],
  ['ff3e::8000:1', true],
])("a pod's join of %s brings the stream, and its leave ends it", async (group, namesSource) => {
  const sender = await lab.sender('source', group);
  const source = namesSource ? sender.source : undefined;
  const receiver = await pods.receiver(resident, group, { source });
  // The second is too long for the pod's MTU.
  for (const size of [64, 1452]) await expectDelivery(sender, [receiver], { size });
  receiver.leave(source);
  await expect
    .poll(async () => (await lab.show('node', 'groups')).filter((row) => row.group === group))
    .toEqual([]);
});

test('pods come, change and go under the same programs, and the other ports miss nothing', async () => {
  const group = '239.1.1.2';
  const [sender, prober] = [await lab.sender('source', group), await lab.sender('source', '239.1.1.3')];
  const stayers = [await pods.receiver(resident, group), await lab.receiver('viewer', group)];
  const programs = programsOn('to-a');
  await expectUndisturbed(sender, stayers, async () => {
    for (let round = 0; round < 3; round++) {
      const pod = pods.addCalico('cali1');
      const receivers = [await pods.receiver(pod, group), await pods.receiver(pod, prober.group)];
      await sender.reach(receivers[0]);
      await expectDelivery(prober, [receivers[1]]);
      pods.ip(['link set cali1 mtu 1300']);
      await untilPort('cali1', { mtu: 1300, hook: 'tc', instance: 'public' });
      await expectDelivery(prober, [receivers[1]], { size: 1400 });
      expect((await portOf('cali1')).sent.packets).toBeGreaterThanOrEqual(60);
      pods.remove(pod);
      await expect.poll(() => portOf('cali1')).toBeUndefined();
    }
  });
  expect(programsOn('to-a')).toEqual(programs);
  const flow = (await lab.show('node', 'flows')).find((each) => each.group === group);
  expect(flow.ports.toSorted()).toEqual(['cali0', 'to-viewer']);
  expect(await lab.show('node', 'counters')).toMatchObject({ 'copy-lost': 0, 'map-update-failed': 0 });
});

test("a pod's datagrams arrive one by one, with its offloads as they were", async () => {
  const offloads = () => lab.run(resident.name, 'ethtool', ['-k', 'eth0']);
  expect(await offloads()).toMatch(/tx-udp-segmentation: on[^]*tx-vlan-stag-hw-insert: on/);
  const neighbor = pods.addCalico('cali2');
  onTestFinished(() => pods.remove(neighbor));
  for (const group of ['239.1.1.4', 'ff15::4']) {
    const sender = await pods.sender(resident, group);
    const receivers = [await pods.receiver(neighbor, group), await lab.receiver('source', group)];
    await sender.reach(...receivers);
    const batch = Array.from({ length: 8 }, (_, index) => Buffer.alloc(1316, 10 + index));
    setOption(sender.udp.socket._handle.fd, SOL_UDP, UDP_SEGMENT, 1316);
    await sender.sendRaw(Buffer.concat(batch));
    for (const { datagrams } of receivers)
      await expect.poll(() => datagrams.map(({ payload }) => payload)).toEqual(batch);
  }
  await lab.run(resident.name, 'ping', ['-c1', '-w5', neighbor.ipv4]);
});

test('ports share one socket, but a pod that floods it gets its own', async () => {
  const sockets = async () => (await lab.run('node', 'cat', ['/proc/net/packet'])).split('\n').length;
  const before = await sockets();
  const pod = pods.addCalico('cali9');
  await untilPort(pod.port);
  expect(await sockets()).toBe(before);

  const wire = await lab.packetSocket(pod.name, { interface: 'eth0' });
  const header = { source: pod.ipv4, destination: '224.0.0.22', ttl: 1, routerAlert: true };
  const report = encodeIpFrame(
    encodeMessage({ kind: 'report', records: [], extensions: [] }, header),
    '02:00:00:00:00:01',
  );
  const flood = () => {
    for (let count = 0; count < SHARED_FRAMES_PER_SECOND; count++) wire.send(report);
    return sockets();
  };
  await expect.poll(flood).toBe(before + 1);
  const sender = await lab.sender('source', '239.1.1.9');
  const receiver = await pods.receiver(pod, sender.group);
  await expectDelivery(sender, [receiver]);

  // Its flood would now fill the shared socket many times over.
  const other = await pods.receiver(resident, sender.group, { join: false });
  const drops = async () =>
    (await lab.run('node', 'ss', ['-0', '-a', '-m', '-O'])).match(/\*:\* .*,d(\d+)\)/)[1];
  const dropped = await drops();
  await whileFrozen(lab, ['node'], () => {
    for (let count = 0; count < 20_000; count++) wire.send(report);
    other.join();
  });
  await sender.reach(other);
  expect(await drops()).toBe(dropped);
  pods.remove(pod);
  await expect.poll(sockets).toBe(before);
});

test('a static join follows its pattern', async () => {
  const [pod, other] = ['cali-s1', 'cali-s22'].map((port) => pods.addCalico(port));
  const ports = async () =>
    (await lab.show('node', 'flows')).find(({ group }) => group === '239.9.9.9')?.ports;
  await untilPort(other.port);
  await expect.poll(ports).toEqual([pod.port]);
  for (const each of [pod, other]) pods.remove(each);
  await expect.poll(ports).toBeUndefined();
});

test('a renamed port changes its instance, is left out between two, and is let go without a match', async () => {
  const group = '239.1.1.5';
  const pod = pods.addCalico('cali3');
  const sender = await lab.sender('source', group);
  const [receiver, stayer] = [await pods.receiver(pod, group), await pods.receiver(resident, group)];
  await expectDelivery(sender, [receiver, stayer]);
  const rename = (from, to) => pods.ip([`link set ${from} down`, `link set ${from} name ${to} up`]);

  rename('cali3', 'red3');
  await expect
    .poll(() => lab.show('node', 'groups'))
    .toContainEqual(expect.objectContaining({ instance: 'red', group }));
  await expectDelivery(sender, [stayer], { others: [receiver] });

  rename('red3', 'cali3-red');
  const problem = 'patterns of the instances public and red match it';
  await untilPort('cali3-red', { state: 'detached', problem });
  expect(await findings()).toContainEqual(
    expect.objectContaining({ message: `left out cali3-red: ${problem}` }),
  );
  await expectDelivery(sender, [stayer], { others: [receiver] });

  rename('cali3-red', 'other3');
  await expect.poll(() => portOf('cali3-red')).toBeUndefined();
  await expect.poll(() => programsOn('other3')).toEqual([]);

  rename('other3', 'cali3');
  await expectDelivery(sender, [receiver, stayer]);
  pods.remove(pod);
});

test("a VPN's pod reaches its own pods by unicast, and no others", async () => {
  const [one, two] = ['red1', 'red2'].map((port) => pods.addCalico(port));
  onTestFinished(() => [one, two].forEach((pod) => pods.remove(pod)));
  for (const { port } of [one, two]) await untilPort(port, { instance: 'red' });
  await lab.run(one.name, 'ping', ['-c1', '-w5', two.ipv4]);
  const blocked = async () => (await lab.show('node', 'counters'))['access-unicast-blocked'];
  for (const [from, to] of [
    [one.name, resident.ipv4],
    [resident.name, one.ipv4],
    ['viewer', one.ipv4],
  ]) {
    const before = await blocked();
    expect((await lab.exec(from, 'ping', ['-c1', '-W0.1', to])).code).toBe(1);
    await expect.poll(blocked).toBeGreaterThan(before);
  }
});

test('a port that is moved to another namespace works there, under the ifindex of an isolated port', async () => {
  const [isolated, moved] = ['red4', 'cali4'].map((port) => pods.addCalico(port));
  onTestFinished(() => pods.remove(isolated));
  for (const { port } of [isolated, moved]) await untilPort(port);
  const [wanted, own] = lab.inside('node', () =>
    withNetlink((netlink) => ['red4', 'cali4'].map((name) => findInterface(netlink, name).ifindex)),
  );
  const elsewhere = pods.addNamespace();
  // The kernel gives it the lowest free ifindex if its own is taken.
  const taken = Array.from({ length: own - 1 }, (_, index) => index + 2).filter((each) => each !== wanted);
  pods.ip(
    taken.map((index) => `link add br${index} index ${index} type bridge`),
    elsewhere.name,
  );
  pods.ip([`link set cali4 netns ${pods.namespace(elsewhere.name)}`]);
  pods.ip(['link set cali4 up', `address add 169.254.1.1 peer ${moved.ipv4} dev cali4`], elsewhere.name);
  expect(await lab.run(elsewhere.name, 'ip', ['link', 'show', 'cali4'])).toMatch(new RegExp(`^${wanted}:`));
  await expect.poll(() => portOf('cali4')).toBeUndefined();
  await lab.run(moved.name, 'ping', ['-c1', '-w5', '169.254.1.1']);
});

test("Docker's bridge stands for its veths, and each container gets a datagram once", async () => {
  pods.ip(['link add docker0 up type bridge', 'address add 172.17.0.1/16 dev docker0']);
  const one = await pods.addDocker('veth1', 'docker0', '172.17.0.2/16', () =>
    untilPort('docker0', { state: 'down' }),
  );
  const two = await pods.addDocker('veth2', 'docker0', '172.17.0.3/16');
  const group = '239.1.1.6';
  const [first, second] = [await pods.receiver(one, group), await pods.receiver(two, group)];
  await expectDelivery(await lab.sender('source', group), [first, second]);
  const others = [await lab.receiver('source', group), await pods.receiver(resident, group)];
  await expectDelivery(await pods.sender(one, group), [second, ...others]);
  expect([await portOf('veth1'), programsOn('veth1'), programsOn('eth0', one.name)]).toEqual([
    undefined,
    [],
    [],
  ]);

  for (const pod of [one, two]) pods.remove(pod);
  await expect
    .poll(async () => (await kernelSnapshot(lab, 'node')).links.docker0)
    .toMatchObject({ allMulticast: false, onTc: [] });
});

test('matched ports lose nothing in a reload or a kill -9, and what came meanwhile is taken', async () => {
  const sender = await lab.sender('source', '239.1.1.7');
  const leaver = pods.addCalico('cali5');
  await untilPort('cali5');
  let newcomer;
  await expectNoLoss([[sender, await pods.receiver(resident, sender.group)]], {
    'new programs': () => lab.reload('node', ({ bier }) => (bier.ttl = 100)),
    'a name in place of the pattern': () =>
      lab.reload('node', ({ instances }) => instances[0].interfaces.push('cali0')),
    'the pattern again': () => lab.reload('node', ({ instances }) => instances[0].interfaces.pop()),
    'kill -9': () =>
      killAndStart(lab, 'node', () => {
        pods.remove(leaver);
        newcomer = pods.addCalico('cali6');
      }),
  });
  await expectDelivery(sender, [await pods.receiver(newcomer, sender.group)]);
  expect((await findings()).map(({ message }) => message)).toEqual([
    'instance public has 2 ports by cali*, veth*',
    'instance red has 0 ports by red*, *-red',
  ]);
});

test('PIM runs on the ports as they come', async () => {
  await lab.reload('node', ({ instances }) => (instances[0].pim = {}));
  const withPim = async () => [
    ...new Set((await lab.show('node', 'pim interfaces')).map((row) => row.interface)),
  ];
  const pod = pods.addCalico('cali7');
  const sender = await lab.sender('source', '232.1.1.8');
  await expectDelivery(sender, [await pods.receiver(pod, sender.group, { source: sender.source })]);
  expect(await withPim()).toEqual(expect.arrayContaining(['to-viewer', 'cali0', 'cali7']));
  pods.remove(pod);
  await expect.poll(withPim).not.toContain('cali7');
});

test('a reload without the pattern lets its ports go, and an exit lets all go', async () => {
  const pod = pods.addCalico('red8');
  await untilPort(pod.port);
  await lab.reload('node', ({ instances }) =>
    Object.assign(instances[0], { interfaces: [], 'static-joins': [], pim: undefined }),
  );
  expect([programsOn('cali0'), programsOn('red8')]).toEqual([[], [expect.any(Number)]]);
  await lab.stop('node');
  expect(programsOn('red8')).toEqual([]);
});
