// Senders as containers have them: behind a veth with its offloads on. Checksums are judged by the bytes that arrive.
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { stayOnCpu } from '../../support/cpus.js';
import { request } from '../../../src/control/client.js';
import { featuresOf, setOffload } from '../../../src/linux/ethtool.js';
import { setOption } from '../../../src/linux/socket.js';
import { familyOf } from '../../../src/net/address.js';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { tagged } from '../../support/dataplane/frames.js';
import { finished, hasGoodChecksum } from '../../support/checksums.js';
import { ip } from '../../support/lab/daemon.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { sharedLab } from '../../support/lab/lab.js';
import { pimFrame } from '../../support/sim/pim.js';

const [SOL_UDP, UDP_SEGMENT, UDP_GRO] = [17, 103, 104];
const GROUPS = ['239.1.1.1', 'ff15::1'];
const TUNNEL_GROUP = '239.2.2.2';
const FILL = 0xa5;

const lab = sharedLab(
  over(
    spread('mpls')[0],
    `
config: { instances: [{ name: public, host-interface: bier0, bmld: {}, pim: {} }] }
routers: [a, b]
hosts: [source, near, far, tagger]
links:
  - { nodes: [a, b], mtu: 1500 }
  - [a, source]
  - [a, near]
  - [b, far]
  - { nodes: [a, tagger], capture: true }
`,
  ),
);

const status = (router) => request(lab.paths(router).stateDir, 'status');
const counter = async (name, router = 'a') => (await lab.show(router, 'counters'))[name];
const setUdpOption = (owner, name, value) => setOption(owner.udp.socket._handle.fd, SOL_UDP, name, value);
const datagrams = (count, size, first = 0) =>
  Array.from({ length: count }, (_, index) => Buffer.alloc(size, FILL).fill(first + index, 0, 1));
const segmenters = async () => (await lab.run('a', 'ip', ['-br', 'link'])).match(/^bierd-s\w+/gm) ?? [];

async function setMode(mode) {
  await Promise.all(
    ['a', 'b'].map((router) => lab.reload(router, (config) => (config.dataplane = { mode }))),
  );
}

/** A flow that reaches a local and a remote receiver. */
async function openFlow(group, node = 'source', options = {}) {
  const sender = await lab.sender(node, group, options);
  const receivers = await Promise.all(['near', 'far'].map((host) => lab.receiver(host, group)));
  await sender.reach(...receivers);
  const wires = await Promise.all(['near', 'far'].map((host) => lab.packetSocket(host)));
  return { sender, receivers, wires };
}

/** The frames of `datagrams`, whose last bytes no other frame has. */
const dataIn = ({ frames }) => frames.filter((frame) => frame.subarray(-8).every((byte) => byte === FILL));

/** Sends each batch in one call. */
async function expectBatches({ sender, receivers, wires }, ...batches) {
  for (const list of [...receivers.map((each) => each.datagrams), ...wires.map((each) => each.frames)])
    list.length = 0;
  for (const batch of batches) {
    setUdpOption(sender, UDP_SEGMENT, batch.length > 1 ? batch[0].length : 0);
    await sender.sendRaw(Buffer.concat(batch));
  }
  setUdpOption(sender, UDP_SEGMENT, 0);
  const sent = batches.flat();
  for (const receiver of receivers) {
    await expect.poll(() => receiver.datagrams.length).toBeGreaterThanOrEqual(sent.length);
    expect(receiver.datagrams.map(({ payload }) => payload)).toEqual(sent);
  }
  for (const wire of wires) {
    const verdicts = () => dataIn(wire).map((frame) => hasGoodChecksum(frame.subarray(14)));
    await expect.poll(verdicts).toEqual(sent.map(() => true));
  }
}

async function expectSegments(flow) {
  await expectBatches(flow, datagrams(1, 1316));
  await expectBatches(flow, datagrams(8, 1316), datagrams(1, 99, 8), datagrams(4, 200, 9));
  await expectBatches(flow, [...datagrams(48, 1316), ...datagrams(1, 77, 48)]);
  await expectBatches(flow, datagrams(64, 100));
}

beforeAll(async () => {
  await ip(lab, 'a', 'address add 192.0.2.1/32 dev bier0', 'address add 2001:db8:9::1/128 dev bier0');
});

