// The ingress fits its packets to a narrow link further along: source - a - b - c - d - viewer.
import { readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { checkpointsPath, readCheckpoints } from '../../../src/daemon/restart/checkpoints.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { startLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { expectNoLoss, restart, status } from '../../support/lab/restart.js';

const LONG = 1400;

const expectMtu = (lab, expected) =>
  expect.poll(async () => (await status(lab, 'a')).mtus).toMatchObject([expected]);
const link = async (lab, name) => JSON.parse(await lab.run('a', 'ip', ['-json', 'link', 'show', name]))[0];

async function setNarrowLink(lab, mtu) {
  await lab.run('b', 'ip', ['link', 'set', 'to-c', 'mtu', String(mtu)]);
  await lab.run('c', 'ip', ['link', 'set', 'to-b', 'mtu', String(mtu)]);
}

describe.each(spread('ethernet'))('over $encapsulation', (row) => {
  test('IS-IS tells the MTU, which is followed down and up without loss', async () => {
    const lab = await startLab(
      over(
        row,
        `
routers: { a: { config: { instances: [{ name: public, host-interface: bier0 }] } }, b: , c: }
hosts: [source, viewer]
links: [[a, b], [b, c], [a, source], [c, viewer]]
flows: { sender: source, group: 232.1.1.1, receivers: [viewer] }
`,
      ),
    );
    const [sender, viewer] = [
      await lab.sender('source', '232.1.1.1'),
      await lab.receiver('viewer', '232.1.1.1'),
    ];
    await lab.run(
      'a',
      'ip',
      'link add vx0 up type vxlan id 5 group 239.5.5.5 dev bier0 dstport 4789'.split(' '),
    );
    const [host, stacked] = [await link(lab, 'bier0'), await link(lab, 'vx0')];
    const hostMtu = async () => (await link(lab, 'bier0')).mtu;

    await expectNoLoss([[sender, viewer]], {
      down: async () => {
        await setNarrowLink(lab, 1400);
        await expect.poll(hostMtu).toBe(host.mtu - 600);
      },
      restart: () => restart(lab, 'a'),
    });
    expect((await lab.bierctl('a', 'status')).stdout).toContain(
      'Sub-domain 1 has MTU 1400, advertised by b.',
    );
    await expectDelivery(sender, [viewer], { size: LONG });
    expect((await lab.show('a', 'counters'))['ingress-fragmented']).toBe(20);

    await expectNoLoss([[sender, viewer]], {
      up: async () => {
        await setNarrowLink(lab, 2000);
        await expect.poll(hostMtu).toBe(host.mtu);
      },
    });
    await expectMtu(lab, { mtu: 2000, source: 'interface', from: 'to-b' });
    expect(await link(lab, 'vx0')).toEqual(stacked);
  });
});

test('routers without BIER tell it with Packet Too Big, to the outer source of a VPN too', async () => {
  const lab = await startLab(`
underlay: static
routers: { a: , b: { bier: false }, c: { bier: false }, d: }
hosts: [source, viewer]
links:
  - [a, b]
  - { nodes: [b, c], mtu: 1400 }
  - [c, d]
  - { nodes: [a, source], instance: red }
  - { nodes: [d, viewer], instance: red }
flows: { sender: source, group: 232.1.1.1, receivers: [viewer] }
`);
  const [sender, viewer] = [
    await lab.sender('source', '232.1.1.1'),
    await lab.receiver('viewer', '232.1.1.1'),
  ];
  const learnt = { mtu: 1400, source: 'packet-too-big', from: lab.address('b', 6, 'a') };
  await sender.reach(viewer);
  const arrived = async () => {
    await sender.send(1, LONG);
    return viewer.numbers(sender).length;
  };
  await expect.poll(arrived).toBeGreaterThan(0);
  await expectMtu(lab, learnt);
  await restart(lab, 'a');
  await expectDelivery(sender, [viewer], { size: LONG });
  await expectMtu(lab, learnt);

  // Ten minutes on, probes ask whether the link is still narrow.
  const age = async () => {
    await lab.stop('a', 'SIGUSR2');
    const path = checkpointsPath(lab.paths('a').stateDir);
    writeFileSync(path, readFileSync(path, 'utf8').replace(/"leftMs":[\d.]+/, '"leftMs":0'));
    await lab.start('a');
  };
  const errors = async () => (await lab.show('a', 'counters'))['icmp-error-received'];
  const before = await errors();
  await age();
  await expect.poll(errors).toBeGreaterThan(before);
  await restart(lab, 'a');
  expect(readCheckpoints(lab.paths('a').stateDir).memos.effective.mtus[0].report.leftMs).toBeGreaterThan(
    300_000,
  );
});
