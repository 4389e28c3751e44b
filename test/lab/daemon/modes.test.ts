// The choice of the hook, and what the daemon does to a NIC for it.
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { request } from '../../../src/control/client.js';
import { featuresOf, setFeatures, setOffload } from '../../../src/linux/ethtool.js';
import { findInterface } from '../../../src/linux/interfaces.js';
import { withNetlink } from '../../../src/linux/netlink.js';
import { attachTc, detachTc, tcPrograms } from '../../../src/linux/tc.js';
import { isKernelBefore } from '../../../src/linux/version.js';
import { FIRST_CPU, LAST_CPU, stayOnCpu } from '../../support/cpus.js';
import { FOREIGN_OBJECT, foreignProgram } from '../../support/foreign-programs.js';
import { ip, kernelSnapshot } from '../../support/lab/daemon.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { sharedLab } from '../../support/lab/lab.js';

const GROUP = '232.1.1.1';
const lab = sharedLab(`
underlay: static
routers: [a, b]
hosts: [source, viewer]
links:
  - { nodes: [a, b], mtu: 9200 }
  - { nodes: [a, source], mtu: 9000 }
  - { nodes: [b, viewer], mtu: 9000 }
flows:
  - { sender: source, group: ${GROUP}, receivers: [viewer] }
`);

const status = (router) => request(lab.paths(router).stateDir, 'status');
const tc = (router, line) => lab.run(router, 'tc', line.split(' '));
const isOn = (feature) => lab.inside('a', () => featuresOf('to-source').get(feature).active);
const portOf = async (router, name) =>
  (await lab.show(router, 'interfaces')).find((port) => port.name === name);
const hooks = async (router) =>
  (await lab.show(router, 'interfaces')).map(({ hook, hookReason }) => `${hook}: ${hookReason}`);
const onDevice = (router, name, action) =>
  lab.inside(router, () => action(withNetlink((netlink) => findInterface(netlink, name).ifindex)));
const findings = async (router, check) =>
  (await lab.show(router, 'doctor')).filter((each) => each.check === check);
const setMode = (mode) => lab.reload('a', (config) => (config.dataplane = { mode }));

async function expectFlow(size = 64) {
  const [sender, receiver] = [await lab.sender('source', GROUP), await lab.receiver('viewer', GROUP)];
  await expectDelivery(sender, [receiver], { size, count: 5 });
}

async function doctor(router, ...args) {
  const { code, stdout } = await lab.bierctl(router, 'doctor', '--json', ...args);
  return { code, problems: JSON.parse(stdout).filter(({ level }) => /warning|error/.test(level)) };
}

