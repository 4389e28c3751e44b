// RPF from the table of a real VRF.
import { expect, it, vi } from 'vitest';
import { namespacePath } from '../../../src/lab/places.js';
import { startDaemon } from '../../../src/lab/processes.js';
import { ip } from '../../../src/lab/tools.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const lab = sharedLab(`
underlay: none
routers: { pe: { daemon: false } }
hosts: [gateway, viewer]
links: [{ nodes: [pe, gateway], instance: red }, { nodes: [pe, viewer], instance: red }]
`);
const run = (node, ...lines) => ip(lines, namespacePath(lab.name, node));
const learnt = async () =>
  (await lab.show('pe', 'rpf'))
    .filter(({ origin }) => origin === 'kernel')
    .map(({ prefix, state, table }) => `${prefix} ${state} ${table}`)
    .sort();

it("a VPN follows its VRF's routes, for as long as its port is in the VRF", async () => {
  const [ipv4, ipv6] = ['192.168.9.9', '2001:db8:9::9'];
  await run('gateway', `address add ${ipv4} dev to-pe`, `address add ${ipv6} dev to-pe nodad`);
  await run('pe', 'route add 192.168.8.0/24 via 10.0.1.2');
  await startDaemon(lab.name, 'pe');
  await vi.waitUntil(() => learnt().catch(() => undefined), { timeout: 600_000, interval: 1000 });
  await run(
    'pe',
    'link add name red up type vrf table 1000',
    'link set to-gateway master red',
    'link set to-viewer master red',
    'route add unreachable default metric 4278198272 vrf red',
    'route add 192.168.9.0/24 via 10.0.1.2 vrf red',
    'route add blackhole 192.168.9.128/25 vrf red',
    `route add ${ipv6} dev to-gateway vrf red`,
  );
  await expect
    .poll(learnt)
    .toEqual(['192.168.9.0/24 accepted 1000', '192.168.9.128/25 remote 1000', `${ipv6}/128 accepted 1000`]);
  for (const [source, group] of [
    [ipv4, '232.1.1.1'],
    [ipv6, 'ff3e::8000:1'],
  ]) {
    const sender = await lab.sender('gateway', group, { source });
    await expectDelivery(sender, [await lab.receiver('viewer', group, { source })]);
  }
  await run('pe', 'link set to-gateway nomaster', 'route add 192.168.9.0/24 via 10.0.1.2');
  await expect.poll(learnt).toEqual([]);
});
