import { afterEach, describe, expect, test } from 'vitest';
import { addressBytes } from '../../../src/net/address.js';
import { formOf, over, spread } from '../../support/lab/encapsulations.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { expectDelivery, expectNotCarried, expectWanted } from '../../support/lab/traffic.js';
import { FAMILIES, flowProblem, instanceIn, mvpnFlow, protocolFaults } from '../../support/lab/mvpn.js';

const [EAST, WEST] = [3, 4];
const NEXT_HEADER = 20;
const OUTER_SOURCE = [22, 38];
const DESTINATION_OPTIONS = 60;

// The RFCs' profile and the vendors' each run over IPv6 and with labels.
const EXAMPLES = {
  bierv6: 'mvpn-bierv6',
  'g-bier': 'mvpn-g-bier',
  mpls: 'mvpn-bierv6',
  ethernet: 'mvpn-g-bier',
};

describe.each(spread('bierv6', 'g-bier', 'mpls'))('over $encapsulation', (row) => {
  const lab = sharedLab(over(row, exampleLab(EXAMPLES[row.encapsulation])));
  afterEach(async () => expect(await protocolFaults(lab, ['head', 'rr', 'east', 'west'])).toEqual([]));

  /** A sender, and receivers at both leaves, in each VPN. */
  async function bothVpns(group) {
    const vpns = [];
    for (const vpn of ['red', 'blue']) {
      const sender = await lab.sender(`${vpn}-source`, group);
      const receivers = [];
      for (const leaf of ['east', 'west'])
        receivers.push(await lab.receiver(`${vpn}-${leaf}`, group, { source: sender.source }));
      vpns.push({ sender, receivers });
    }
    return vpns;
  }

  describe.each(FAMILIES)('IPv$family', ({ family, ssm, asm, nowhere }) => {
    test('two VPNs with the same (S,G) each reach their own receivers, and only the leaves that join', async () => {
      const group = ssm(1);
      const [red, blue] = [await lab.sender('red-source', group), await lab.sender('blue-source', group)];
      const { source } = red;
      expect(blue.source).toBe(source);
      const [toEast, toWest] = [await lab.capture('rr', 'east'), await lab.capture('rr', 'west')];
      const redEast = await lab.receiver('red-east', group, { source });
      const blueWest = await lab.receiver('blue-west', group, { source });
      await expectNotCarried(red, [toWest], [redEast]);
      await expectNotCarried(blue, [toEast], [blueWest]);

      const redWest = await lab.receiver('red-west', group, { source });
      const blueEast = await lab.receiver('blue-east', group, { source });
      await blue.reach(blueEast);
      await expectDelivery(red, [redEast, redWest], { others: [blueEast, blueWest] });
      await expectDelivery(blue, [blueEast, blueWest], { others: [redEast, redWest] });

      redEast.leave(source);
      await expectWanted(lab, 'head', { instance: 'red', source, group }, [WEST]);
      await expectWanted(lab, 'head', { instance: 'blue', source, group }, [EAST, WEST]);
    });

    test('the PHP leaf gets no BIER header, and knows the VPN by the outer source or label', async () => {
      const sender = await lab.sender('blue-source', ssm(2));
      const links = [await lab.capture('rr', 'east'), await lab.capture('rr', 'west')];
      const receivers = [];
      for (const host of ['blue-east', 'blue-west'])
        receivers.push(await lab.receiver(host, ssm(2), { source: sender.source }));
      await expectDelivery(sender, receivers);
      const outer = ({ frames }) => {
        const { bytes } = frames.find((frame) => sender.countIn({ frames: [frame] }));
        if (!row.isRfc8296) return [bytes[NEXT_HEADER], bytes.subarray(...OUTER_SOURCE)];
        return [
          bytes.readUInt16BE(12),
          bytes.readUInt32BE(formOf(row, bytes) === 'bier' ? 14 + 12 + 32 : 14) >>> 12,
        ];
      };
      if (row.isRfc8296) {
        const { root } = (await lab.show('east', 'mvpn'))
          .find(({ instance }) => instance === 'blue')
          .flows.find(({ group }) => group === ssm(2));
        const label = Number(/^label (\d+) of BFR-id 1$/.exec(root)[1]);
        return expect(links.map(outer)).toEqual([
          [row.etherType, label],
          [0x8848, label],
        ]);
      }
      const root = addressBytes('2001:db8:a:2::1');
      expect(links.map(outer)).toEqual([
        [DESTINATION_OPTIONS, root],
        [family === 4 ? 4 : 41, root],
      ]);
    });

    test('the public instance carries source-specific and any-source groups', async () => {
      for (const group of [ssm(3), asm(3)]) {
        const sender = await lab.sender('studio', group);
        const options = { source: group === ssm(3) ? sender.source : undefined };
        const viewers = [
          await lab.receiver('tv-east', group, options),
          await lab.receiver('tv-west', group, options),
        ];
        await expectDelivery(sender, viewers, { others: [await lab.receiver('red-east', group, options)] });
      }
    });

    test('an any-source group finds its sources at every site, in its own VPN', async () => {
      const group = asm(4);
      const [red, blue] = [await lab.receiver('red-east', group), await lab.receiver('blue-east', group)];
      await flowProblem(lab, 'east', { group }).toBe('no active source');
      for (const host of ['red-source', 'red-west'])
        await expectDelivery(await lab.sender(host, group), [red], { others: [blue] });
      await expectDelivery(await lab.sender('blue-source', group), [blue], { others: [red] });
    });

    test('show flows tells of a source without a route, and of one without a leaf', async () => {
      await lab.receiver('red-east', ssm(5), { source: nowhere });
      await flowProblem(lab, 'east', { source: nowhere, group: ssm(5) }).toBe('no route to the source');
      const sender = await lab.sender('red-source', asm(5));
      await sender.send();
      await flowProblem(lab, 'head', sender).toBe('no leaf');
    });
  });

  test('show mvpn and show flows print the members, the flows and their problems', async () => {
    const sender = await lab.sender('red-source', '232.2.2.2');
    await sender.reach(await lab.receiver('red-east', sender.group, { source: sender.source }));
    await mvpnFlow(lab, 'head', 'red', sender).toMatchObject({
      role: 'root',
      tunnel: 'selective',
      bfrIds: [EAST],
    });
    await lab.receiver('red-east', sender.group, { source: '203.0.113.1', port: 5002 });
    await flowProblem(lab, 'east', { source: '203.0.113.1', group: sender.group }).toBeDefined();
    const { stdout } = await lab.bierctl('east', 'show', 'mvpn');
    const head = lab.router('head').prefix;
    const root = row.isRfc8296 ? '' : ' 2001:db8:a:1::1$';
    expect(stdout).toMatch(new RegExp(`^red +${head} +65000:1 +IPv4.*IPv6.*${root}`, 'm'));
    expect(stdout).toMatch(new RegExp(`^red +10.9.9.2 +232.2.2.2 +leaf +selective +${head} `, 'm'));
    expect((await lab.bierctl('east', 'show', 'flows')).stdout).toMatch(
      /^red +203\.0\.113\.1 .* no route to the source$/m,
    );
  });

  test('programs on a PE send and receive through its host interface', async () => {
    for (const [router, address] of [
      ['head', '10.8.8.1/32'],
      ['east', '10.8.8.3/32'],
    ]) {
      await lab.reload(router, (config) => (instanceIn(config, 'red')['host-interface'] = 'red0'));
      await lab.run(router, 'ip', ['address', 'add', address, 'dev', 'red0']);
    }
    const sender = await lab.sender('head', '239.3.3.3', { interface: 'red0' });
    const receivers = [
      await lab.receiver('east', sender.group, { interface: 'red0' }),
      await lab.receiver('red-west', sender.group),
    ];
    await expectDelivery(sender, receivers);
  });

  // This does not depend on the encapsulation.
  if (row.encapsulation === 'bierv6') {
    test('a leaf says why it cannot use a tunnel, and flows return after the root restarts', async () => {
      const [red, blue] = await bothVpns('232.4.4.4');
      await lab.reload(
        'east',
        (config) => (instanceIn(config, 'public')['static-roots'] = '2001:db8:a:1::1'),
      );
      await flowProblem(lab, 'east', red.sender).toMatch(/^no tunnel: /);
      await lab.reload('east', (config) => delete instanceIn(config, 'public')['static-roots']);
      await lab.restart('head');
      await expectDelivery(red.sender, red.receivers, { others: blue.receivers });
      await expectDelivery(blue.sender, blue.receivers, { others: red.receivers });
    });
  }
});