describe('with jumbo frames', () => {
  it('auto takes XDP, and only long frames take tc', async () => {
    expect(await status('a')).toMatchObject({ mode: 'xdp', modeReason: 'every port can use native XDP' });
    expect((await lab.bierctl('a', 'show', 'interfaces')).stdout).toMatch(
      /^to-b .* xdp +it can use native XDP/m,
    );
    await expectFlow(1316);
    expect(await portOf('a', 'to-b')).toMatchObject({ sentOnTc: { packets: 0 } });
    const wire = await lab.packetSocket('viewer');
    await expectFlow(9000 - 28);
    expect(Math.max(...wire.frames.map(({ length }) => length))).toBe(9014);
    expect(await portOf('a', 'to-b')).toMatchObject({ sentOnTc: { packets: 5 } });
    for (const args of [[], ['--config', lab.paths('a').config]])
      expect(await doctor('a', ...args)).toEqual({ code: 0, problems: [] });
  });

  it.each(['xdp', 'tc'])('so does mode %s carry them', async (mode) => {
    onTestFinished(() => setMode('auto'));
    await setMode(mode);
    expect(await hooks('a')).toEqual(Array(2).fill(`${mode}: dataplane.mode says so`));
    await expectFlow(9000 - 28);
  });

  it("neither a restart nor a kill replaces a port's XDP program", async () => {
    const program = async () => (await kernelSnapshot(lab, 'a')).links['to-b'].program;
    const first = await program();
    expect(await lab.bierctl('a', 'restart')).toMatchObject({ code: 0 });
    await lab.kill('a');
    await expectFlow(9000 - 28);
    await lab.start('a');
    expect([first, await program()]).toEqual([expect.any(Number), first]);
    await expectFlow();
  });

  it.skipIf(isKernelBefore('6.6'))(
    "a tc program that is taken off comes back, and one that another's has got ahead of is first again",
    async () => {
      const agent = foreignProgram('accept_all');
      const programs = (hook) => onDevice('a', 'to-source', (ifindex) => tcPrograms(ifindex, hook));
      const detach = (name, hook, ids) =>
        onDevice('a', name, (ifindex) => detachTc(ifindex, hook, new Set(ids)));
      detach('to-source', 'ingress', programs('ingress'));
      await expect.poll(() => programs('ingress')).toHaveLength(1);
      await expectFlow(9000 - 28);

      onDevice('a', 'to-b', (ifindex) => attachTc(ifindex, 'egress', agent, new Set()));
      onDevice('a', 'to-source', (ifindex) => attachTc(ifindex, 'ingress', agent, new Set()));
      await expect.poll(() => programs('ingress')).toEqual([expect.any(Number), agent.id]);
      await expectFlow(9000 - 28);

      await lab.kill('a');
      await lab.run('a', 'bierd', ['--cleanup']);
      expect(programs('ingress')).toEqual([agent.id]);
      detach('to-source', 'ingress', [agent.id]);
      detach('to-b', 'egress', [agent.id]);
      await lab.start('a');
    },
  );

  it("a port with another's XDP program, and an ingress qdisc, is on tc until the program goes", async () => {
    await lab.stop('a');
    await ip(lab, 'a', 'link set to-source mtu 1500');
    await ip(lab, 'source', 'link set to-a mtu 1500');
    await ip(lab, 'a', `link set to-source xdpdrv object ${FOREIGN_OBJECT} program pass_all`);
    await tc('a', 'qdisc add dev to-source ingress');
    await lab.start('a');
    expect(await hooks('a')).toEqual([
      'xdp: it can use native XDP',
      'tc: to-source already has another XDP program',
    ]);
    await expectFlow();
    await ip(lab, 'a', 'link set to-source xdpdrv off');
    await expect.poll(() => hooks('a')).toEqual(Array(2).fill('xdp: it can use native XDP'));
    await expectFlow();
  });
});

