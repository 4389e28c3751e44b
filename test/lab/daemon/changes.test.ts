// A running router follows its configuration file and the kernel.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { setOffload } from '../../../src/linux/ethtool.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { ip, kernelSnapshot, vethWithoutXdp } from '../../support/lab/daemon.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { sharedLab } from '../../support/lab/lab.js';

const lab = sharedLab(`
underlay: static
mode: xdp
routers: [a, b]
hosts: [source, viewer]
links:
  - { nodes: [a, b], name: one }
  - { nodes: [a, b], name: two }
  - [a, source]
  - [b, viewer]
flows:
  - { sender: source, group: 232.1.1.1, receivers: [viewer] }
`);
const NEIGHBOR = '2001:db8:b::2';
const GATEWAY = { one: '2001:db8:f:1::2', two: '2001:db8:f:2::2' };

const biftRow = async () => (await lab.show('a', 'bift'))[0];
const portOf = async (name) => (await lab.show('a', 'interfaces')).find((port) => port.name === name);
const route = (...names) =>
  ip(
    lab,
    'a',
    `route replace ${NEIGHBOR} ${names.map((name) => `nexthop via ${GATEWAY[name]} dev ${name}`).join(' ')}`,
  );

async function expectFlow(group = '232.1.1.1') {
  await expectDelivery(await lab.sender('source', group), [await lab.receiver('viewer', group)]);
}

async function expectNextHops(...names) {
  const nextHops = names.map((name) => ({
    interface: name,
    address: GATEWAY[name],
    mac: expect.any(String),
  }));
  await expect.poll(biftRow).toMatchObject({ state: 'up', nextHops });
}

describe('reload', () => {
  function keepConfig(router) {
    const original = readFileSync(lab.paths(router).config);
    onTestFinished(() => {
      writeFileSync(lab.paths(router).config, original);
      return lab.reload(router);
    });
  }

  it('adds and removes flows, by command or by SIGHUP', async () => {
    ['a', 'b'].forEach(keepConfig);
    lab.editConfig(
      'a',
      ({ instances }) => (instances[0]['static-flows'] = [{ group: '232.2.2.2', 'bfr-ids': [2] }]),
    );
    lab.editConfig('b', ({ instances }) => (instances[0]['static-joins'][0].group = '232.2.2.2'));
    expect(await lab.bierctl('a', 'reload')).toMatchObject({ code: 0, stdout: 'Reloaded.\n' });
    process.kill(lab.pid('b'), 'SIGHUP');
    await expectFlow('232.2.2.2');
    const flows = await lab.show('a', 'flows');
    expect(flows).toMatchObject([
      { instance: 'public', group: '232.2.2.2', bfrIds: [2], protocols: ['static'] },
    ]);
    expect(flows[0].packets).toBeGreaterThanOrEqual(20);
  });

  it('loses no packet while an instance comes and goes, and leaves nothing of it', async () => {
    const [sender, receiver] = [
      await lab.sender('source', '232.1.1.1'),
      await lab.receiver('viewer', '232.1.1.1'),
    ];
    await sender.reach(receiver);
    const before = await kernelSnapshot(lab, 'a');
    const sent = [];
    const traffic = setInterval(async () => sent.push(...(await sender.send())), 2);
    onTestFinished(() => clearInterval(traffic));
    const blue = { name: 'blue', 'host-interface': 'blue0', 'source-address': '2001:db8:a::7' };
    await lab.reload('a', ({ instances }) => instances.push(blue));
    expect(await portOf('blue0')).toMatchObject({ state: 'up', instance: 'blue' });
    await lab.reload('a', ({ instances }) => instances.pop());
    clearInterval(traffic);
    await sender.reach(receiver);
    expect(sent.length).toBeGreaterThan(0);
    expect(receiver.numbers()).toEqual(sent);
    const after = await kernelSnapshot(lab, 'a');
    expect([Object.keys(after.links), after.loopback]).toEqual([Object.keys(before.links), before.loopback]);
  });

  it('refuses a named pipe in the place of the file, as restart does, and forwards on', async () => {
    keepConfig('a');
    const { config } = lab.paths('a');
    rmSync(config);
    await lab.run('a', 'mkfifo', [config]);
    onTestFinished(() => rmSync(config));
    for (const command of ['reload', 'restart']) {
      expect(await lab.bierctl('a', command)).toMatchObject({
        code: 1,
        stderr: expect.stringContaining('is a pipe or a device'),
      });
    }
    await expectFlow();
  });

  it.each([
    ['a bad value', (bier) => (bier.ttl = 0), /bierd.yaml:\d+:\d+: bier.ttl/],
    ['a missing interface', (bier) => bier.interfaces.push('absent0'), /absent0 does not exist/],
    [
      'a port that XDP refuses',
      (bier) => bier.interfaces.push('odd0'),
      /^odd0: .*rx queues.*dataplane.mode to auto/m,
    ],
  ])('changes nothing for %s, and says why', async (_, edit, reason) => {
    keepConfig('a');
    await ip(lab, 'a', vethWithoutXdp('odd0', 'odd1'));
    onTestFinished(() => ip(lab, 'a', 'link delete odd0'));
    const withoutRates = (flow) => ({ ...flow, packetsPerSecond: undefined, bitsPerSecond: undefined });
    const state = async () => [
      await kernelSnapshot(lab, 'a'),
      (await lab.show('a', 'flows')).map(withoutRates),
    ];
    const before = await state();
    lab.editConfig('a', ({ bier, instances }) => {
      Object.assign(instances[0], {
        'static-flows': [],
        'host-interface': 'bier0',
        'source-address': '2001:db8::77',
      });
      edit(bier);
    });
    expect(await lab.bierctl('a', 'reload')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(reason),
    });
    expect(await state()).toEqual(before);
    await expectFlow();
  });
});

