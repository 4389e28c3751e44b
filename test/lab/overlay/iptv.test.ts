import { beforeAll, describe, expect, test } from 'vitest';
import { over, spread } from '../../support/lab/encapsulations.js';
import { exampleLab, sharedLab, startLab } from '../../support/lab/lab.js';
import { expectDelivery, expectNotCarried, expectWanted } from '../../support/lab/traffic.js';

const FAMILIES = [
  { family: 4, group: (n) => `239.1.1.${n}`, ssm: (n) => `232.1.1.${n}`, control: '239.255.98.2' },
  { family: 6, group: (n) => `ff15::1:${n}`, ssm: (n) => `ff3e::8000:${n}`, control: 'ff15::b1e:2' },
];

const [row] = spread('g-bier');

describe(`examples/labs/iptv.yaml over ${row.encapsulation}`, () => {
  // Older hosts have their own LAN, as a kernel that changes its version goes on with both for a while.
  const withOlderHosts = exampleLab('iptv').replace('hosts: [', 'hosts: [old1, old2, ');
  const lab = sharedLab(over(row, `${withOlderHosts}  - { nodes: [east, old1, old2], name: attic }`));
  beforeAll(() => {
    for (const host of ['old1', 'old2']) {
      lab.sysctl(host, 'net/ipv4/conf/attic/force_igmp_version', 2);
      lab.sysctl(host, 'net/ipv6/conf/attic/force_mld_version', 1);
    }
  });

  describe.each(FAMILIES)('IPv$family', ({ family, group, ssm, control }) => {
    test('an any-source join brings every source, and other links carry nothing', async () => {
      const G = group(1);
      const idle = [await lab.capture('tv3'), await lab.capture('west', 'core'), await lab.capture('tv4')];
      const [studio, camera] = [await lab.sender('studio', G), await lab.sender('camera', G)];
      const tv1 = await lab.receiver('tv1', G);
      for (const sender of [studio, camera]) await expectDelivery(sender, [tv1]);
      for (const sender of [studio, camera]) await expectNotCarried(sender, idle, [tv1]);

      const tv4 = await lab.receiver('tv4', G);
      await expectDelivery(studio, [tv1, tv4]);
      expect(idle.map((capture) => studio.countIn(capture) > 0)).toEqual([false, true, true]);
    });

    test('source-specific joins bring each viewer its source alone', async () => {
      const G = ssm(1);
      const [studio, camera] = [await lab.sender('studio', G), await lab.sender('camera', G)];
      const [link3, link4] = [await lab.capture('tv3'), await lab.capture('west', 'core')];
      const tv1 = await lab.receiver('tv1', G, { source: studio.source });
      const tv3 = await lab.receiver('tv3', G, { source: camera.source });
      const tv4 = await lab.receiver('tv4', G, { source: studio.source });
      await expectDelivery(studio, [tv1, tv4]);
      await expectDelivery(camera, [tv3]);
      await expectNotCarried(studio, [link3], [tv1, tv4]);
      await expectNotCarried(camera, [link4], [tv3]);
    });

    test('a host that blocks one source gets the other', async () => {
      const G = group(2);
      const [studio, camera] = [await lab.sender('studio', G), await lab.sender('camera', G)];
      const [tv3, tv4] = [await lab.receiver('tv3', G), await lab.receiver('tv4', G)];
      await expectDelivery(camera, [tv3, tv4]);
      tv4.block(camera.source);
      await expectWanted(lab, 'head', { group: G, source: camera.source }, [2]);
      await expectNotCarried(camera, [await lab.capture('west', 'core')], [tv3]);
      await expectDelivery(studio, [tv3, tv4]);
    });

    const [older, latest] = family === 4 ? ['IGMPv2', 'IGMPv3'] : ['MLDv1', 'MLDv2'];
    test.each([
      [latest, ['tv1', 'tv2'], [latest, latest], group(3), 40],
      // One datagram goes with each poll, and these outlast the last-member queries.
      [older, ['old1', 'old2'], [older], group(4), 100],
    ])(
      'with %s, a leave spares the other viewer and the last stops the flow',
      async (_, hosts, tracked, G, count) => {
        const studio = await lab.sender('studio', G);
        const tv1 = await lab.receiver(hosts[0], G);
        // Older hosts whose reports cross both think that the other will say goodbye.
        await studio.reach(tv1);
        const tv2 = await lab.receiver(hosts[1], G);
        const versions = async () =>
          (await lab.show('east', 'groups'))
            .flatMap((each) => (each.group === G ? each.hosts : []))
            .map((host) => host.version);
        await expect.poll(versions).toEqual(tracked);
        await expectDelivery(studio, [tv1, tv2]);

        tv2.leave();
        const sent = [];
        await expect
          .poll(async () => sent.push(...(await studio.send())) >= count && (await versions()).length)
          .toBe(1);
        await expect.poll(() => tv1.numbers().slice(-sent.length)).toEqual(sent);

        tv1.leave();
        await expectWanted(lab, 'head', { group: G }, []);
        const tv4 = await lab.receiver('tv4', G);
        await expectNotCarried(studio, [await lab.capture(hosts[0])], [tv4]);
      },
    );

    test("traffic reaches the ingress router's other ports, and never its own link", async () => {
      const G = group(5);
      const tv1 = await lab.sender('tv1', G);
      const receivers = await Promise.all(['tv2', 'tv3', 'studio'].map((host) => lab.receiver(host, G)));
      await expectDelivery(tv1, receivers);
    });

    test("BMLD's groups are dropped when a host sends to them", async () => {
      const blocked = async () => (await lab.show('head', 'counters'))['control-group-blocked'];
      const [before, core] = [await blocked(), await lab.capture('head', 'core')];
      const studio = await lab.sender('studio', control);
      await studio.send(5);
      await expect.poll(blocked).toBe(before + 5);
      expect(studio.countIn(core)).toBe(0);
    });
  });

  test('show groups and show bmld tell who asked for what', async () => {
    await lab.receiver('tv4', '232.9.9.9', { source: '10.0.1.2' });
    const printed = (router, what) => async () => (await lab.bierctl(router, 'show', what)).stdout;
    await expect
      .poll(printed('west', 'groups'))
      .toMatch(/public +to-tv4 +232\.9\.9\.9 +10\.0\.8\.2 +IGMPv3 +10\.0\.1\.2\n/);
    await expect
      .poll(printed('head', 'bmld'))
      .toMatch(new RegExp(`300 +${lab.router('west').prefix} +232.9.9.9 +10.0.1.2\n`));
    expect(await printed('east', 'queriers')()).toMatch(/public +home +IGMP +10\.0\.6\.1 +this/);
  });

  test('a router that becomes unreachable loses its bit, and gets it back', async () => {
    const group = '239.7.7.7';
    const viewers = [await lab.receiver('tv1', group), await lab.receiver('tv4', group)];
    await expectWanted(lab, 'head', { group }, [2, 300]);
    await lab.link('core', 'west', 'down');
    await expectWanted(lab, 'head', { group }, [2]);
    await lab.link('core', 'west', 'up');
    await expectDelivery(await lab.sender('studio', group), viewers);
  });

  test('a restarted ingress or egress router learns the viewers again', async () => {
    const [studio, tv4] = [await lab.sender('studio', '239.8.8.8'), await lab.receiver('tv4', '239.8.8.8')];
    await expectDelivery(studio, [tv4]);
    await lab.restart('head');
    await expectDelivery(studio, [tv4]);
    await lab.stop('west');
    await expectWanted(lab, 'head', { group: '239.8.8.8' }, []);
    await lab.start('west');
    await expectDelivery(studio, [tv4]);
  });
});

