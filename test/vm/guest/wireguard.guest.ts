// The kernel's WireGuard, unlike a tun device, refuses a packet whose recorded protocol is not that of its header.
import { beforeAll, it } from 'vitest';
import { ip } from '../../support/lab/daemon.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { useWireGuard } from '../../support/lab/wireguard.js';

const lab = sharedLab(`
underlay: static
mode: tc
mtu: 1500
routers: [a, b]
hosts: [source, viewer]
links: [[a, b], [a, source], [b, viewer]]
flows:
  - { sender: source, group: 232.1.1.1, receivers: [viewer] }
  - { sender: source, group: 'ff3e::8000:1', receivers: [viewer] }
`);

beforeAll(() =>
  useWireGuard(lab, { a: { b: ['b'] }, b: { a: ['a'] } }, (router, device) =>
    ip(lab, router, `link add ${device} type wireguard`),
  ),
);

it.each([
  ['232.1.1.1', 1472],
  ['ff3e::8000:1', 1452],
])('%s crosses the tunnel, short or of full size', async (group, fullSize) => {
  const [sender, viewer] = [await lab.sender('source', group), await lab.receiver('viewer', group)];
  for (const size of [64, fullSize]) await expectDelivery(sender, [viewer], { size });
});