describe.each(['xdp', 'tc'])('in %s', (mode) => {
  beforeAll(() => setMode(mode));

  describe.each(GROUPS)('to %s', (group) => {
    it('datagrams from a container arrive one by one, in order, with their checksums', async () => {
      expect(lab.inside('source', () => featuresOf('to-a').get('tx-checksum-ip-generic').active)).toBe(true);
      await expectSegments(await openFlow(group));
    });

    it('so do those of a program on the host interface', async () => {
      await expectSegments(await openFlow(group, 'a', { interface: 'bier0' }));
    });

    it('a priority tag counts for nothing, and another VLAN is left, also when a bridge keeps them beside the frame', async () => {
      const wire = await lab.packetSocket('tagger');
      const { receivers } = await openFlow(group, 'tagger');
      const header = (length) => Buffer.of(0x0f, 0xa0, 0x13, 0x89, 0, length, 0, 0);
      const frame = (text) => {
        const packet = { source: lab.address('tagger', familyOf(group)), destination: group, ttl: 9 };
        const payload = Buffer.concat([header(8 + text.length), Buffer.from(text)]);
        const bytes = encodeIpFrame({ ...packet, protocol: 17, payload }, '02:00:00:00:00:99');
        return Buffer.concat([bytes.subarray(0, 14), finished(bytes.subarray(14))]);
      };
      const before = await counter('unknown-vlan');
      wire.send(tagged(30, frame('VLAN 30')));
      wire.send(tagged(0xa000, frame('priority')));
      for (const each of receivers)
        await expect.poll(() => each.datagrams.map(({ payload }) => `${payload}`)).toEqual(['priority']);
      expect(await counter('unknown-vlan')).toBe(before + 1);
    });
  });

  it('IGMP, MLD and PIM are heard behind a priority tag', async () => {
    const wire = await lab.packetSocket('tagger');
    const number = mode === 'xdp' ? 1 : 2;
    for (const [group, source, reports, hellos] of [
      [`239.7.7.${number}`, `10.0.5.10${number}`, '224.0.0.22', '224.0.0.13'],
      [`ff15::7:${number}`, `fe80::10${number}`, 'ff02::16', 'ff02::d'],
    ]) {
      const report = {
        kind: 'report',
        records: [{ type: 'to-exclude', group, sources: [] }],
        extensions: [],
      };
      wire.send(
        tagged(
          0xa000,
          encodeIpFrame(
            encodeMessage(report, { source, destination: reports, ttl: 1, routerAlert: true }),
            '02:00:00:00:00:99',
          ),
        ),
      );
      await expect.poll(async () => JSON.stringify(await lab.show('a', 'groups'))).toContain(`"${group}"`);
      const hello = (holdTime) =>
        pimFrame({ type: 'hello', holdTime, drPriority: 0, addresses: [] }, { source, destination: hellos });
      wire.send(tagged(0xa000, hello(105)));
      await expect
        .poll(async () => JSON.stringify(await lab.show('a', 'pim neighbors')))
        .toContain(`"${source}"`);
      wire.send(hello(0));
    }
  });

  it('a datagram that is fragmented has its checksum first', async () => {
    const { sender, receivers } = await openFlow(GROUPS[0]);
    const before = await counter('ingress-fragmented');
    // A receiver checks a datagram that it has reassembled.
    await expectBatches({ sender, receivers, wires: [] }, datagrams(1, 1472), datagrams(4, 1472, 1));
    expect(await counter('ingress-fragmented')).toBe(before + 5);
  });

  it.each([
    ['a container', 'source', 'to-a', 1422],
    ['the host interface', 'a', 'bier0', 1330],
  ])('VXLAN from %s carries segmented datagrams', async (_, node, device, longest) => {
    const vxlan = `link add vx up type vxlan id 7 dstport 4789 ttl 9 udpcsum group ${TUNNEL_GROUP} dev`;
    for (const [host, under, number] of [
      [node, device, 1],
      ['far', 'to-b', 2],
    ]) {
      await ip(lab, host, `${vxlan} ${under}`, `address add 192.168.7.${number}/24 dev vx`);
      onTestFinished(() => ip(lab, host, 'link delete vx'));
    }
    const sender = await lab.sender(node, '239.3.3.3', { interface: 'vx' });
    const receiver = await lab.receiver('far', '239.3.3.3', { interface: 'vx' });
    await sender.reach(receiver);
    const [outer, inner] = [
      await lab.packetSocket('far'),
      await lab.packetSocket('far', { interface: 'vx' }),
    ];
    await expectBatches(
      { sender, receivers: [receiver], wires: [outer, inner] },
      datagrams(1, 300),
      datagrams(8, 1316, 1),
    );
    // As long as the device takes, which from a container is too long for the core.
    await expectBatches(
      { sender, receivers: [receiver], wires: [inner] },
      datagrams(1, longest),
      datagrams(3, longest, 1),
    );
  });
});

