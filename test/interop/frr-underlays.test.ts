// The examples in which FRR routes, and bierd follows the kernel.
import { describe, expect, test } from 'vitest';
import { copiesPerLink, expectChannels, openChannel } from '../support/lab/channels.js';
import { exampleLab, sharedLab } from '../support/lab/lab.js';
import { expectNoRoutesOfBierd, interfacesTowards, kernelRoutesOf } from '../support/lab/routes.js';

/** A short datagram, and the longest that the hosts' links take over IPv6. */
const SIZES = [64, 1452];

describe('examples/labs/frr-ospf.yaml', () => {
  const lab = sharedLab(exampleLab('frr-ospf'));

  test('every channel recovers when a remote link is cut, and returns when it is mended', async () => {
    const channels = [
      await openChannel(lab, 'studio', ['tv1', 'tv2'], '232.1.1.1'),
      await openChannel(lab, 'studio', ['tv2'], '232.1.1.2'),
      await openChannel(lab, 'studio', ['tv1', 'tv2'], 'ff3e::8000:1'),
      await openChannel(lab, 'tv1', ['studio', 'tv2'], '232.1.1.3'),
    ];
    const copies = () => copiesPerLink(lab, 'head', ['p1', 'p3'], channels[0]);
    const expectPath = async (first, last) => {
      for (const edge of ['east', 'west']) {
        await expect.poll(() => interfacesTowards(lab, 'head', edge)).toEqual([first]);
        await expect.poll(() => interfacesTowards(lab, edge, 'head')).toEqual([last]);
      }
      for (const size of SIZES) await expectChannels(channels, { size });
    };
    await expectPath('to-p1', 'to-p2');
    // p1 runs bierd, and replicates.
    expect(await copies()).toEqual([1, 0]);

    await lab.link('p1', 'p2', 'down');
    await expectPath('to-p3', 'to-p4');
    // p3 does not, so each egress has a tunnel.
    expect(await copies()).toEqual([0, 2]);

    await lab.link('p1', 'p2', 'up');
    await expectPath('to-p1', 'to-p2');
    expect(await copies()).toEqual([1, 0]);
  });

  test('bierd installs no route', () => expectNoRoutesOfBierd(lab));

  test('a router whose bierd stops is passed like one that never had it', async () => {
    const channel = await openChannel(lab, 'studio', ['tv1', 'tv2'], '232.1.1.4');
    await lab.stop('p1');
    expect(await copiesPerLink(lab, 'head', ['p1', 'p3'], channel)).toEqual([2, 0]);
  });
});

describe.each([
  ['as it is', ''],
  ['with IPv4 loopbacks', 'core: ipv4\nencapsulation: mpls\ntunnel: udp\n'],
])('examples/labs/frr-ebgp.yaml %s', (_variant, keys) => {
  const lab = sharedLab(keys + exampleLab('frr-ebgp'));
  const SPINES = ['spine1', 'spine2'];

  test('the routes are next-hop groups of link-local gateways', async () => {
    const routes = await kernelRoutesOf(lab, 'leaf1', 'proto', 'bgp');
    const { nhid, nexthops } = routes.find(({ dst }) => dst === lab.router('leaf3').prefix);
    expect(nhid).toBeGreaterThan(0);
    expect(nexthops.map(({ gateway, via }) => (gateway ?? via.host).split('::')[0])).toEqual([
      'fe80',
      'fe80',
    ]);
  });

  test('channels share both spines, and recover when a remote link of either is cut', async () => {
    const groups = Array.from({ length: 6 }, (_, index) => [
      `232.1.1.${index + 1}`,
      `ff3e::8000:${index + 1}`,
    ]).flat();
    const channels = await Promise.all([
      ...groups.map((group) => openChannel(lab, 'feed', ['trader1', 'trader2'], group)),
      openChannel(lab, 'trader2', ['feed', 'trader1'], '232.1.2.1'),
    ]);
    const expectPaths = async (spines) => {
      for (const [from, to] of [
        ['leaf1', 'leaf3'],
        ['leaf2', 'leaf3'],
        ['leaf3', 'leaf1'],
        ['leaf3', 'leaf2'],
      ]) {
        await expect
          .poll(() => interfacesTowards(lab, from, to))
          .toEqual(spines.map((spine) => `to-${spine}`));
      }
      for (const size of SIZES) await expectChannels(channels, { size });
    };
    await expectPaths(SPINES);
    const copies = await Promise.all(
      channels.slice(0, groups.length).map((channel) => copiesPerLink(lab, 'leaf1', SPINES, channel)),
    );
    // spine1 replicates. Through spine2, each leaf has a copy of its own.
    expect([...new Set(copies.map(String))].sort()).toEqual(['0,2', '1,0']);

    for (const [cut, other] of [SPINES, SPINES.toReversed()]) {
      await lab.link('leaf3', cut, 'down');
      await expectPaths([other]);
      // zebra must have forgotten the group that the kernel cut down.
      await expect.poll(() => lab.run('leaf3', 'ip', ['nexthop', 'show', 'groups'])).toBe('');
      await lab.link('leaf3', cut, 'up');
      await expectPaths(SPINES);
    }
  });

  test('bierd installs no route', () => expectNoRoutesOfBierd(lab));
});
