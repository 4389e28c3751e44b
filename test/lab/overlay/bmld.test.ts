import { describe, expect, test } from 'vitest';
import { over, spread } from '../../support/lab/encapsulations.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery, expectWanted } from '../../support/lab/traffic.js';

// Both instances have the same addresses, and the egress router gets its packets without a BIER header.
const LAB = `
config:
  instances:
    - { name: public, bmld: {} }
    - { name: red, bmld: {}, static-roots: 2001:db8:a:1::/64 }
routers: { a: , b: { php-request: true } }
hosts: [source, tv, red-source, red-tv, old-tv]
links:
  - [a, b]
  - { nodes: [a, source], subnets: [10.1.0.0/24] }
  - { nodes: [b, tv], subnets: [10.2.0.0/24] }
  - { nodes: [a, red-source], subnets: [10.1.0.0/24], instance: red }
  - { nodes: [b, red-tv], subnets: [10.2.0.0/24], instance: red }
  - [b, old-tv]
`;

describe.each(spread())('over $encapsulation', (row) => {
  const lab = sharedLab(over(row, LAB));
  const setKey = (router, key, value) =>
    lab.reload(router, ({ instances }) => (instances.find(({ name }) => name === 'public')[key] = value));

  test('instances with the same addresses have their own members', async () => {
    const group = '239.1.1.1';
    const [source, redSource] = [await lab.sender('source', group), await lab.sender('red-source', group)];
    const redTv = await lab.receiver('red-tv', group);
    await expectDelivery(redSource, [redTv]);
    await expectWanted(lab, 'a', { group }, []);
    const tv = await lab.receiver('tv', group);
    await expectDelivery(source, [tv], { others: [redTv] });
    redTv.leave();
    await expectWanted(lab, 'a', { instance: 'red', group }, []);
    await expectDelivery(source, [tv]);
  });

  test('an IGMPv1 host gets the mapped source of an SSM group', async () => {
    await setKey('b', 'membership', { 'ssm-mappings': [{ groups: '232.5.0.0/16', sources: ['10.1.0.2'] }] });
    lab.sysctl('old-tv', 'net/ipv4/conf/to-b/force_igmp_version', 1);
    const tv = await lab.receiver('old-tv', '232.5.5.5');
    await expectDelivery(await lab.sender('source', '232.5.5.5'), [tv]);
    expect(await lab.show('b', 'groups')).toContainEqual(
      expect.objectContaining({
        group: '232.5.5.5',
        sources: ['10.1.0.2'],
        hosts: expect.arrayContaining([expect.objectContaining({ version: 'IGMPv1' })]),
      }),
    );
  });

  test.each([
    ['port', 'b', 'membership', '239.2.2'],
    ['listener', 'a', 'bmld', '239.3.3'],
  ])(
    'past the limit of a %s, a new group is refused and the old flow goes on',
    async (_, router, key, net) => {
      const [source, tv] = [await lab.sender('source', `${net}.1`), await lab.receiver('tv', `${net}.1`)];
      await expectDelivery(source, [tv]);
      await setKey(router, key, { 'max-groups': 1 });
      const refused = await lab.receiver('tv', `${net}.2`);
      await expect
        .poll(async () => (await lab.show(router, 'counters'))[`${key}-group-limit`])
        .toBeGreaterThan(0);
      await expectWanted(lab, 'a', { group: `${net}.2` }, []);
      await expectDelivery(source, [tv]);
      await setKey(router, key, {});
      await expectDelivery(await lab.sender('source', `${net}.2`), [refused]);
    },
  );

  test('a thousand groups arrive in reports that fit, and BMLD can be removed and added', async () => {
    lab.sysctl('tv', 'net/ipv4/igmp_max_memberships', 100);
    const groups = Array.from({ length: 1000 }, (_, n) => `239.4.${n >> 8}.${n & 255}`);
    for (let first = 0; first < groups.length; first += 100) {
      const receiver = await lab.receiver('tv', groups[first]);
      for (const group of groups.slice(first + 1, first + 100)) receiver.udp.join(group);
    }
    const flows = async () =>
      (await lab.show('a', 'flows')).filter(({ group }) => group.startsWith('239.4.')).length;
    await expect.poll(flows).toBe(1000);
    await setKey('a', 'bmld', []);
    expect(await flows()).toBe(0);
    await setKey('a', 'bmld', {});
    await expect.poll(flows).toBe(1000);
  });
});
