// Full-size datagrams from ordinary sockets, across links that are narrower than they are.
import { beforeAll, describe, expect, it } from 'vitest';
import { request } from '../../../src/control/client.js';
import { ip } from '../../support/lab/daemon.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { sharedLab, startLab } from '../../support/lab/lab.js';

/** With the longest datagram that its sender's link takes whole. */
const GROUPS = [
  ['239.1.1.1', 1472],
  ['ff1e::1', 1452],
];
const ON_HOST = { interface: 'bier0' };

it('routers with default settings carry full-size datagrams over a core of 1500', async () => {
  const lab = await startLab(`
mtu: 1500
config: { instances: [{ name: public, bmld: {} }] }
routers: [a, b]
hosts: [source, viewer]
links: [[a, b], [a, source], [b, viewer]]
`);
  for (const [group, size] of GROUPS)
    await expectDelivery(await lab.sender('source', group), [await lab.receiver('viewer', group)], {
      size,
      count: 100,
    });
  expect((await lab.show('a', 'counters'))['ingress-fragmented']).toBeGreaterThan(100);
});

// Static neighbours tell the ingress nothing of the narrow link.
describe.each(spread('bierv6', 'mpls'))('past a narrow link over $encapsulation', (row) => {
  const joins = GROUPS.map(([group]) => ({ group, interface: 'bier0' }));
  const flows = GROUPS.map(([group]) => ({
    sender: 'source',
    group,
    receivers: ['viewer', 'thin'],
    'any-source': true,
  }));
  const lab = sharedLab(
    over(
      row,
      `
underlay: static
mtu: 1500
routers:
  a: { config: { instances: [{ name: public, host-interface: bier0, static-joins: ${JSON.stringify(joins)} }] } }
  t: {}
  b: {}
  c: { php-request: true }
hosts: [source, viewer, thin]
links:
  - [a, t]
  - { nodes: [t, b], mtu: 1300 }
  - [t, c]
  - [a, source]
  - [b, viewer]
  - { nodes: [c, thin], mtu: 1280 }
flows: ${JSON.stringify(flows)}
`,
    ),
  );
  beforeAll(() => ip(lab, 'a', 'address add 10.9.9.1/32 dev bier0'));

  describe.each(['xdp', 'tc'])('on %s', (mode) => {
    beforeAll(async () => {
      for (const router of ['a', 't', 'b', 'c']) {
        await lab.reload(router, (config) => (config.dataplane = { mode }));
        expect(await request(lab.paths(router).stateDir, 'status')).toMatchObject({ mode });
      }
    });

    it.each(GROUPS)('%s arrives in every size up to %i', async (group, longest) => {
      const sender = await lab.sender('source', group);
      const receivers = [
        await lab.receiver('viewer', group),
        await lab.receiver('thin', group),
        await lab.receiver('a', group, ON_HOST),
      ];
      await sender.reach(...receivers);
      // The longest go first, since an IPv6 source fragments by itself after a Packet Too Big.
      const sizes = Array.from({ length: 300 }, (_, at) => longest - at);
      const lengths = () => receivers.map(({ datagrams }) => datagrams.map(({ payload }) => payload.length));
      for (const [at, size] of sizes.entries()) {
        await sender.send(1, size);
        if (at % 50 === 49) await expect.poll(lengths).toEqual(receivers.map(() => sizes.slice(0, at + 1)));
      }
    });
  });

  it('a host interface gets fragments for the MTU that the operator gave it', async () => {
    await ip(lab, 'a', 'link set bier0 mtu 1280');
    const [sender, receiver] = [
      await lab.sender('source', '239.1.1.1'),
      await lab.receiver('a', '239.1.1.1', ON_HOST),
    ];
    await expect.poll(() => sender.send(1, 1350).then(() => receiver.datagrams.length)).toBeGreaterThan(0);
    await expectDelivery(sender, [receiver], { size: 1472 });
  });

  it('each router counts what it fragmented', async () => {
    const counters = { a: 'ingress-fragmented', t: 'transit-fragmented', c: 'egress-fragmented' };
    const count = (router) => lab.show(router, 'counters').then((all) => all[counters[router]]);
    const [sender, receiver] = [
      await lab.sender('source', '239.1.1.1'),
      await lab.receiver('thin', '239.1.1.1'),
    ];
    const before = await Promise.all(Object.keys(counters).map(count));
    await expectDelivery(sender, [receiver], { size: 1472, count: 10 });
    expect(await Promise.all(Object.keys(counters).map(count))).toEqual(before.map((each) => each + 10));
  });
});
