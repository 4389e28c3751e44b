import { setTimeout as pause } from 'node:timers/promises';
import { afterEach, describe, expect, test } from 'vitest';
import { over, spread } from '../../support/lab/encapsulations.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { expectDelivery, expectNotCarried, expectWanted } from '../../support/lab/traffic.js';
import { FAMILIES, mvpnFlow, protocolFaults } from '../../support/lab/mvpn.js';

const [SPARE, EAST, WEST] = [2, 4, 5];

describe.each(spread('bierv6'))('examples/labs/mvpn-tunnels.yaml over $encapsulation', (row) => {
  const lab = sharedLab(over(row, exampleLab('mvpn-tunnels')));
  afterEach(async () => expect(await protocolFaults(lab, ['head', 'spare', 'east', 'west'])).toEqual([]));

  test('a fast flow moves to a selective tunnel and back, and every datagram arrives once', async () => {
    const toWest = await lab.capture('rr', 'west');
    const streams = [];
    for (const { ssm } of FAMILIES) {
      const sender = await lab.sender('red-source', ssm(1));
      streams.push({
        sender,
        receiver: await lab.receiver('red-east', ssm(1), { source: sender.source }),
        sent: [],
      });
    }
    const expectTunnels = async (tunnel, bfrIds) => {
      for (const { sender } of streams)
        await mvpnFlow(lab, 'head', 'red', sender).toMatchObject({ tunnel, bfrIds });
    };
    await expectTunnels('inclusive', [SPARE, EAST, WEST]);
    for (const { sender, receiver } of streams) await sender.reach(receiver);

    // At most 100 a second: under 200 kbps while they are small, and over it, on a busy machine too, while large.
    let [count, size] = [1, 64];
    const sending = (async () => {
      for (; count > 0; await pause(10))
        for (const { sender, sent } of streams) sent.push(...(await sender.send(count, size)));
    })();
    try {
      for (const { sender } of streams) await expect.poll(() => sender.countIn(toWest)).toBeGreaterThan(0);
      [count, size] = [4, 1400];
      await expectTunnels('selective', [EAST]);
      [count, size] = [1, 64];
      await expectTunnels('inclusive', [SPARE, EAST, WEST]);
    } finally {
      count = 0;
      await sending;
    }
    for (const { sender, receiver, sent } of streams) {
      await sender.reach(receiver);
      expect(receiver.numbers()).toEqual(sent);
      expect(sender.countIn(toWest)).toBeLessThan(sent.length);
    }
  });

  describe.each(FAMILIES)('IPv$family', ({ ssm }) => {
    test('a wildcard tunnel takes a flow to the leaves that want any', async () => {
      const toWest = await lab.capture('rr', 'west');
      const sender = await lab.sender('blue-source', ssm(2));
      const { source, group } = sender;
      const east = await lab.receiver('blue-east', group, { source });
      await expectNotCarried(sender, [toWest], [east]);
      await mvpnFlow(lab, 'east', 'blue', sender).toMatchObject({ tunnel: 'wildcard' });

      await lab.receiver('blue-west', ssm(3), { source });
      await expectWanted(lab, 'head', { instance: 'blue', source, group }, [EAST, WEST]);
      await expectDelivery(sender, [east]);
    });

    test('each leaf gets a flow from both roots, and accepts the one that it chose', async () => {
      const group = ssm(4);
      const [first, twin] = [await lab.sender('red-source', group), await lab.sender('red-twin', group)];
      const { source } = first;
      const [east, west] = [
        await lab.receiver('red-east', group, { source }),
        await lab.receiver('red-west', group, { source }),
      ];
      await mvpnFlow(lab, 'east', 'red', first).toMatchObject({ upstream: lab.router('head').prefix });
      await mvpnFlow(lab, 'west', 'red', first).toMatchObject({ upstream: lab.router('spare').prefix });
      const refused = async () => (await lab.show('east', 'counters'))['egress-wrong-root'];
      const before = await refused();
      await expectDelivery(first, [east], { others: [west] });
      await expectDelivery(twin, [west], { others: [east] });
      expect(await refused()).toBeGreaterThanOrEqual(before + 20);
    });
  });

  test('a leaf moves to the other root when its own loses the source, or the core', async () => {
    const [first, twin] = [
      await lab.sender('red-source', '232.5.5.5'),
      await lab.sender('red-twin', '232.5.5.5'),
    ];
    const east = await lab.receiver('red-east', first.group, { source: first.source });
    await expectDelivery(first, [east]);
    await lab.run('head', 'ip', ['link', 'set', 'to-red-source', 'down']);
    await expectDelivery(twin, [east]);
    await lab.run('head', 'ip', ['link', 'set', 'to-red-source', 'up']);
    await expectDelivery(first, [east]);
    await lab.link('head', 'rr', 'down');
    await expectDelivery(twin, [east]);
  });
});
