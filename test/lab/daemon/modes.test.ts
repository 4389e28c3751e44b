// The choice of the hook, and what the daemon does to a NIC for it.
import { describe, expect, it, onTestFinished } from 'vitest';
import { request } from '../../../src/control/client.js';
import { featuresOf, setFeatures, setOffload } from '../../../src/linux/ethtool.js';
import { tcRemoval } from '../../../src/linux/tc.js';
import { ip } from '../../support/lab/daemon.js';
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
const withClsact = async (router) =>
  JSON.parse(await tc(router, '-j qdisc show'))
    .filter(({ kind, dev }) => kind === 'clsact' && !dev.startsWith('bierd-'))
    .map(({ dev }) => dev)
    .sort();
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
  it('auto takes tc, says why, and carries 9000 bytes whole', async () => {
    const reason = 'the MTU of to-b (9200) is too large for native XDP';
    expect(await status('a')).toMatchObject({ mode: 'tc', modeReason: reason });
    expect((await lab.bierctl('a', 'status')).stdout).toContain(`tc, since ${reason}`);
    expect(lab.log('a')).toContain(reason);
    const wire = await lab.packetSocket('viewer');
    await expectFlow(9000 - 28);
    expect(Math.max(...wire.frames.map(({ length }) => length))).toBe(9014);
    expect(await doctor('a')).toEqual({ code: 0, problems: [] });
  });

  it('mode xdp is refused, and nothing changes', async () => {
    onTestFinished(() => setMode('auto'));
    await expect(setMode('xdp')).rejects.toThrow(/MTU of to-b .*dataplane.mode/);
    expect([(await status('a')).mode, isOn('rx-vlan-hw-parse')]).toEqual(['tc', true]);
    expect(await doctor('a', '--config', lab.paths('a').config)).toMatchObject({
      code: 1,
      problems: [{ message: expect.stringContaining('to-b') }, { check: 'driver', level: 'error' }],
    });
    await expectFlow();
  });

  it('filters that are taken off come back', async () => {
    await lab.run('a', 'sh', ['-ec', tcRemoval('to-b').split('; ')[0]]);
    await tc('a', 'qdisc del dev to-source clsact');
    await expect.poll(() => lab.show('a', 'interfaces')).toMatchObject([{ state: 'up' }, { state: 'up' }]);
    // A reload waits for what the daemon is still doing.
    await lab.reload('a');
    await expectFlow();
  });

  it('a killed daemon goes on forwarding, and its successor mends a half-attached port', async () => {
    await lab.kill('a');
    await expectFlow();
    await tc('a', 'filter del dev to-source ingress');
    await lab.start('a');
    await expectFlow();
  });

  it("--cleanup removes the filters, and the qdiscs but for one with another's filter", async () => {
    await lab.run('a', 'sh', ['-c', "tc filter add dev to-b egress pref 200 bpf bytecode '1,6 0 0 0'"]);
    await lab.kill('a');
    await lab.run('a', 'bierd', ['--cleanup']);
    expect(await withClsact('a')).toEqual(['to-b']);
    expect(await tc('a', 'filter show dev to-b ingress')).toBe('');
    expect((await tc('a', 'filter show dev to-b egress')).match(/pref \d+/g)).toEqual([
      'pref 200',
      'pref 200',
    ]);
  });

  it('a qdisc that was there before stays', async () => {
    await tc('a', 'filter del dev to-b egress');
    await lab.start('a');
    expect(await withClsact('a')).toEqual(['to-b', 'to-source']);
    await lab.stop('a');
    expect(await withClsact('a')).toEqual(['to-b']);
    await tc('a', 'qdisc del dev to-b clsact');
    await lab.start('a');
  });
});

describe('with ordinary frames', () => {
  it('a reload goes back to XDP, which must see VLAN tags', async () => {
    await ip(lab, 'a', 'link set to-b mtu 1600', 'link set to-source mtu 1500');
    await ip(lab, 'b', 'link set to-a mtu 1600', 'link set to-viewer mtu 1500');
    await ip(lab, 'source', 'link set to-a mtu 1500');
    expect(await status('a')).toMatchObject({ mode: 'tc' });
    await lab.reload('a');
    expect(await status('a')).toMatchObject({ mode: 'xdp' });
    expect([await withClsact('a'), isOn('rx-vlan-hw-parse')]).toEqual([[], false]);
    await expectFlow();
  });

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

  it('a far end without GRO makes auto take tc', async () => {
    lab.inside('source', () => setOffload('to-a', 'gro', false));
    lab.inside('source', () => setOffload('to-a', 'tx-checksum', true));
    await lab.reload('a');
    expect(await status('a')).toMatchObject({
      mode: 'tc',
      modeReason: 'the far end of to-source has no GRO',
    });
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
    expect(await status('b')).toMatchObject({ mode: 'tc', modeReason: 'br0 is a bridge device' });
    expect(await withClsact('b')).toEqual(['br0', 'to-a']);
    await expectFlow();
  });
});
