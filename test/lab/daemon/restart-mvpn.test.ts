// PEs and their route reflector are killed and restarted under traffic, with default settings.
import { expect, test } from 'vitest';
import { over, spread } from '../../support/lab/encapsulations.js';
import { startLab } from '../../support/lab/lab.js';
import { protocolFaults } from '../../support/lab/mvpn.js';
import { expectNoLoss, killAndStart, restart } from '../../support/lab/restart.js';

const LAB = `
routers:
  head:
    config:
      bgp: { as: 65000, router-id: 192.0.2.1, neighbors: &rr [{ address: 2001:db8::2, as: 65000 }] }
      instances: [{ name: red, mvpn: &vpn { rd: 65000:1, route-targets: [65000:100] } }]
  rr:
    config:
      bgp:
        as: 65000
        router-id: 192.0.2.2
        neighbors:
          - { address: 2001:db8::1, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::3, as: 65000, route-reflector-client: true }
  leaf:
    config:
      bgp: { as: 65000, router-id: 192.0.2.3, neighbors: *rr }
      instances: [{ name: red, mvpn: *vpn, pim: {} }]
  customer:
    config:
      instances: [{ name: red, pim: {}, source-routes: [{ prefix: 0.0.0.0/0, interface: to-leaf }] }]
hosts: [source, tv, viewer]
links:
  - { nodes: [head, source], instance: red }
  - [head, rr]
  - [rr, leaf]
  - { nodes: [leaf, tv], instance: red }
  - { nodes: [leaf, customer], instance: red }
  - { nodes: [customer, viewer], instance: red }
`;

test.for(spread('mpls'))(
  'over $encapsulation, root, transit and leaf lose and repeat nothing',
  async (row) => {
    const lab = await startLab(over(row, LAB));
    const [channel, any] = [await lab.sender('source', '232.1.1.1'), await lab.sender('source', 'ff15::1:1')];
    const streams = [
      [channel, await lab.receiver('viewer', channel.group, { source: channel.source })],
      [any, await lab.receiver('tv', any.group)],
    ];
    const routers = ['head', 'rr', 'leaf'];
    const steps = {};
    for (const router of routers) {
      steps[`kill -9 of ${router}`] = () => killAndStart(lab, router);
      steps[`restart of ${router}`] = () => restart(lab, router);
    }
    await expectNoLoss(streams, steps);
    expect(await protocolFaults(lab, routers)).toEqual([]);
    for (const router of routers) expect(lab.log(router).match(/"staleFlows":0/g)).toHaveLength(2);
  },
);