describe('with ordinary frames', () => {
  beforeAll(async () => {
    await ip(lab, 'a', 'link set to-b mtu 1600');
    await ip(lab, 'b', 'link set to-a mtu 1600', 'link set to-viewer mtu 1500');
    await Promise.all(['a', 'b'].map((router) => lab.reload(router)));
  });

  it('a shaper takes a port in dataplane.tc-interfaces, and what it drops is counted for that port', async () => {
    await tc('b', 'qdisc add dev to-viewer root tbf rate 1mbit burst 20kb limit 20kb');
    onTestFinished(async () => {
      await tc('b', 'qdisc del dev to-viewer root');
      await lab.reload('b', (config) => delete config.dataplane);
    });
    expect(await findings('b', 'driver')).toMatchObject([
      { message: 'XDP bypasses the tbf qdisc of to-viewer' },
    ]);
    const list = (name) => lab.reload('b', (config) => (config.dataplane = { 'tc-interfaces': [name] }));
    await expect(list('to-veiwer')).rejects.toThrow('interface to-veiwer does not exist');
    await list('to-viewer');
    expect(await hooks('b')).toEqual([
      'xdp: it can use native XDP',
      'tc: dataplane.tc-interfaces has to-viewer',
    ]);

    const [sender, receiver] = [await lab.sender('source', GROUP), await lab.receiver('viewer', GROUP)];
    // The kernel's own packets share the shaper, and are not counted.
    const flood = `for i in $(seq 100); do printf %1000s x > /dev/udp/${lab.address('viewer')}/9; done`;
    await Promise.all([sender.send(200, 1316), lab.run('b', 'bash', ['-c', flood])]);
    const fates = async () => receiver.numbers().length + (await portOf('b', 'to-viewer')).dropped;
    await expect.poll(fates).toBe(200);
    const { dropped } = await portOf('b', 'to-viewer');
    expect(dropped).toBeGreaterThan(0);
    expect(await portOf('b', 'to-a')).toMatchObject({ dropped: 0 });
    // The count outlasts the qdisc.
    await tc('b', 'qdisc replace dev to-viewer root handle 7: tbf rate 1mbit burst 20kb limit 20kb');
    expect(await lab.show('b', 'counters')).toMatchObject({ 'transmit-dropped': dropped, 'copy-lost': 0 });
    expect(await findings('b', 'losses')).toMatchObject([
      { level: 'note', message: expect.stringContaining(`to-viewer has dropped ${dropped} of`) },
    ]);
  });

  it.skipIf(isKernelBefore('6.17'))(
    'doctor suggests dataplane.cpus once one CPU does all the work, and it outlasts a kill',
    async () => {
      stayOnCpu(FIRST_CPU);
      expect(await findings('b', 'cpus')).toMatchObject([{ level: 'ok' }]);
      const sender = await lab.sender('source', GROUP);
      await expect
        .poll(() => sender.send(2000).then(() => findings('b', 'cpus')))
        .toMatchObject([{ level: 'note', remedy: expect.stringContaining('set dataplane.cpus') }]);

      await lab.reload('b', (config) => (config.dataplane = { cpus: [LAST_CPU] }));
      await expectFlow();
      const spread = async () => (await lab.show('b', 'counters'))['cpu-spread'];
      expect(await spread()).toBeGreaterThanOrEqual(5);
      await lab.kill('b');
      await expectFlow();
      await lab.start('b');
      await expectFlow();
      await lab.reload('b', (config) => delete config.dataplane);
      const before = await spread();
      await expectFlow();
      expect([before >= 5, await spread()]).toEqual([true, before]);
    },
  );

  it('offloads follow the mode, and are restored at exit', async () => {
    const offloads = () => ['rx-vlan-hw-parse', 'rx-gro-list'].map(isOn);
    lab.inside('a', () => setFeatures('to-source', ['rx-gro-list'], true));
    await setMode('tc');
    expect(offloads()).toEqual([true, false]);
    await setMode('auto');
    expect(offloads()).toEqual([false, true]);
    await lab.stop('a');
    expect(offloads()).toEqual([true, true]);
    await lab.start('a');
  });

  it('doctor names what is wrong, and its remedies mend it', async () => {
    await ip(lab, 'a', 'link set to-b mtu 1300');
    lab.sysctl('a', 'net/ipv6/conf/all/forwarding', 0);
    const { problems } = await doctor('a');
    expect(problems).toMatchObject([
      { check: 'mtu', message: expect.stringMatching(/leaves 1212 bytes .* are fragmented/) },
    ]);
    await ip(lab, 'a', /ip (link set .*)/.exec(problems[0].remedy)[1]);
    expect(await doctor('a')).toEqual({ code: 0, problems: [] });
    lab.sysctl('a', 'net/ipv6/conf/all/forwarding', 1);
  });

  it('a far end without GRO puts its port on tc', async () => {
    lab.inside('source', () => setOffload('to-a', 'gro', false));
    lab.inside('source', () => setOffload('to-a', 'tx-checksum', true));
    await expect
      .poll(() => hooks('a'))
      .toEqual(['xdp: it can use native XDP', 'tc: the far end of to-source has no GRO']);
    expect((await lab.bierctl('a', 'status')).stdout).toContain('xdp, since only to-source must use tc');
    expect(lab.log('a')).toContain('the far end of to-source has no GRO');
    await expectFlow();
  });

  it('a bridge is a port, and its member is not', async () => {
    const address = `${lab.address('b', 4, 'viewer')}/24`;
    await ip(lab, 'b', 'link add name br0 up type bridge', 'link set to-viewer master br0');
    await ip(lab, 'b', 'address flush dev to-viewer', `address add ${address} dev br0`);
    expect(await doctor('b')).toMatchObject({
      code: 1,
      problems: [{ remedy: 'name br0 in the configuration instead' }],
    });
    await lab.reload('b', ({ instances: [instance] }) => {
      instance.interfaces = ['br0'];
      instance['static-joins'][0].interface = 'br0';
    });
    expect(await hooks('b')).toEqual(['xdp: it can use native XDP', 'tc: br0 is a bridge device']);
    await expectFlow();

    const before = (await portOf('b', 'br0')).dropped;
    await tc('b', 'qdisc add dev to-viewer root tbf rate 1mbit burst 20kb limit 20kb');
    await (await lab.sender('source', GROUP)).send(200, 1316);
    await expect.poll(async () => (await portOf('b', 'br0')).dropped).toBeGreaterThan(before);
  });
});
