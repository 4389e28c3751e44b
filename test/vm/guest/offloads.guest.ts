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

it('and in tc, which auto takes when a far end loses its GRO', async () => {
  lab.inside('viewer', () => setOffload('to-a', 'gro', false));
  await expect.poll(mode).toBe('tc');
  await expectSegments('source');
  await expectSegments('a', { interface: 'bier0' });
});
