import { beforeEach, describe, expect, test } from 'vitest';
import { bestPath, expectEstablished, expectPing } from '../../support/lab/bgp.js';
import { expectDelivery, expectWanted } from '../../support/lab/traffic.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { HASTY, outcomes, trace } from '../../support/lab/oam.js';

/** Each BFR-id of a router's BIER routes, with its protocol and neighbours. */
function routesOf(lab, router) {
  return async () => {
    const routes = await lab.show(router, 'routes');
    const describe = ({ protocol, neighbors }) => `${protocol} ${neighbors.join()}`;
    return Object.fromEntries(routes.map((route) => [route.bfrId, describe(route)]));
  };
}

describe.each([
  ['isis', 'isis 2001:db8:b::3', [1, 2, 6, 7]],
  ['ibgp', 'bgp 2001:db8:b::4', [1, 2]],
])('IPTV between two ASes, with the BFR-ids distributed by %s', (method, atIngress, atTransit) => {
  const lab = sharedLab(exampleLab(`inter-as-${method}`));

  // psr2 is the root until the viewers' routers have heard of psr1.
  beforeEach(async () => {
    for (const router of ['bras1', 'bras2']) {
      for (const subnet of ['10.0.2.0/24', '2001:db8:f:2::/64']) {
        await expect
          .poll(async () => (await bestPath(lab, router, subnet))?.routeImport)
          .toBe('[2001:db8::1]:0');
      }
    }
  });

  test('the right routers know the other side', async () => {
    await expect.poll(routesOf(lab, 'psr1')).toMatchObject({ 6: atIngress, 7: atIngress });
    await expect
      .poll(routesOf(lab, 'asbr1'))
      .toMatchObject({ 6: 'bgp 2001:db8:b::5', 7: 'bgp 2001:db8:b::5' });
    await expect.poll(async () => Object.keys(await routesOf(lab, 'pb')()).map(Number)).toEqual(atTransit);
    expect(await bestPath(lab, 'asbr1', '2001:db8::5/128')).toMatchObject({
      gBier: [{ subDomain: 1, address: '2001:db8:b::5', ranges: [[6, 7]] }],
    });
    await expectPing(lab, 'bras1', '2001:db8::6', '2001:db8::1');
    await expect
      .poll(async () => outcomes(await trace(lab, 'psr1', '6,7', HASTY)))
      .toEqual({ 6: 'reached', 7: 'reached' });
  });

  test.each(['232.1.1.1', 'ff3e::8000:1'])(
    '%s crosses the border once, and only while it is watched',
    async (group) => {
      const sender = await lab.sender('headend', group);
      const { source } = sender;
      const viewers = [
        await lab.receiver('tv1', group, { source }),
        await lab.receiver('tv2', group, { source }),
      ];
      const border = await lab.capture('asbr1', 'asbr2');
      await expectDelivery(sender, viewers);
      await expect.poll(() => sender.countIn(border)).toBe(20);

      viewers[1].leave(source);
      await expectWanted(lab, 'psr1', { source, group }, [6]);
      await expectDelivery(sender, [viewers[0]], { others: [viewers[1]] });
      viewers[0].leave(source);
      await expectWanted(lab, 'psr1', { source, group }, []);
    },
  );

  test('a VPN sends the other way, and not to the public instance', async () => {
    const sender = await lab.sender('studio', '232.1.1.1');
    const { group, source } = sender;
    const others = [await lab.receiver('headend', group, { source })];
    await expectDelivery(sender, [await lab.receiver('office', group, { source })], { others });
  });

  test('a lost border link takes the BFR-ids along, and traffic returns with it', async () => {
    const sender = await lab.sender('headend', '232.1.1.2');
    const viewer = await lab.receiver('tv2', sender.group, { source: sender.source });
    await expectDelivery(sender, [viewer]);
    await lab.link('asbr1', 'asbr2', 'down');
    await expect.poll(routesOf(lab, 'psr1')).toEqual({ 2: 'isis 2001:db8:b::3' });
    await lab.link('asbr1', 'asbr2', 'up');
    await expectDelivery(sender, [viewer]);
  });
});

