import { describe, expect, onTestFinished, test } from 'vitest';
// The thread runs compiled code.
import { BfdThread } from '../../../dist/src/daemon/bfd/thread.js';
import { libc } from '../../../src/linux/libc.js';
import { listenUdp, openUdpSender, sendUdp } from '../../../src/linux/link-udp.js';
import { bfdFailures, expectSessions, PATIENT_BFD } from '../../support/bfd.js';
import { sharedLab, startLab } from '../../support/lab/lab.js';

describe('two PIM routers on a LAN', () => {
  const lab = sharedLab(`
underlay: none
config:
  instances: [{ name: public, pim: { bfd: ${PATIENT_BFD}, hello-interval: 1s } }]
routers: [a, b]
hosts: [viewer]
links:
  - { nodes: [a, b, viewer], name: lan }
`);
  const ifindexIn = async (node) =>
    JSON.parse(await lab.run(node, 'ip', ['-j', 'link', 'show', 'lan']))[0].ifindex;
  const setBfd = (bfd) => (config) => (config.instances[0].pim.bfd = bfd);
  const hasPort = async () => (await lab.run('b', 'ss', ['-Hlun', 'sport = 3784'])) !== '';

  test('drop each other in both families when BFD fails', async () => {
    await expectSessions(lab, 'a', 2);
    await lab.reload('b', (config) => (config.instances[0].pim['hello-interval'] = '1h'));
    const holds = async () =>
      (await lab.show('a', 'pim neighbors')).map((row) => row.expiresInSeconds > 3600);
    await expect.poll(holds).toEqual([true, true]);
    await lab.condition('b', 'lan', 'silent');
    await expect.poll(() => lab.show('a', 'pim neighbors')).toEqual([]);
    expect(await bfdFailures(lab, 'a')).toBe(2);
    await expect.poll(() => lab.show('b', 'pim neighbors')).toEqual([]);

    await lab.condition('b', 'lan', 'working');
    await lab.reload('b', (config) => (config.instances[0].pim['hello-interval'] = '1s'));
    await expectSessions(lab, 'a', 2);
  });

  test('count a packet that may have come from beyond the link', async () => {
    const ifindex = await ifindexIn('viewer');
    const fd = lab.inside('viewer', () => openUdpSender(ifindex, lab.address('viewer'), 50000, 254));
    onTestFinished(() => void libc.close(fd));
    sendUdp(fd, Buffer.alloc(24), lab.address('a'), 3784);
    await expect.poll(async () => (await lab.show('a', 'counters'))['bfd-bad-ttl']).toBe(1);
  });

  test('stay neighbours when one turns BFD off, which ends its thread', async () => {
    await expectSessions(lab, 'a', 2);
    const failures = await bfdFailures(lab, 'a');
    expect(await hasPort()).toBe(true);
    await lab.reload('b', setBfd(false));
    expect([await hasPort(), await lab.show('b', 'bfd')]).toEqual([false, []]);
    await expect
      .poll(async () => (await lab.show('a', 'bfd')).map(({ state }) => state))
      .toEqual(['down', 'down']);
    expect(await lab.show('a', 'pim neighbors')).toHaveLength(2);
    expect(await bfdFailures(lab, 'a')).toBe(failures);
  });

  test('refuse a reload while another program has the port', async () => {
    await lab.reload('b', setBfd(false));
    const fd = lab.inside('b', () => listenUdp(6, 3784, 0));
    onTestFinished(() => void libc.close(fd));
    await expect(lab.reload('b', setBfd(true))).rejects.toThrow('UDP port 3784, which is in use');
  });

  test('keep a session through a main thread that stalls for twice the detection time', async () => {
    await lab.reload('b', setBfd(false));
    // This process takes over BFD in b, so that the test decides when the main thread runs.
    const changes = [];
    const thread = lab.inside('b', () => new BfdThread((change) => changes.push(change), console));
    onTestFinished(() => thread.stop());
    const timers = { interval: 100, multiplier: 15 };
    thread.configure([
      { ifindex: await ifindexIn('b'), local: lab.address('b'), peer: lab.address('a'), timers },
    ]);
    const session = async () => (await lab.show('a', 'bfd')).find(({ peer }) => peer === lab.address('b'));
    await expect.poll(session).toMatchObject({ state: 'up', detectionMs: 1500 });
    const failures = await bfdFailures(lab, 'a');

    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3000);
    expect((await session()).upSeconds).toBeGreaterThanOrEqual(2);
    expect(await bfdFailures(lab, 'a')).toBe(failures);
    expect([...(await thread.statuses()).values()]).toMatchObject([{ state: 'up' }]);
    expect(changes.filter(({ hasFailed }) => hasFailed)).toEqual([]);
  });
});

test('BFD that a reload turns on takes down an IS-IS adjacency that was up before', async () => {
  const lab = await startLab(`
routers: { a: { bier: false }, b: { bier: false } }
links: [{ nodes: [a, b], capture: true }]
`);
  for (const router of ['a', 'b']) {
    await lab.reload(router, ({ isis }) => (isis.bfd = { interval: '100ms', multiplier: 15 }));
  }
  await expectSessions(lab, 'a', 1);
  await lab.condition('a', 'b', 'silent');
  await expect.poll(() => lab.log('a')).toContain('"reason":"BFD failed","msg":"IS-IS adjacency down"');
});
