// The examples whose routers only unicast joins.
import { createHash, randomBytes } from 'node:crypto';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { decodeIpFrame } from '../../../src/net/ip-packet.js';
import { decodeMessage, PROBE_ETHER_TYPE } from '../../../src/underlay/listed/messages.js';
import { times } from '../../support/config.js';
import { copiesPerLink, expectChannels, openChannel } from '../../support/lab/channels.js';
import { ip } from '../../support/lab/daemon.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { status } from '../../support/lab/restart.js';
import { expectNoRoutesOfBierd, kernelRoutesOf } from '../../support/lab/routes.js';
import { expectDelivery } from '../../support/lab/traffic.js';

/** A short datagram, seven MPEG-TS packets, and the longest for MTU 1500, which needs fragments in a tunnel. */
const SIZES = [64, 1316, 1472];
const UDP = 17;
const ARP = 0x0806;

const isProbe = (frame) =>
  frame.readUInt16BE(12) === PROBE_ETHER_TYPE && decodeMessage(frame.subarray(14)).type === 'probe';

/** The protocols and UDP destination ports of what a node sent on a captured link, less ARP and ND. */
function portsSentBy(node, { frames }) {
  const sent = frames.filter(({ from, bytes }) => from === node && bytes.readUInt16BE(12) !== ARP);
  const packets = sent.map(({ bytes }) => decodeIpFrame(bytes)).filter((packet) => packet?.protocol !== 58);
  return new Set(
    packets.map((packet) => (packet?.protocol === UDP ? packet.payload.readUInt16BE(2) : packet)),
  );
}

describe('examples/labs/cloud.yaml', () => {
  const lab = sharedLab(exampleLab('cloud'));
  const SITES = ['paris', 'tokyo', 'lima'];

  async function channelFrom(site, group, source?) {
    const others = SITES.filter((other) => other !== site);
    const receivers = await Promise.all(
      others.map((other) => lab.receiver(other, group, { interface: 'bier0', source })),
    );
    return { sender: await lab.sender(site, group, { interface: 'bier0', ttl: 1 }), receivers };
  }

  test('programs on each machine reach those on the others, also with strict rp_filter', async () => {
    for (const site of SITES) lab.sysctl(site, 'net/ipv4/conf/all/rp_filter', 1);
    const channels = await Promise.all(
      SITES.map((site, index) => channelFrom(site, `232.1.1.${index + 1}`, lab.router(site).prefix)),
    );
    for (const size of SIZES) await expectChannels(channels, { size });
  });

  test.each([
    ['udp4', '239.1.1.7'],
    ['udp6', 'ff0e::7'],
  ])('a %s program that names no interface needs no setup', async (type, group) => {
    // An IPv6 group needs a source that is not link-local.
    await lab.run('paris', 'ip', 'address replace 2001:db8:9::1 dev lo'.split(' '));
    const script = `const socket = require('node:dgram').createSocket('${type}');`;
    const receiver = lab.spawn('tokyo', process.execPath, [
      '-e',
      `${script} socket.bind(5004, () => socket.addMembership('${group}')).on('message', () => process.exit(0));`,
    ]);
    const sender = lab.spawn('paris', process.execPath, [
      '-e',
      `${script} let left = 2000; setInterval(() => (left-- ? socket.send('x', 5004, '${group}') : process.exit()), 25);`,
    ]);
    onTestFinished(() => [sender, receiver].forEach((child) => child.kill()));
    await expect.poll(() => receiver.exitCode).toBe(0);
  });

  test('the routes of host-routes go with the key', async () => {
    const groupRoutes = async () => (await kernelRoutesOf(lab, 'lima', 'proto', '203')).map(({ dst }) => dst);
    const set = (value) =>
      lab.reload('lima', ({ instances: [instance] }) => (instance['host-routes'] = value));
    expect(await groupRoutes()).toEqual(['224.0.0.0/4', 'ff00::/8']);
    await set(false);
    expect(await groupRoutes()).toEqual([]);
    await set(true);
  });

  test('the provider sees UDP, with a copy for each site that joined', async () => {
    const capture = await lab.capture('paris');
    const channel = await channelFrom('paris', '239.1.1.1');
    expect(await copiesPerLink(lab, 'paris', ['provider'], channel)).toEqual([2]);
    // The gateway is probed now and then, in case it has become a BIER router.
    const frames = capture.frames.filter(({ bytes }) => !isProbe(bytes));
    expect(portsSentBy('paris', { frames }).add(8279)).toEqual(new Set([6635, 8279]));
  });

  test("the machines' other traffic passes", async () => {
    const host = lab.router('tokyo').prefix;
    await lab.run('paris', 'ping', ['-c1', '-W10', '-Mdo', '-s1472', host]);
    const data = randomBytes(1 << 20);
    const server = lab.inside('tokyo', () => createServer((socket) => socket.end(data)).listen(8080));
    onTestFinished(() => void server.close());
    const client = await lab.run('paris', 'bash', ['-c', `sha256sum < /dev/tcp/${host}/8080`]);
    expect(client).toContain(createHash('sha256').update(data).digest('hex'));
  });

  test('a path that is narrower than any of IPv6 carries long datagrams, and long reports', async () => {
    const narrow = `${lab.router('lima').prefix} dev to-lima mtu lock 1100`;
    await ip(lab, 'provider', `route add ${narrow}`);
    onTestFinished(() => ip(lab, 'provider', `route del ${narrow}`));
    await ip(lab, 'paris', 'address replace 2001:db8:9::1 dev lo');
    for (const [group, source] of [['239.1.2.1'], ['ff0e::8', '2001:db8:9::1']]) {
      const sender = await lab.sender('paris', group, { interface: 'bier0', source });
      const viewer = await lab.receiver('lima', group, { interface: 'bier0' });
      await expect
        .poll(async () => {
          await sender.send(1, 1400);
          return viewer.numbers(sender).length;
        })
        .toBeGreaterThan(0);
      await expectDelivery(sender, [viewer], { size: 1400 });
    }
    expect((await status(lab, 'paris')).mtus).toMatchObject([{ mtu: 1100, source: 'packet-too-big' }]);

    const joins = times(200, (index) => ({
      source: '10.0.3.2',
      group: `232.2.0.${index}`,
      interface: 'bier0',
    }));
    await lab.reload('paris', ({ instances: [instance] }) => (instance['static-joins'] = joins));
    const joined = async () =>
      (await lab.show('lima', 'flows')).filter(({ group }) => /^232\.2\./.test(group));
    await expect.poll(joined).toHaveLength(joins.length);
  });

  test('bierd installs no route', () => expectNoRoutesOfBierd(lab));
});

