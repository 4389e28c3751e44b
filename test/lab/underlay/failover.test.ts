// Links fail under real traffic. While SPF is held back, only a repair can keep the viewers served.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { waitUntilReady } from '../../../src/lab/readiness.js';
import { bfdFailures, expectSessions, PATIENT_BFD } from '../../support/bfd.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { expectNoLoss, restart } from '../../support/lab/restart.js';

const HELD = { 'initial-delay': '60s', 'short-delay': '60s', 'long-delay': '60s' };
const PROMPT = { 'long-delay': '50ms' };

//        b ──── d ── viewer      From a, d is behind b, and p is the alternate: over IPv6, without BIER.
//  a <         /                 From p, the PHP requester e has a short link and a long one.
//        p ───┘
//        ╚═ e ── viewer-e
describe.each(spread('bierv6'))('a link that fails, over $encapsulation', (row) => {
  const lab = sharedLab(
    over(
      row,
      `
config:
  isis: { bfd: ${PATIENT_BFD}, spf: { long-delay: 50ms } }
routers: { a: , b: , p: { bier: false }, d: , e: { php-request: true } }
hosts: [source, viewer, viewer-e]
links:
  - { nodes: [a, b], capture: true }
  - [a, p]
  - [b, d]
  - { nodes: [p, d], metric: 15 }
  - { nodes: [p, e], name: short, capture: true }
  - { nodes: [p, e], name: long, metric: 20 }
  - [a, source]
  - [d, viewer]
  - [e, viewer-e]
flows: { sender: source, group: 232.1.1.1, receivers: [viewer, viewer-e] }
`,
    ),
  );
  const alternate = row.isRfc8296 ? 'p' : 'd';
  const spfRuns = async (router) => (await lab.show(router, 'counters'))['isis-spf-runs'];
  const setSpf = (router, spf) => lab.reload(router, (config) => (config.isis.spf = spf));
  const neighborOfD = async () => (await lab.show('a', 'bift')).find(({ bfrIds }) => bfrIds.includes(4)).name;

  async function startWatching() {
    for (const [router, count] of Object.entries({ a: 2, p: 4 })) {
      await expectSessions(lab, router, count);
      const states = async () => (await lab.show(router, 'isis neighbors')).map(({ state }) => state);
      await expect.poll(states).toEqual(Array(count).fill('up'));
    }
    await waitUntilReady(lab.plan);
    const sender = await lab.sender('source', '232.1.1.1');
    const viewers = [await lab.receiver('viewer', '232.1.1.1'), await lab.receiver('viewer-e', '232.1.1.1')];
    await expectDelivery(sender, viewers);
    return { sender, viewers };
  }

  /** Sends all the while, and requires that no datagram arrives twice. */
  async function underTraffic({ sender, viewers }, action) {
    let isDone = false;
    const sending = async () => {
      while (!isDone) await sender.send(2).then(() => sleep(2));
    };
    await Promise.all([sending(), action().finally(() => (isDone = true))]);
    await expectDelivery(sender, viewers);
    for (const viewer of viewers) expect(viewer.numbers()).toEqual([...new Set(viewer.numbers())]);
  }

  test('has its alternate shown beforehand', async () => {
    const { stdout } = await lab.bierctl('a', 'show', 'isis', 'alternates');
    const onLink = row.core === 'ipv4' ? '10.0.\\S+' : 'fe80:\\S+';
    const neighbor = row.isRfc8296 ? lab.router('p').prefix : '2001:db8:b::4';
    expect(stdout).toMatch(new RegExp(` 4 +d +node +${neighbor} +${onLink}%to-p`));
    expect((await lab.bierctl('a', 'show', 'bfd')).stdout).toMatch(
      new RegExp(`to-b +${onLink} +up +up +100 `),
    );
  });

  test('is not what BFD makes of a planned restart', async () => {
    const { sender, viewers } = await startWatching();
    const logged = lab.log('a').length;
    await expectNoLoss([[sender, ...viewers]], { 'restart of b': () => restart(lab, 'b') });
    await expectSessions(lab, 'a', 2);
    expect(lab.log('a').slice(logged)).not.toMatch(/BFD session|adjacency down/);
  });

  test.for([
    ['no-carrier', 'a', 'b'],
    ['silent', 'a', 'b'],
    ['no-carrier', 'p', 'short'],
  ])('(%s, from %s to %s) is repaired before SPF runs', async ([condition, router, towards]) => {
    const traffic = await startWatching();
    expect(await neighborOfD()).toBe('b');
    await setSpf(router, HELD);
    const [runs, failures] = [await spfRuns(router), await bfdFailures(lab, router)];
    await underTraffic(traffic, async () => {
      await lab.condition(router, towards, condition);
      await traffic.sender.reach(...traffic.viewers);
    });
    expect(await spfRuns(router)).toBe(runs);
    expect(await neighborOfD()).toBe(router === 'a' ? alternate : 'b');
    if (condition === 'silent') expect(await bfdFailures(lab, router)).toBe(failures + 1);

    await underTraffic(traffic, async () => {
      await setSpf(router, PROMPT);
      await expect.poll(() => spfRuns(router)).toBeGreaterThan(runs);
      await lab.condition(router, towards, 'working');
      await expect.poll(neighborOfD).toBe('b');
      await waitUntilReady(lab.plan);
    });
  });
});