/** AS 1 has a behind the borders b1 and b2, AS 2 is m alone, and AS 3 has y behind z. */
function threeAses(encapsulation, attribute, distribute) {
  const border = `bier: { attribute: ${attribute}, distribute: ${distribute} }`;
  const external = (address, as) => `{ address: 2001:db8:f:${address}, as: ${as}, bier-domain: true }`;
  const internal = (number) => `{ address: 2001:db8::${number}, as: 1, next-hop-self: true }`;
  const bgp = (as, id, more, ...neighbors) => {
    return `{ config: { bgp: { as: ${as}, router-id: 192.0.2.${id}, ${more}, neighbors: [${neighbors}] } } }`;
  };
  return `
encapsulation: ${encapsulation}
routers:
  a: ${bgp(1, 1, 'networks: []', internal(2), internal(3))}
  b1: ${bgp(1, 2, border, external('1::2', 2), internal(1), internal(3))}
  b2: ${bgp(1, 3, border, external('2::2', 2), internal(1), internal(2))}
  m: ${bgp(2, 4, 'bier: {}', external('1::1', 1), external('2::1', 1), external('3::2', 3))}
  z: ${bgp(3, 5, `bier: { attribute: ${attribute} }`, external('3::1', 2))}
  y: { bfr-id: 300 }
hosts: [source, viewer]
links:
  - { nodes: [b1, m], underlay: false }
  - { nodes: [b2, m], underlay: false }
  - { nodes: [m, z], underlay: false }
  - [a, b1]
  - { nodes: [a, b2], metric: 20 }
  - [z, y]
  - [a, source]
  - [y, viewer]
flows:
  - { sender: source, group: 232.1.1.1, receivers: [viewer] }
  - { sender: viewer, group: ff3e::8000:1, receivers: [source] }
`;
}

describe.each([
  ['bierv6', 41, 'ibgp', '2001:db8:b::4'],
  ['bierv6', 41, 'isis', '2001:db8:b::4'],
  ['g-bier', 67, 'ibgp', '2001:db8:b::5'],
])(
  'across a third AS from two borders: %s, attribute %i, %s',
  (encapsulation, attribute, distribute, next) => {
    const lab = sharedLab(threeAses(encapsulation, attribute, distribute));
    const protocol = distribute === 'isis' ? 'isis' : 'bgp';

    async function expectBothWays() {
      await expectDelivery(await lab.sender('source', '232.1.1.1'), [
        await lab.receiver('viewer', '232.1.1.1'),
      ]);
      await expectDelivery(await lab.sender('viewer', 'ff3e::8000:1'), [
        await lab.receiver('source', 'ff3e::8000:1'),
      ]);
    }

    test('the nearer border carries the traffic, and the other when it is cut off', async () => {
      await expect.poll(routesOf(lab, 'a')).toEqual({ 300: `${protocol} 2001:db8:b::2` });
      for (const border of ['b1', 'b2'])
        await expect.poll(routesOf(lab, border)).toMatchObject({ 300: `bgp ${next}` });
      for (const router of ['a', 'm']) await expectEstablished(lab, router);
      await expectBothWays();
      await lab.link('b1', 'm', 'down');
      await expect.poll(routesOf(lab, 'a')).toEqual({ 300: `${protocol} 2001:db8:b::3` });
      await expectBothWays();
    });

    test('a BFR-id that is gone is gone everywhere', async () => {
      await lab.link('b1', 'm', 'up');
      await lab.link('z', 'y', 'down');
      for (const router of ['a', 'b1', 'b2', 'm', 'z'])
        await expect.poll(routesOf(lab, router)).not.toHaveProperty(['300']);
    });
  },
);
