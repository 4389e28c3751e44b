// FRR's pimd as a customer router between two bierd: source - up - frr - down - viewer.
// It need not forward, as a kernel may lack multicast routing: the traffic is taken from the link in front of it.
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { decodePimFrame } from '../../src/overlay/pim/frame.js';
import { Frr } from '../support/lab/frr.js';
import { tshark, withPcap } from '../support/isis-tshark.js';
import { sharedLab } from '../support/lab/lab.js';

const [UP, FRR_LEFT, FRR_RIGHT, DOWN] = ['10.0.2.1', '10.0.2.2', '10.0.3.1', '10.0.3.2'];
const SOURCE = '10.0.1.2';

const NETWORK = `
underlay: none
config:
  instances:
    - name: public
      pim:
        hello-interval: 1s
        rendezvous-points:
          - { address: ${UP}, groups: 239.1.0.0/16 }
          - { address: ${FRR_RIGHT}, groups: 239.2.0.0/16 }
routers:
  up:
  frr: { bier: false, daemon: false, routes: [{ to: 10.0.1.0/24, via: ${UP} }, { to: 10.0.4.0/24, via: ${DOWN} }] }
  down:
    config:
      instances:
        - name: public
          source-routes: [{ prefix: 10.0.0.0/22, interface: right, next-hop: ${FRR_RIGHT} }]
hosts: [source, viewer]
links:
  - [up, source]
  - { nodes: [up, frr], name: left, instance: public, capture: true }
  - { nodes: [frr, down], name: right, instance: public, capture: true }
  - [down, viewer]
`;

const PIMD = `
ip pim rp ${UP} 239.1.0.0/16
ip pim rp ${FRR_RIGHT} 239.2.0.0/16
interface left
 ip pim
 ip pim hello 1
 ip pim drpriority 5
interface right
 ip pim
 ip pim hello 1`;

describe("FRR's pimd", () => {
  const lab = sharedLab(NETWORK);
  let frr, links;
  beforeAll(async () => {
    links = [await lab.capture('frr', 'left'), await lab.capture('frr', 'right')];
  });
  beforeEach(async () => {
    frr ??= await Frr.start(lab, 'frr', { pimd: PIMD });
    const neighbors = async () => Object.values(await frr.json('show ip pim neighbor')).flatMap(Object.keys);
    await expect.poll(neighbors).toEqual([UP, DOWN]);
  });

  const portsAtUp = (source, group) => async () =>
    (await lab.show('up', 'flows')).find((flow) => flow.source === source && flow.group === group)?.ports ??
    [];

  test('elects the same DRs, by priority and by address', async () => {
    const drOf = async (router, name) =>
      (await lab.show(router, 'pim interfaces')).find((row) => row.interface === name && row.family === 4).dr;
    await expect
      .poll(async () => [await drOf('up', 'left'), await drOf('down', 'right')])
      .toEqual([FRR_LEFT, DOWN]);
    await expect
      .poll(() => frr.json('show ip pim interface'))
      .toMatchObject({ left: { pimDesignatedRouter: FRR_LEFT }, right: { pimDesignatedRouter: DOWN } });
    const { stdout } = await lab.bierctl('up', 'show', 'pim', 'neighbors');
    expect(stdout).toMatch(/^public +left +10\.0\.2\.2 +5 +yes /m);
  });

  test.each([
    ['(S,G)', SOURCE, '232.1.1.1'],
    ['(*,G)', undefined, '239.1.1.1'],
  ])(
    'takes a join and a prune of %s from one bierd, and gives them to the other',
    async (_, source, group) => {
      const sender = await lab.sender('source', group);
      const viewer = await lab.receiver('viewer', group, { source });
      await expect.poll(portsAtUp(source, group)).toEqual(['left']);
      await expect.poll(async () => (await sender.send(), sender.countIn(links[0]))).toBeGreaterThan(0);
      viewer.leave(source);
      await expect.poll(portsAtUp(source, group)).toEqual([]);
    },
  );

  test('as RP, takes the Null-Registers of a source and stops them', async () => {
    const sender = await lab.sender('viewer', '239.2.2.2');
    const known = async () => (
      await sender.send(),
      Object.keys((await frr.json('show ip pim upstream'))['239.2.2.2'] ?? {})
    );
    await expect.poll(known).toContain(sender.source);
    const stops = () => links[1].frames.filter(({ bytes }) => decodePimFrame(bytes)?.payload[0] === 0x22);
    await expect.poll(() => stops().length).toBeGreaterThan(0);
  });

  test('finds no fault in what bierd sent, nor does tshark, nor bierd in what pimd sent', async () => {
    for (const router of ['up', 'down']) {
      const counts = Object.entries(await lab.show(router, 'counters'));
      expect(counts.filter(([name, count]) => /^(pim|protocol)-/.test(name) && count > 0)).toEqual([]);
    }
    const frames = links.flatMap((link) => link.frames.map(({ bytes }) => bytes)).filter(decodePimFrame);
    const faults = '!pim || _ws.malformed || _ws.expert.severity >= warning || pim.cksum.status != 1';
    expect(frames.length).toBeGreaterThan(0);
    expect(withPcap(frames, (file) => tshark(file, '-Y', faults))).toBe('');
  });
});
