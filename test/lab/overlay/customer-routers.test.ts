import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { pimChecksum } from '../../../src/overlay/pim/checksum.js';
import { decodePim } from '../../../src/overlay/pim/decode.js';
import { decodePimFrame } from '../../../src/overlay/pim/frame.js';
import { familyOf } from '../../../src/net/address.js';
import { decodeFragment } from '../../../src/net/fragment.js';
import { encodeIpPacket } from '../../../src/net/ip-packet.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { tshark, withPcap } from '../../support/isis-tshark.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { expectDelivery, expectWanted } from '../../support/lab/traffic.js';
import { FAMILIES, flowProblem, mvpnFlow, protocolFaults } from '../../support/lab/mvpn.js';
import { sendIp } from '../../support/lab/raw-ip.js';

const PES = ['pe1', 'pe2', 'pe3'];
const ROUTERS = [...PES, 'ce1', 'ce2'];
const redIn = (config) => config.instances.find(({ name }) => name === 'red');

/** Those of some captures that are no fragments. */
const wholeFrames = (...links) =>
  links
    .flatMap(({ frames }) => frames.map(({ bytes }) => bytes))
    .filter((bytes) => !decodeFragment(bytes.subarray(14)));

const [OVER] = spread('ethernet');

describe(`examples/labs/customer-routers.yaml over ${OVER.encapsulation}`, () => {
  const lab = sharedLab(over(OVER, exampleLab('customer-routers')));
  let links;
  beforeAll(async () => {
    links = [await lab.capture('pe1', 'ce1'), await lab.capture('pe2', 'office')];
  });
  afterEach(async () => expect(await protocolFaults(lab, ROUTERS)).toEqual([]));

  const tree = (router, { source, group }) =>
    expect.poll(async () =>
      (await lab.show(router, 'pim trees')).find((row) => row.source === source && row.group === group),
    );

  test('the routers of the office find each other, and agree on its DR', async () => {
    const drs = async (router) =>
      (await lab.show(router, 'pim interfaces'))
        .filter((row) => row.interface === 'office')
        .map(({ neighbors, dr }) => [neighbors, dr]);
    for (const router of ['pe2', 'pe3', 'ce2']) {
      await expect
        .poll(() => drs(router))
        .toEqual([
          [2, '10.0.5.2'],
          [2, 'fe80::ff:fe00:502'],
        ]);
    }
  });

  describe.each(FAMILIES)('IPv$family', ({ family, ssm, asm }) => {
    test('a join travels from the viewer to the source, and so does the prune', async () => {
      const sender = await lab.sender('source', ssm(1));
      const viewer = await lab.receiver('viewer', ssm(1), { source: sender.source });
      await expectDelivery(sender, [viewer]);
      await expectWanted(lab, 'pe1', { instance: 'red', source: sender.source, group: ssm(1) }, [2]);
      viewer.leave(sender.source);
      await tree('ce1', sender).toSatisfy((row) => !row?.interfaces.length);
      await mvpnFlow(lab, 'pe1', 'red', sender).toBeUndefined();
    });

    test('a source registers with its PE, and reaches an any-source viewer at another site', async () => {
      const sender = await lab.sender('source', asm(2));
      await expectDelivery(sender, [await lab.receiver('viewer', asm(2))]);
      await mvpnFlow(lab, 'pe1', 'red', sender).toMatchObject({ sourceActive: true });
    });

    // bierd's own Registers carry no data, so these are made here. The kernel fragments the full-sized one.
    test.each([
      [100, asm(8)],
      [1500, asm(9)],
    ])('a Register around a packet of %i bytes is stopped, and pulls its source', async (size, group) => {
      const sender = await lab.sender('source', group);
      const viewer = await lab.receiver('viewer', group);
      const rp = family === 4 ? '10.255.0.1' : '2001:db8:ff::1';
      const payload = Buffer.alloc(size - (family === 4 ? 20 : 40));
      const data = encodeIpPacket({
        source: sender.source,
        destination: group,
        protocol: 17,
        ttl: 8,
        payload,
      });
      const endpoints = { source: lab.address('ce1', family, 'pe1'), destination: rp };
      const header = Buffer.of(0x21, 0, 0, 0, 0, 0, 0, 0);
      header.writeUInt16BE(pimChecksum(header, endpoints), 2);
      await lab.run('ce1', 'ip', ['route', 'replace', rp, 'via', lab.address('pe1', family, 'ce1')]);
      lab.inside('ce1', () => sendIp(rp, 103, Buffer.concat([header, data])));

      const answers = () =>
        wholeFrames(links[0])
          .flatMap((bytes) => decodePimFrame(bytes) ?? [])
          .filter(({ source }) => source === rp)
          .map((frame) => ({ ...decodePim(frame.payload, frame), to: frame.destination }));
      const stop = { type: 'register-stop', source: sender.source, group, to: endpoints.source };
      await expect.poll(answers).toContainEqual(stop);
      // The source has not sent yet, so only the Register can have built its tree.
      await tree('ce1', sender).toMatchObject({ interfaces: ['to-pe1'] });
      await expectDelivery(sender, [viewer]);
    });

    test.each([ssm(3), asm(3)])(
      'when two PEs forward %s onto the office, an Assert leaves one',
      async (group) => {
        const sender = await lab.sender('source', group);
        const options = { source: group === ssm(3) ? sender.source : undefined };
        const viewer = await lab.receiver('viewer', group, options);
        await sender.reach(viewer);
        await tree('pe2', sender).toMatchObject({ interfaces: ['office'] });
        const desk = await lab.receiver('desk', group, options);
        // The higher address wins, unless the other PE is first on the source's own tree.
        const hasLost = async (pe) =>
          (await lab.show(pe, 'pim trees')).some(
            (row) => row.group === group && row.lostAsserts.includes('office'),
          );
        const isDecided = async () => {
          await sender.reach(viewer);
          const winners = [];
          for (const bfrId of [2, 3]) if (!(await hasLost(`pe${bfrId}`))) winners.push(bfrId);
          const { bfrIds } = (await lab.show('pe1', 'flows')).find(
            (flow) => flow.source && flow.group === group,
          );
          return winners.length === 1 && `${bfrIds}` === '2,3';
        };
        await expect.poll(isDecided, { message: 'one PE has lost, and stands by for the other' }).toBe(true);
        await expectDelivery(sender, [viewer, desk]);
      },
    );
  });

  test('the PE that is the DR and has won the Assert gives way when it loses the core', async () => {
    const streams = [];
    for (const { ssm } of FAMILIES) {
      const sender = await lab.sender('source', ssm(7));
      const options = { source: sender.source };
      const receivers = [
        await lab.receiver('viewer', ssm(7), options),
        await lab.receiver('desk', ssm(7), options),
      ];
      const lostAsserts = async () => {
        await sender.reach(...receivers);
        const trees = await lab.show('pe2', 'pim trees');
        return trees.find(({ group }) => group === ssm(7))?.lostAsserts;
      };
      await expect.poll(lostAsserts).toEqual(['office']);
      streams.push({ sender, receivers });
    }
    await lab.link('pe1', 'pe3', 'down');
    for (const { sender, receivers } of streams) await expectDelivery(sender, receivers);
    await lab.link('pe1', 'pe3', 'up');
  });

  test('with the RP in a customer router, the shared tree crosses the core', async () => {
    const rendezvousPoints = [4, 6].map((family) => ({ address: lab.address('ce1', family, 'source') }));
    for (const router of ROUTERS) {
      await lab.reload(router, (config) => {
        redIn(config).pim['rendezvous-points'] = rendezvousPoints;
        if (PES.includes(router)) redIn(config).mvpn['any-source'] = 'rpt-spt';
      });
    }
    for (const { asm } of FAMILIES) {
      const viewer = await lab.receiver('viewer', asm(4));
      await tree('ce1', { group: asm(4) }).toMatchObject({ interfaces: ['to-pe1'] });
      const sender = await lab.sender('source', asm(4));
      await sender.reach(viewer);
      await mvpnFlow(lab, 'pe1', 'red', sender).toMatchObject({ tunnel: 'selective', bfrIds: [2] });
      await expectDelivery(sender, [viewer]);
    }
  });

  test('show flows tells when the customer router is gone, and the flow returns with it', async () => {
    const sender = await lab.sender('source', '232.5.5.5');
    const viewer = await lab.receiver('viewer', sender.group, { source: sender.source });
    await lab.stop('ce1');
    await flowProblem(lab, 'pe1', sender).toBe('no PIM neighbour towards the source');
    await lab.start('ce1');
    await expectDelivery(sender, [viewer]);
  });

  test('BMLD carries the joins of customer routers too', async () => {
    const knownBy = OVER.isRfc8296 ? { label: 1000 } : { 'static-roots': '2001:db8:a:1::/64' };
    for (const router of PES) {
      await lab.reload(router, (config) => {
        Object.assign(redIn(config), { mvpn: undefined, bmld: {}, ...knownBy });
      });
    }
    for (const { ssm } of FAMILIES) {
      const sender = await lab.sender('source', ssm(6));
      await expectDelivery(sender, [await lab.receiver('viewer', ssm(6), { source: sender.source })]);
    }
  });

  test('tshark finds no fault in any type of message, in either family', () => {
    const isBierds = (bytes) => {
      const frame = decodePimFrame(bytes);
      return frame && decodePim(frame.payload, frame).isNull !== false;
    };
    const frames = wholeFrames(...links).filter(isBierds);
    const kinds = frames
      .map(decodePimFrame)
      .map((frame) => `${decodePim(frame.payload, frame).type} ${familyOf(frame.source)}`);
    const types = ['assert', 'hello', 'join-prune', 'register', 'register-stop'];
    expect(new Set(kinds)).toEqual(new Set(types.flatMap((type) => [`${type} 4`, `${type} 6`])));
    const faults = '!pim || _ws.malformed || _ws.expert.severity >= warning || pim.cksum.status != 1';
    expect(withPcap(frames, (file) => tshark(file, '-Y', faults))).toBe('');
  });
});
