// Host interfaces, and packets too big for the core. The two routers are neighbours across a non-BIER router.
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { ip, kernelSnapshot } from '../../support/lab/daemon.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { sharedLab } from '../../support/lab/lab.js';

const GROUPS = ['239.1.1.1', 'ff3e::1'];
const joins = (...names) =>
  JSON.stringify(GROUPS.flatMap((group) => names.map((name) => ({ group, interface: name }))));

const lab = sharedLab(`
underlay: static
mtu: 1500
routers:
  a:
    config:
      instances:
        - name: public
          host-interface: bier0
          static-flows: ${JSON.stringify(GROUPS.map((group) => ({ group, 'bfr-ids': [2] })))}
  p: { bier: false }
  b:
    bfr-id: 2
    config:
      instances:
        - name: public
          host-interface: bier0
          static-joins: ${joins('bier0', 'to-viewer')}
          static-roots: [2001:db8::1]
hosts: [source, viewer]
links: [[a, p], [p, b], [a, source], [b, viewer]]
`);
const ON_HOST = { interface: 'bier0' };
// Node names the interface of an IPv4 membership by an address.
const ADD_ADDRESS = 'address add 10.9.9.2/32 dev bier0';
const hostMtu = async () => (await kernelSnapshot(lab, 'a')).links.bier0.mtu;

describe('a host interface', () => {
  beforeAll(async () => {
    lab.inside('b', () => writeSysctl('net/ipv4/conf/all/rp_filter', 1));
    await ip(lab, 'b', ADD_ADDRESS);
    await lab.reload('b');
  });

  it.each(GROUPS)('gives %s to a real socket, despite strict reverse-path filtering', async (group) => {
    await expectDelivery(await lab.sender('source', group), [await lab.receiver('b', group, ON_HOST)]);
  });

  it.each([
    ['239.1.1.1', '10.9.9.1'],
    ['ff3e::1', '2001:db8::1'],
  ])("sends %s from a local program, with TTL 1 and past the core's MTU", async (group, source) => {
    await ip(lab, 'a', 'address replace 10.9.9.1/32 dev bier0');
    const sender = await lab.sender('a', group, { ...ON_HOST, source, ttl: 1 });
    const receiver = await lab.receiver('b', group, ON_HOST);
    await expectDelivery(sender, [receiver]);
    await expectDelivery(sender, [receiver], { size: 4000, count: 5 });
  });

  it('is made again after it was deleted', async () => {
    await ip(lab, 'b', 'link delete bier0');
    const state = async () => (await lab.show('b', 'interfaces')).find(({ name }) => name === 'bier0').state;
    await expect.poll(state).toBe('up');
    await ip(lab, 'b', ADD_ADDRESS);
    await expectDelivery(await lab.sender('source', GROUPS[0]), [
      await lab.receiver('b', GROUPS[0], ON_HOST),
    ]);
  });
});

describe('an IPv6 packet too big for the core', () => {
  async function setCoreMtu(mtu) {
    await ip(lab, 'a', `link set to-p mtu ${mtu}`);
    await expect.poll(hostMtu).toBe(mtu - 88);
  }

  it("is answered with the core's present MTU, and the sender's kernel then fragments", async () => {
    const [sender, receiver] = [
      await lab.sender('source', 'ff3e::1'),
      await lab.receiver('viewer', 'ff3e::1'),
    ];
    const wire = await lab.packetSocket('source');
    const reportedMtu = async (size) => {
      await sender.send(1, size);
      return wire.frames.findLast((frame) => frame[20] === 58 && frame[54] === 2)?.readUInt32BE(58);
    };
    await expectDelivery(sender, [receiver], { size: 1412 - 48 });
    await expect.poll(() => reportedMtu(1413 - 48)).toBe(1412);
    await setCoreMtu(1400);
    onTestFinished(() => setCoreMtu(1500));
    await expect.poll(() => reportedMtu(1412 - 48)).toBe(1312);
    await expectDelivery(sender, [receiver], { size: 1450 });
    expect((await lab.show('a', 'counters'))['packet-too-big-sent']).toBeGreaterThanOrEqual(2);
  });

  it('is logged at the ingress if only a router on the way can tell', async () => {
    await ip(lab, 'p', 'link set to-b mtu 1280');
    onTestFinished(() => ip(lab, 'p', 'link set to-b mtu 1500'));
    const sender = await lab.sender('source', '239.1.1.1');
    await expect
      .poll(() => sender.send(1, 1250).then(() => lab.log('a')))
      .toMatch(/"type":2,"code":0,"mtu":1280,"neighbor":"2001:db8:b::3".*refused a BIER packet/);
  });
});