describe('the segmenter', () => {
  beforeAll(() => setMode('tc'));

  it('keeps the order of datagrams that GRO has merged on their way in', async () => {
    // Without checksum offload the sender segments, and the port polls as a NIC does.
    lab.inside('source', () => setOffload('to-a', 'tx-checksum', false));
    onTestFinished(() => lab.inside('source', () => setOffload('to-a', 'tx-checksum', true)));
    const flow = await openFlow(GROUPS[0]);
    // Any socket on the router that asks for it has the kernel merge the datagrams to its port.
    setUdpOption(await lab.receiver('a', GROUPS[0], { interface: 'to-source', join: false }), UDP_GRO, 1);
    const before = await counter('offload-finished');
    await expectSegments(flow);
    expect(await counter('offload-finished')).toBeGreaterThan(before);
  });

  it('gives the kernel the datagrams that no flow takes', async () => {
    const sender = await lab.sender('source', '239.8.8.8');
    const receiver = await lab.receiver('a', '239.8.8.8', { interface: 'to-source' });
    await sender.reach(receiver);
    await expectBatches({ sender, receivers: [receiver], wires: [] }, datagrams(8, 1316));
  });

  it('counts the datagrams that it drops', async () => {
    // A loss is noticed on the CPU that had it.
    stayOnCpu();
    const flow = await openFlow(GROUPS[0]);
    const [, exit] = /^bierd-s\w+@(\S+)/m.exec(await lab.run('a', 'ip', ['-br', 'link']));
    await ip(lab, 'a', `link set ${exit} mtu 1280`);
    setUdpOption(flow.sender, UDP_SEGMENT, 1316);
    await flow.sender.sendRaw(Buffer.concat(datagrams(8, 1316)));
    await ip(lab, 'a', `link set ${exit} mtu 65535`);
    await expectBatches(flow, datagrams(3, 1316));
    expect(await counter('offload-lost')).toBe(8);
  });

  it('outlives a killed daemon, is taken over, and is made anew once deleted', async () => {
    const flow = await openFlow(GROUPS[0]);
    const [name] = await segmenters();
    await lab.kill('a');
    await expectSegments(flow);
    await lab.start('a');
    expect(await segmenters()).toEqual([name]);
    await ip(lab, 'a', `link delete ${name}`);
    await expect.poll(segmenters).toHaveLength(1);
    await lab.reload('a');
    await flow.sender.reach(...flow.receivers);
    await expectSegments(flow);
  });

  it('stays when the router returns to XDP, which still hands packets to tc', async () => {
    const before = await segmenters();
    await setMode('auto');
    expect([(await status('a')).mode, await segmenters()]).toEqual(['xdp', before]);
  });
});

describe('the far end of a veth', () => {
  beforeAll(() => setMode('auto'));
  const hidesTags = () => lab.inside('near', () => featuresOf('to-a').get('tx-vlan-hw-insert').active);

  it('that loses its GRO moves its port to tc, and gets its tag offload back', async () => {
    const flow = await openFlow(GROUPS[0]);
    expect(hidesTags()).toBe(false);
    lab.inside('near', () => setOffload('to-a', 'gro', false));
    await expect.poll(() => status('a')).toMatchObject({ modeReason: 'only to-near must use tc' });
    await flow.sender.reach(...flow.receivers);
    await expectSegments(flow);
    await expect.poll(hidesTags).toBe(true);
  });
});
