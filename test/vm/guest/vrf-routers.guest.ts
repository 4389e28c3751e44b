// Listed routers whose core ports and prefixes are in a real VRF.
import { expect, it, vi } from 'vitest';
import { namespacePath } from '../../../src/lab/places.js';
import { startDaemon } from '../../../src/lab/processes.js';
import { ip } from '../../../src/lab/tools.js';
import { sharedLab } from '../../support/lab/lab.js';
import { outcomes, ping } from '../../support/lab/oam.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const lab = sharedLab(`
underlay: kernel
core: ipv4
encapsulation: mpls
tunnel: udp
config: { instances: [{ name: public, bmld: {} }] }
routers:
  a: { daemon: false }
  g: { bier: false, routes: [{ to: 10.255.0.1, via: 10.0.1.1 }, { to: 10.255.0.3, via: 10.0.2.1 }] }
  b: { daemon: false }
hosts: [source, viewer]
links: [[a, g], [b, g], [a, source], [b, viewer]]
`);

it('hellos, ping and a channel cross the VRF', async () => {
  for (const name of ['a', 'b']) {
    const { prefix } = lab.router(name);
    const lines = [
      'address flush dev lo scope global',
      'link add name core up type vrf table 1000',
      'link set to-g master core',
      `address add ${prefix} dev core`,
      `route add default via ${lab.address('g', 4, name)} vrf core`,
    ];
    await ip(lines, namespacePath(lab.name, name));
    await startDaemon(lab.name, name);
  }
  const isHeard = (name) =>
    lab.show(name, 'routers').then(
      ([row]) => row?.hasSentHellos,
      () => false,
    );
  await vi.waitUntil(async () => (await isHeard('a')) && isHeard('b'), { timeout: 600_000, interval: 1000 });
  const sender = await lab.sender('source', '232.1.1.1');
  await expectDelivery(sender, [await lab.receiver('viewer', '232.1.1.1', { source: sender.source })]);
  expect(outcomes(await ping(lab, 'a', '3'))).toEqual({ 3: 'reached' });
});