describe('next hops', () => {
  it('follow the route, with every equal-cost path whose link is up', async () => {
    await route('two');
    await expectNextHops('two');
    const before = await portOf('one');
    await expectFlow();
    expect((await portOf('one')).sent).toEqual(before.sent);

    await route('one', 'two');
    await expectNextHops('one', 'two');
    await lab.link('a', 'two', 'down');
    onTestFinished(() => lab.link('a', 'two', 'up'));
    await expectNextHops('one');
    await expectFlow();
  });

  it('say why a neighbour cannot be reached', async () => {
    const states = {
      'no-route': `route replace unreachable ${NEIGHBOR}`,
      'not-core': `route replace ${NEIGHBOR} via ${lab.address('source', 6)}`,
      unresolved: `route replace ${NEIGHBOR} via 2001:db8:f:1::99`,
    };
    const sender = await lab.sender('source', '232.1.1.1');
    const dropped = async () => (await lab.show('a', 'counters'))['no-next-hop'];
    for (const [state, command] of Object.entries(states)) {
      await ip(lab, 'a', command);
      await expect.poll(biftRow).toMatchObject({ state });
      const before = await dropped();
      await expect.poll(() => sender.send().then(dropped)).toBeGreaterThan(before);
    }
    expect((await lab.bierctl('a', 'status')).stdout).toContain('without a next hop: 1');
    await route('one');
    await expectFlow();
  });

  it('notice a MAC that changes silently, though only XDP sends to it', async () => {
    const timers = { base_reachable_time_ms: 200, delay_first_probe_time: 0, retrans_time_ms: 100 };
    lab.inside('a', () =>
      Object.entries(timers).forEach(([name, value]) => writeSysctl(`net/ipv6/neigh/one/${name}`, value)),
    );
    await ip(lab, 'a', 'neighbor flush dev one');
    await route('one');
    await expectNextHops('one');
    await ip(lab, 'b', 'link set one address 02:00:00:aa:bb:cc');
    await expect.poll(biftRow).toMatchObject({ nextHops: [{ mac: '02:00:00:aa:bb:cc' }] });
    await expectFlow();
  });

  it('leave a permanent entry as it is', async () => {
    await ip(lab, 'a', 'neighbor add 2001:db8:f:1::77 lladdr 02:00:00:00:00:77 dev one nud permanent');
    await ip(lab, 'a', `route replace ${NEIGHBOR} via 2001:db8:f:1::77`);
    onTestFinished(() => route('one'));
    await expect.poll(biftRow).toMatchObject({ nextHops: [{ mac: '02:00:00:00:00:77' }] });
    expect(await lab.run('a', 'ip', ['neighbor', 'show', '2001:db8:f:1::77'])).toContain('PERMANENT');
  });
});

