// Linux 6.1 refuses UDP_SEGMENT on an interface without checksum offload, and does not say which veths take what XDP sends.
import { expect, it } from 'vitest';
import { request } from '../../../src/control/client.js';
import { setOffload } from '../../../src/linux/ethtool.js';
import { setOption } from '../../../src/linux/socket.js';
import { hasGoodChecksum } from '../../support/checksums.js';
import { ip } from '../../support/lab/daemon.js';
import { sharedLab } from '../../support/lab/lab.js';

const [SOL_UDP, UDP_SEGMENT] = [17, 103];
const GROUP = '239.1.1.1';
const SIZE = 1316;

const lab = sharedLab(`
underlay: none
config: { instances: [{ name: public, host-interface: bier0 }] }
routers: { a: {}, b: { daemon: false } }
hosts: [source, viewer]
links: [[a, b], [a, source], [a, viewer]]
`);

const mode = async () => (await request(lab.paths('a').stateDir, 'status')).mode;

async function hooks() {
  const ports = await lab.show('a', 'interfaces');
  return Object.fromEntries(ports.map(({ name, hook }) => [name, hook]));
}

async function expectSegments(node, options = {}) {
  const [sender, receiver] = [await lab.sender(node, GROUP, options), await lab.receiver('viewer', GROUP)];
  await sender.reach(receiver);
  const wire = await lab.packetSocket('viewer');
  const sent = Array.from({ length: 8 }, (_, index) => Buffer.alloc(SIZE, index));
  setOption(sender.udp.socket._handle.fd, SOL_UDP, UDP_SEGMENT, SIZE);
  await sender.sendRaw(Buffer.concat(sent));
  await expect.poll(() => receiver.datagrams.map(({ payload }) => payload)).toEqual(sent);
  const verdicts = () =>
    wire.frames.filter(({ length }) => length > SIZE).map((frame) => hasGoodChecksum(frame.subarray(14)));
  await expect.poll(verdicts).toEqual(sent.map(() => true));
  receiver.close();
}

it('segmented datagrams arrive in XDP', async () => {
  await ip(lab, 'a', 'address add 192.0.2.1/32 dev bier0');
  expect(await mode()).toBe('xdp');
  await expectSegments('source');
  await expectSegments('a', { interface: 'bier0' });
});

it('and at a port that auto moves to tc when its far end loses GRO', async () => {
  lab.inside('viewer', () => setOffload('to-a', 'gro', false));
  await expect.poll(hooks).toMatchObject({ 'to-source': 'xdp', 'to-viewer': 'tc' });
  expect(await mode()).toBe('xdp');
  await expectSegments('source');
  await expectSegments('a', { interface: 'bier0' });
});

it('and with every port in tc', async () => {
  await lab.reload('a', (config) => (config.dataplane = { mode: 'tc' }));
  expect(await mode()).toBe('tc');
  await expectSegments('source');
  await expectSegments('a', { interface: 'bier0' });
});
