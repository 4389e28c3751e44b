import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { setOffload } from '../../../src/linux/ethtool.js';
import { kernelSnapshot } from '../../support/lab/daemon.js';
import { startLab } from '../../support/lab/lab.js';

const [PORTS, NEIGHBORS, INSTANCES, FLOWS] = [64, 256, 256, 100_000];
const range = (length) => Array.from({ length }, (_, index) => index);
const groupOf = (flow) => `232.${flow >> 16}.${(flow >> 8) & 255}.${flow & 255}`;

it('starts a router of 64 ports, 256 neighbours, 256 instances and 100,000 flows from a file', async () => {
  const lab = await startLab(`
underlay: none
routers: { a: { daemon: false } }
hosts: [source, sinks]
links: [[a, source], [a, sinks]]
`);
  const { directory, config } = lab.paths('a');
  const batch = async (node, lines) => {
    writeFileSync(join(directory, 'batch'), `${lines.join('\n')}\n`);
    await lab.run(node, 'ip', ['-batch', join(directory, 'batch')]);
  };
  await batch(
    'a',
    range(PORTS).map(
      (port) => `link add core${port} type veth peer sink${port} netns bierd.${lab.name}.sinks`,
    ),
  );
  lab.inside('sinks', () => range(PORTS).forEach((port) => setOffload(`sink${port}`, 'gro', true)));
  await batch(
    'a',
    range(PORTS).map((port) => `link set core${port} up`),
  );
  await batch('sinks', [
    ...range(PORTS).map((port) => `link set sink${port} up`),
    ...range(NEIGHBORS).map((each) => `address add fe80::1:${each}/64 dev sink${each % PORTS} nodad`),
  ]);
  await batch(
    'a',
    range(NEIGHBORS).map(
      (each) => `route add 2001:db8:b:1::${each} via fe80::1:${each} dev core${each % PORTS}`,
    ),
  );

  const neighbors = range(NEIGHBORS).map((each) => ({
    address: `2001:db8:b:1::${each}`,
    'bfr-ids': each + 2,
  }));
  const instances = range(INSTANCES).map((each) => ({
    name: `vpn${each}`,
    interfaces: each === 0 ? ['to-source'] : [],
    'source-address': `2001:db8:a:${each}::1`,
    'static-flows': [],
  }));
  for (const flow of range(FLOWS)) {
    instances[(FLOWS - 1 - flow) % INSTANCES]['static-flows'].push({
      group: groupOf(flow),
      'bfr-ids': '2-257',
    });
  }
  const bier = {
    prefix: '2001:db8::1',
    interfaces: range(PORTS).map((port) => `core${port}`),
    'sub-domains': [{ id: 1, 'bfr-id': 1, address: '2001:db8:b::1', 'static-neighbors': neighbors }],
  };
  writeFileSync(config, JSON.stringify({ bier, instances }));
  await lab.start('a');

  const rowsWhere = async (test) => (await lab.show('a', 'bift')).filter(test).length;
  await expect.poll(() => rowsWhere(({ state }) => state === 'up')).toBe(NEIGHBORS);
  const sender = await lab.sender('source', groupOf(FLOWS - 1));
  const sinks = [];
  for (const port of range(PORTS)) sinks.push(await lab.packetSocket('sinks', { interface: `sink${port}` }));
  await sender.send(3);
  // The neighbours are also told the VPNs' names, so the copies are counted by their contents.
  const copiesAt = ({ frames }) =>
    sender.countIn({ frames: frames.filter((frame) => frame[20] === 60).map((bytes) => ({ bytes })) });
  await expect.poll(() => sinks.map(copiesAt)).toEqual(sinks.map(() => (3 * NEIGHBORS) / PORTS));
  expect(await rowsWhere(({ packets }) => packets >= 3)).toBe(NEIGHBORS);

  const flows = await lab.show('a', 'flows');
  expect(flows.length).toBe(FLOWS);
  expect(flows.filter(({ packets }) => packets > 0)).toMatchObject([
    { group: groupOf(FLOWS - 1), packets: 3 },
  ]);

  await lab.stop('a');
  const { links, loopback } = await kernelSnapshot(lab, 'a');
  expect(Object.values(links).filter(({ program }) => program)).toEqual([]);
  expect(loopback.filter((address) => address.startsWith('2001:db8:a:'))).toEqual([]);
}, 300_000);