test('of two routers on one LAN, one forwards each way, and the other takes over', async () => {
  const lab = await startLab(over(row, exampleLab('shared-lan')));
  const forwarders = (router) => async () =>
    (await lab.show(router, 'queriers')).map(({ forwarder }) => forwarder);
  await expect.poll(forwarders('first')).toEqual(['this', 'this']);
  await expect.poll(forwarders('second')).toEqual(['other', 'other']);
  const flows = [];
  for (const { group } of FAMILIES) {
    const [viewer, remote] = [await lab.receiver('viewer', group(1)), await lab.receiver('remote', group(1))];
    flows.push([await lab.sender('sender', group(1)), [viewer, remote]]);
    flows.push([await lab.sender('remote', group(1)), [viewer]]);
  }
  for (const [sender, receivers] of flows) await expectDelivery(sender, receivers);

  await lab.link('first', 'office', 'down');
  for (const [sender, receivers] of flows) await expectDelivery(sender, receivers);

  await lab.link('first', 'office', 'up');
  await expect.poll(forwarders('first')).toEqual(['this', 'this']);
  await expect.poll(forwarders('second')).toEqual(['other', 'other']);
  for (const { group } of FAMILIES) await expectWanted(lab, 'far', { group: group(1) }, [1, 2]);
  for (const [sender, receivers] of flows) await expectDelivery(sender, receivers);

  await lab.link('first', 'far', 'down');
  await expect.poll(forwarders('first')).toEqual(['other', 'other']);
  for (const [sender, receivers] of flows) await expectDelivery(sender, receivers);
});