describe('examples/labs/wireguard.yaml', () => {
  const lab = sharedLab(exampleLab('wireguard'));

  test('hosts at each site reach those at the others, and only WireGuard crosses the internet', async () => {
    const capture = await lab.capture('paris', 'internet');
    const channels = [
      await openChannel(lab, 'studio', ['tv1', 'tv2'], '232.1.1.1'),
      await openChannel(lab, 'studio', ['tv1', 'tv2'], 'ff3e::8000:1'),
      await openChannel(lab, 'tv1', ['studio', 'tv2'], '232.1.1.2'),
      await openChannel(lab, 'tv2', ['studio'], '232.1.1.3'),
    ];
    for (const size of SIZES) await expectChannels(channels, { size });
    expect(portsSentBy('paris', capture)).toEqual(new Set([51824]));
    expect(channels[0].sender.countIn(capture)).toBe(0);
  });

  test('bierd installs no route', () => expectNoRoutesOfBierd(lab));
});

describe('examples/labs/pods.yaml', () => {
  const lab = sharedLab(exampleLab('pods'));

  test('a pod reaches pods on both nodes, with one copy between the nodes', async () => {
    const channels = [
      await openChannel(lab, 'feed', ['cache', 'app1', 'app2'], '232.1.1.1'),
      await openChannel(lab, 'app2', ['feed', 'app1'], '232.1.1.2'),
    ];
    for (const size of SIZES) await expectChannels(channels, { size });
    expect(await copiesPerLink(lab, 'node1', ['gateway'], channels[0])).toEqual([1]);
  });

  test('an any-source group reaches only the pods that joined', async () => {
    const group = '239.1.1.1';
    const [receiver, wire] = [await lab.receiver('app1', group), await lab.packetSocket('app2')];
    const sender = await lab.sender('feed', group);
    await expectDelivery(sender, [receiver]);
    expect(sender.countIn({ frames: wire.frames.map((bytes) => ({ bytes })) })).toBe(0);
  });

  test("the pods' unicast passes", async () => {
    await lab.run('feed', 'ping', ['-c1', '-W10', lab.address('app1')]);
  });

  test('bierd installs no route', () => expectNoRoutesOfBierd(lab));
});
