// Daemons are killed and restarted under traffic, with default settings.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ip, kernelSnapshot } from '../../support/lab/daemon.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery, expectWanted } from '../../support/lab/traffic.js';
import { expectNoLoss, killAndStart, relearnt, restart, status } from '../../support/lab/restart.js';

describe.each(spread('bierv6'))('with IS-IS and BMLD, over $encapsulation', (row) => {
  // `east` forwards for the LAN, and `spare` must not take that role. `core` is on the tc hooks.
  const lab = sharedLab(
    over(
      row,
      `
config:
  instances: [{ name: public, bmld: {} }]
routers:
  head:
  core: { config: { dataplane: { mode: tc } } }
  east: { config: { instances: [{ name: public, host-interface: bier0 }] } }
  spare:
hosts: [studio, tv]
links:
  - [head, studio]
  - [head, core]
  - [core, east, spare]
  - { nodes: [east, spare, tv], name: home }
`,
    ),
  );
  const [family, stale] = row.core === 'ipv4' ? ['-4', '203.0.113.0/24'] : ['-6', '2001:db8:dead::/64'];
  const routesOf = (router) => lab.run(router, 'ip', [family, 'route', 'show', 'proto', '201']);

  async function streams() {
    const [channel, any] = [await lab.sender('studio', '232.1.1.1'), await lab.sender('studio', 'ff15::1:1')];
    const back = await lab.sender('tv', '239.1.1.3');
    return [
      [channel, await lab.receiver('tv', channel.group, { source: channel.source })],
      [
        any,
        await lab.receiver('tv', any.group),
        await lab.receiver('east', any.group, { interface: 'bier0' }),
      ],
      [back, await lab.receiver('studio', back.group)],
    ];
  }

  test('nothing is lost or duplicated at the ingress, in transit or at the egress', async () => {
    const steps = {};
    for (const router of ['head', 'core', 'east']) {
      steps[`kill -9 of ${router}`] = () => killAndStart(lab, router);
      steps[`restart of ${router}`] = () => restart(lab, router);
    }
    steps['kill -9 of spare'] = () => killAndStart(lab, 'spare');
    await ip(lab, 'east', 'link set bier0 mtu 1400');
    const all = await streams();
    const logged = lab.plan.routers.map(({ name }) => [name, lab.log(name).length] as const);
    await expectNoLoss(all, steps);
    for (const [name, length] of logged)
      expect(lab.log(name).slice(length)).not.toMatch(/adjacency down|"error"/);
    expect((await kernelSnapshot(lab, 'east')).links.bier0.mtu).toBe(1400);
  });

  test('a receiver that left meanwhile is swept, and one that joins need not wait for that', async () => {
    const [gone, fresh] = [await lab.sender('studio', '239.1.2.1'), await lab.sender('studio', '239.1.2.2')];
    const viewer = await lab.receiver('tv', gone.group);
    await gone.reach(viewer);
    await lab.kill('east');
    await ip(lab, 'east', `route add ${stale} dev lo proto 201 metric 1115`);
    viewer.leave();
    await lab.start('east');
    // After a slow start on a quiet LAN, `spare` is the forwarder and has to hand the role back.
    const forwarderFor = async (router) =>
      (await lab.show(router, 'queriers')).find((each) => each.interface === 'home' && each.family === 4)
        .forwarder;
    await expect.poll(() => Promise.all(['spare', 'east'].map(forwarderFor))).toEqual(['other', 'this']);
    await expectDelivery(fresh, [await lab.receiver('tv', fresh.group)]);
    await relearnt(lab, 'east');
    const flows = await lab.show('east', 'flows');
    expect(flows.filter(({ group, ports }) => group === gone.group && ports.length > 0)).toEqual([]);
    await expectWanted(lab, 'head', { group: gone.group }, []);
    expect(await routesOf('east')).not.toContain(stale);
  });

  test('a bad file refuses a restart, and a failed start leaves the router forwarding', async () => {
    const { config } = lab.paths('core');
    const good = readFileSync(config, 'utf8');
    onTestFinished(() => writeFileSync(config, good));
    const { startedAt } = await status(lab, 'core');
    const refused = (text, reason) => async () => {
      writeFileSync(config, text);
      expect(await lab.bierctl('core', 'restart')).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(reason),
      });
      expect(await status(lab, 'core')).toMatchObject({ startedAt, forwarding: true });
    };
    const withLoopback = good.replaceAll('to-head', 'lo');
    await expectNoLoss(await streams(), {
      'a mistake': refused(`${good}bogus: 1\n`, /:\d+:\d+: .*bogus/),
      'a wrong interface': refused(withLoopback, /lo is not Ethernet/),
      'a failed start': () =>
        killAndStart(lab, 'core', async () => {
          const { code, stderr } = await lab.exec('core', 'bierd', ['--config', config]);
          expect([code, stderr]).toEqual([1, expect.stringContaining('Forwarding goes on')]);
          writeFileSync(config, good);
        }),
    });
  });

  test.each([
    ['east', 'forwarding.jsonl', '{"version":99}\n', 'version 99'],
    ['east', 'journal.json', '{"version":1,"names', 'journal.json is damaged'],
    ['core', 'journal.json', '{"version":2}', 'another version'],
  ])(
    '%s with a %s that cannot be adopted gets a clean rebuild and a log line',
    async (router, file, text, reason) => {
      const names = async () => Object.keys((await kernelSnapshot(lab, router)).links).length;
      const before = await names();
      await killAndStart(lab, router, async () => {
        writeFileSync(join(lab.paths(router).stateDir, file), text);
        await ip(lab, router, `route add ${stale} dev lo proto 201 metric 1115`);
      });
      expect(lab.log(router).match(new RegExp(`${reason}.*cannot adopt`, 'g'))).toHaveLength(1);
      expect(await names()).toBe(before);
      expect(await routesOf(router)).not.toContain(stale);
      // After a slow start `spare` forwards for the LAN, and handing the role back leaves a gap.
      await expect
        .poll(() => lab.show('east', 'queriers'))
        .toContainEqual(expect.objectContaining({ interface: 'home', family: 4, forwarder: 'this' }));
      await expectDelivery(await lab.sender('studio', '239.1.3.1'), [await lab.receiver('tv', '239.1.3.1')]);
    },
  );
});
