// FRR's pimd as the querier of a LAN, and by its priority the DR. It has no way to the source, and forwards nothing.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Frr } from '../support/lab/frr.js';
import { sharedLab } from '../support/lab/lab.js';
import { expectWanted } from '../support/lab/traffic.js';
import { Streams } from '../support/lab/streams.js';

const NETWORK = `
underlay: static
config:
  instances: [{ name: public, bmld: {} }]
routers:
  head:
  frr: { bier: false, daemon: false }
  leaf: { config: { instances: [{ name: public, pim: { interfaces: [{ name: den }] } }] } }
hosts: [studio, viewer, tv]
links:
  - [head, leaf]
  - [head, studio]
  - { nodes: [frr, leaf, viewer], name: office, instance: public }
  - { nodes: [frr, leaf, tv], name: den, instance: public }
`;

const PIMD = ['office', 'den']
  .map((name) => `interface ${name}\n ip pim\n ip pim hello 1\n ip pim drpriority 5\n ip igmp`)
  .join('\n');

describe("FRR's pimd on LANs where bierd runs PIM, and where it does not", () => {
  const lab = sharedLab(NETWORK);
  const streams = new Streams();
  beforeAll(async () => {
    await streams.add(lab, 'public', 'studio', ['viewer', 'tv'], '239.1.1.1', { anySource: true });
    await streams.add(lab, 'public', 'studio', ['viewer', 'tv'], '232.1.1.1');
  });
  afterAll(() => streams.stop());

  test('wins the elections, costs no packet, and keeps no join or leave from working', async () => {
    streams.start();
    const before = await streams.arrive();
    await Frr.start(lab, 'frr', { pimd: PIMD });
    const ofIpv4 = (view, field) => async () =>
      (await lab.show('leaf', view)).filter(({ family }) => family === 4).map((row) => row[field]);
    const [office, den] = ['office', 'den'].map((link) => lab.address('frr', 4, link));
    await expect.poll(ofIpv4('queriers', 'querier')).toEqual(expect.arrayContaining([office, den]));
    await expect.poll(ofIpv4('pim interfaces', 'dr')).toEqual([den]);

    const sender = await lab.sender('studio', '239.1.1.2');
    const late = [await lab.receiver('viewer', sender.group), await lab.receiver('tv', sender.group)];
    await sender.reach(...late);
    for (const receiver of late) receiver.leave();
    await expectWanted(lab, 'head', { group: sender.group }, []);
    await streams.expectSince(before);
  });
});
