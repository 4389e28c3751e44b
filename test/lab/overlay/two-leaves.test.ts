import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { over, spread } from '../../support/lab/encapsulations.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery, expectWanted } from '../../support/lab/traffic.js';
import { FAMILIES, protocolFaults } from '../../support/lab/mvpn.js';
import { Streams, whileFrozen } from '../../support/lab/streams.js';

const LANS = ['tv-igmp', 'tv-pim', 'red-igmp', 'red-pim'];

// `first` has the lower address where that wins the LAN, and the higher where the DR does.
const LAB = `
underlay: static
config:
  bgp: { as: 65000, neighbors: [{ address: 2001:db8::1, as: 65000 }] }
  instances:
    - { name: public, bmld: {} }
    - { name: red, mvpn: { rd: 65000:1, route-targets: [65000:100] } }
routers:
  head:
    config:
      bgp:
        router-id: 192.0.2.1
        neighbors: [{ address: 2001:db8::2, as: 65000 }, { address: 2001:db8::3, as: 65000 }]
  first:
    config:
      bgp: { router-id: 192.0.2.2 }
      instances: &pim
        - { name: public, pim: { interfaces: [{ name: tv-pim }] } }
        - { name: red, pim: { interfaces: [{ name: red-pim }] } }
  second: { config: { bgp: { router-id: 192.0.2.3 }, instances: *pim } }
hosts: [studio, red-source, tv1, tv2, red1, red2]
links:
  - [head, first]
  - [head, second]
  - [head, studio]
  - { nodes: [head, red-source], instance: red }
  - { nodes: [first, second, tv1], name: tv-igmp }
  - { nodes: [second, first, tv2], name: tv-pim }
  - { nodes: [first, second, red1], name: red-igmp, instance: red }
  - { nodes: [second, first, red2], name: red-pim, instance: red }
`;

// The tests follow one another, under the traffic that the first starts.
describe.each(spread('g-bier'))('two leaves on LANs with and without PIM, over $encapsulation', (row) => {
  const lab = sharedLab(over(row, LAB));
  const streams = new Streams();

  /** Waits until one router delivers every stream, and the other holds it ready. */
  async function expectRoles(forwarder, standby) {
    const count = (router, field) => async () =>
      (await lab.show(router, 'flows')).flatMap((flow) => flow[field] ?? []).length;
    await expect.poll(count(forwarder, 'ports')).toBe(streams.all.length);
    if (!standby) return;
    await expect.poll(count(standby, 'standbyPorts')).toBe(streams.all.length);
    for (const { instance, sender } of streams.all) {
      const source = sender.group.match(/^(232|ff3e)/) ? sender.source : undefined;
      await expectWanted(lab, 'head', { instance, source, group: sender.group }, [2, 3]);
    }
  }

  beforeAll(async () => {
    for (const { ssm, asm } of FAMILIES) {
      await streams.add(lab, 'public', 'studio', ['tv1'], asm(1), { anySource: true });
      await streams.add(lab, 'public', 'studio', ['tv2'], ssm(2));
      await streams.add(lab, 'red', 'red-source', ['red1'], ssm(1));
      await streams.add(lab, 'red', 'red-source', ['red2'], ssm(2));
    }
  });
  afterAll(() => streams.stop());

  test('one forwards, while the flows already arrive at the other', async () => {
    await expectRoles('first', 'second');
    streams.start();
    await streams.expectSince(await streams.arrive());
    const flows = (await lab.show('second', 'flows')).filter(({ standbyPorts }) => standbyPorts);
    expect(flows.map(({ packets }) => packets > 0)).toEqual(streams.all.map(() => true));
    expect((await lab.bierctl('second', 'show', 'flows')).stdout).toContain('(red-pim)');
  });

  test('the other takes over the LANs that the first loses, and hands them back, with no duplicate', async () => {
    const before = await streams.arrive();
    for (const lan of LANS) await lab.link('first', lan, 'down');
    await streams.expectSince(before, () => 1);
    for (const lan of LANS) await lab.link('first', lan, 'up');
    await expectRoles('first', 'second');
    await streams.expectSince(before, () => 2);
  });

  test('a silent daemon keeps its LANs for as long as its XDP forwards', async () => {
    // Long enough that a busy machine does not pause the senders for half of it.
    await lab.reload('first', ({ instances }) =>
      instances.forEach((each) => (each.membership = { 'dead-interval': '3s' })),
    );
    const before = await streams.arrive(60);
    await whileFrozen(lab, ['first'], async () => {
      await streams.arrive(450);
      await streams.expectSince(before);
      const late = await lab.receiver('tv1', '239.7.7.7');
      await expectDelivery(await lab.sender('studio', late.group), [late]);
      late.leave();
      await lab.link('head', 'first', 'down');
      await streams.expectSince(before, () => 1);
    });
    await expectRoles('second');
    expect(await protocolFaults(lab, ['head', 'first', 'second'])).toEqual([]);
  });
});
