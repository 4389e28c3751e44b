// FRR's isisd in an IPv4 core: source - a - b - viewer, with frr beside both and c behind it.
import { expect, test } from 'vitest';
import { Frr } from '../support/lab/frr.js';
import { isisFrames, tsharkComplaints } from '../support/isis-tshark.js';
import { startLab } from '../support/lab/lab.js';
import { expectDelivery } from '../support/lab/traffic.js';

const SLOWLY = { timeout: 100_000, interval: 100 };

const ISISD = `
router isis lab
 is-type level-2-only
 lsp-gen-interval 1
 spf-interval 1
 net 49.0001.0000.0000.0003.00
interface to-b
 ip router isis lab
 isis hello-interval 1
 isis network point-to-point
interface lan
 ip router isis lab
 isis hello-interval 1
 isis csnp-interval 2`;

test('unicast crosses FRR, and BIER over MPLS says that it cannot', { timeout: 300_000 }, async () => {
  const lab = await startLab(`
encapsulation: mpls
core: ipv4
routers: { a: , b: , frr: { bier: false, daemon: false }, c: { bfr-id: 4 } }
hosts: [source, viewer]
links:
  - [a, b]
  - { nodes: [b, frr], capture: true }
  - { nodes: [frr, c], name: lan, lan: true }
  - [a, source]
  - [b, viewer]
flows: { sender: source, group: 232.1.1.1, receivers: [viewer] }
`);
  const capture = await lab.capture('b', 'frr');
  await Frr.start(lab, 'frr', { isisd: ISISD });
  const [a, c] = ['a', 'c'].map((name) => lab.router(name).prefix);
  await expect
    .poll(async () => (await lab.exec('a', 'ping', ['-c1', '-W1', `-I${a}`, c])).code, SLOWLY)
    .toBe(0);
  await expect
    .poll(() => lab.show('b', 'routes'))
    .toMatchObject([
      { bfrId: 1, neighbors: [a] },
      { bfrId: 4, prefix: c, neighbors: [], problem: 'it needs a tunnel through frr' },
    ]);
  await expectDelivery(await lab.sender('source', '232.1.1.1'), [await lab.receiver('viewer', '232.1.1.1')]);

  lab.sysctl('b', 'net/ipv4/conf/all/forwarding', 0);
  expect((await lab.bierctl('b', 'doctor')).stdout).toContain('IPv4 forwarding is off');

  capture.close();
  const frames = isisFrames(capture.frames.filter(({ from }) => from === 'b').map(({ bytes }) => bytes));
  expect(frames.length).toBeGreaterThan(0);
  expect(tsharkComplaints(frames)).toEqual([]);
});