describe('a port', () => {
  it('is attached again after its program was taken off', async () => {
    await ip(lab, 'a', 'link set to-source xdp off');
    await expectFlow();
    await expect.poll(async () => (await kernelSnapshot(lab, 'a')).links['to-source'].program).toBeDefined();
  });

  it('sends from its new MAC, and takes what is sent to it', async () => {
    const [first, second] = ['02:00:00:00:0a:01', '02:00:00:00:0a:02'];
    const viewer = await lab.packetSocket('viewer');
    const sender = await lab.sender('source', '232.1.1.1');
    // The second change arrives while the programs are being loaded for the first.
    await ip(lab, 'b', `link set one address ${first}`);
    await ip(lab, 'b', `link set to-viewer address ${second}`);
    await ip(lab, 'a', 'neighbor flush dev one');
    await route('one');
    await expect.poll(biftRow).toMatchObject({ nextHops: [{ mac: first }] });
    const delivered = () => viewer.frames.map((frame) => frame.toString('hex', 0, 12));
    await expect
      .poll(() => sender.send().then(delivered))
      .toContain(`01005e010101${second.replaceAll(':', '')}`);
  });

  it('says that its far end lacks GRO, and counts the redirects that fail for it', async () => {
    const setGro = (on) => lab.inside('viewer', () => setOffload('to-b', 'gro', on));
    const problem = async () =>
      (await lab.show('b', 'interfaces')).find(({ name }) => name === 'to-viewer').problem;
    const failures = async () => {
      const counters = await lab.show('b', 'counters');
      return counters['copy-lost'] + counters['transmit-dropped'];
    };
    const [sender, receiver] = [
      await lab.sender('source', '232.1.1.1'),
      await lab.receiver('viewer', '232.1.1.1'),
    ];
    await sender.reach(receiver);
    const received = async () => (await lab.show('b', 'counters'))['bier-received'];
    const before = { failures: await failures(), received: await received() };
    setGro(false);
    onTestFinished(() => setGro(true));
    expect(await problem()).toContain('gro on');
    await sender.send(10);
    await expect.poll(received).toBeGreaterThanOrEqual(before.received + 10);
    await expect.poll(failures).toBeGreaterThanOrEqual(before.failures + 10);
    setGro(true);
    await sender.reach(receiver);
    expect(receiver.numbers()).toEqual([]);
    expect(await problem()).toBeUndefined();
  });

  it('that is deleted and made again forwards again, once XDP can take it', async () => {
    await ip(lab, 'a', 'link delete two');
    await expect.poll(() => portOf('two')).toMatchObject({ state: 'missing' });
    await lab.reload('a');
    await ip(lab, 'a', `${vethWithoutXdp('two', 'two')} netns ${lab.pid('b')}`);
    await expect
      .poll(() => portOf('two'))
      .toMatchObject({ state: 'detached', problem: expect.stringContaining('rx queues') });
    await expectFlow();

    await ip(
      lab,
      'a',
      'link delete two',
      `link add two mtu 2000 type veth peer two mtu 2000 netns ${lab.pid('b')}`,
    );
    await ip(lab, 'a', 'link set two up', 'address add 2001:db8:f:2::1/64 dev two nodad');
    await ip(lab, 'b', 'link set two up', `address add ${GATEWAY.two}/64 dev two nodad`);
    await route('two');
    await expectNextHops('two');
    await expectFlow();
  });
});
