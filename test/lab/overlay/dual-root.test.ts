import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { over, spread } from '../../support/lab/encapsulations.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { expectWanted } from '../../support/lab/traffic.js';
import { FAMILIES, mvpnFlow, protocolFaults } from '../../support/lab/mvpn.js';
import { Streams, whileFrozen } from '../../support/lab/streams.js';

const PROFILES = { bierv6: 'vendor', 'g-bier': 'rfc', mpls: 'rfc', ethernet: 'vendor' };
const LEAVES = [3, 4];

// With static routes a cut path stays cut. The tests follow one another, under the traffic that the first starts.
describe.each(spread('bierv6', 'g-bier', 'mpls'))(
  'examples/labs/dual-root.yaml over $encapsulation',
  (row) => {
    const profile = PROFILES[row.encapsulation];
    const text = exampleLab('dual-root')
      .replace('mvpn: { route-targets', `mvpn: { profile: ${profile}, route-targets`)
      .replace('mvpn: {}', `mvpn: { profile: ${profile} }`)
      .replace('revert: false', 'revert: false, wait-to-restore: 0s');
    // The PHP leaf needs labels to tell the public instance's roots apart.
    const withLabels = text.replace(
      /rd: 65000:([12]) } }/g,
      (vpn, root) => `${vpn}, { name: public, label: ${100 * root} }`,
    );
    const lab = sharedLab(`underlay: static\n${over(row, row.isRfc8296 ? withLabels : text)}`);
    const [one, two] = ['one', 'two'].map((root) => lab.router(root).prefix);
    const streams = new Streams();

    async function expectBothRootsSending() {
      for (const { instance, sender } of streams.all) {
        const name = { instance, source: sender.source, group: sender.group };
        for (const root of ['one', 'two']) await expectWanted(lab, root, name, LEAVES);
      }
    }

    async function expectActive(leaf, root) {
      for (const { instance, sender } of streams.all)
        await mvpnFlow(lab, leaf, instance, sender).toMatchObject({
          activeUpstream: lab.router(root).prefix,
        });
    }

    async function setFeeds(root, state) {
      for (const feed of ['red-feed', 'tv-feed']) await lab.link(root, feed, state);
    }

    const onlyAt = (leaf) => (host) => Number(host.endsWith(leaf));
    const switchesAt = (leaf) =>
      lab
        .log(leaf)
        .split('\n')
        .filter((line) => line.includes('switched to its other root'));

    beforeAll(async () => {
      for (const { ssm } of FAMILIES) {
        await streams.add(lab, 'red', 'red-source', ['red-east', 'red-west'], ssm(1));
        await streams.add(lab, 'public', 'studio', ['tv-east', 'tv-west'], ssm(1));
      }
    });
    afterAll(() => streams.stop());

    test('both roots send, and each leaf delivers one copy, from the root that it prefers', async () => {
      await expectBothRootsSending();
      streams.start();
      await streams.expectSince(await streams.arrive());
      await expectActive('east', 'one');
      await expectActive('west', 'two');
      expect((await lab.show('east', 'counters'))['egress-spare-root']).toBeGreaterThan(0);
      expect((await lab.bierctl('west', 'show', 'mvpn')).stdout).toMatch(
        new RegExp(`red +10.0.1.3 +232.1.1.1 +leaf +selective +${two} +${one} +${two} `),
      );
    });

    test.each([
      ['source link', (state) => setFeeds('one', state)],
      ['path', (state) => lab.link('one', 'east', state)],
    ])('XDP alone gets round a failed %s, and the way back loses nothing', async (_, setState) => {
      const [before, logged] = [await streams.arrive(), switchesAt('east').length];
      await whileFrozen(lab, ['east'], async () => {
        await setState('down');
        await streams.expectSince(before, onlyAt('east'));
      });
      await expectActive('east', 'two');
      const [flow] = (await lab.show('east', 'flows')).filter(({ instance }) => instance === 'red');
      expect(flow.activeRoot).toMatch(row.isRfc8296 ? /^label \d+ of BFR-id 2$/ : /^2001:db8:a:1::2$/);
      await expect.poll(() => switchesAt('east').length).toBeGreaterThanOrEqual(logged + 4);

      const onStandby = await streams.arrive();
      await setState('up');
      await expectActive('east', 'one');
      await streams.expectSince(onStandby);
    });

    test('a leaf that does not revert stays with the standby', async () => {
      const before = await streams.arrive();
      await expectBothRootsSending();
      await setFeeds('two', 'down');
      await expectActive('west', 'one');
      await setFeeds('two', 'up');
      await expectBothRootsSending();
      await streams.arrive(20);
      await expectActive('west', 'one');
      await streams.expectSince(before, onlyAt('west'));
      const { standbyRoot } = (await lab.show('west', 'mvpn'))
        .find(({ instance }) => instance === 'red')
        .flows.find(({ group }) => group === 'ff3e::8000:1');
      expect(standbyRoot).toMatch(row.isRfc8296 ? /^label \d+ of any router$/ : /^2001:db8:a:1::1$/);
      expect((await lab.bierctl('west', 'show', 'flows')).stdout).toContain(`${standbyRoot} (standby)`);
      const named = (line) =>
        ['red', '2001:db8:f:1::3', 'ff3e::8000:1', standbyRoot].every((word) => line.includes(word));
      expect(switchesAt('west').some(named)).toBe(true);
    });

    test('XDP alone gets round a failed root, and the withdrawal of its routes loses no more', async () => {
      const before = await streams.arrive();
      let onStandby;
      await whileFrozen(lab, ['east', 'west'], async () => {
        await lab.stop('one');
        await streams.expectSince(before, () => 1);
        onStandby = await streams.arrive();
      });
      for (const { instance, sender } of streams.all) {
        for (const leaf of ['east', 'west']) {
          const alone = { upstream: two, unprotected: 'no second root' };
          await mvpnFlow(lab, leaf, instance, sender).toMatchObject(alone);
        }
      }
      await streams.expectSince(onStandby);
      expect(await protocolFaults(lab, ['two', 'east', 'west'])).toEqual([]);
    });
  },
);
