// Listed routers under real traffic, with the kernel's routes changed by hand as a routing daemon would.
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { sharedLab } from '../../support/lab/lab.js';
import { copiesPerLink, openChannel } from '../../support/lab/channels.js';
import { outcomes, ping, trace } from '../../support/lab/oam.js';
import { expectNoLoss, killAndStart, restart, status } from '../../support/lab/restart.js';
import { expectDelivery } from '../../support/lab/traffic.js';

/** For each router, the next hop to each other. */
const NEXT_HOPS = {
  a: { b: 'b', d: 'b', e: 'b' },
  b: { a: 'a', d: 'd', e: 'g' },
  g: { a: 'a', b: 'b', d: 'd', e: 'e' },
  d: { a: 'b', b: 'b', e: 'g' },
  e: { a: 'g', b: 'g', d: 'g' },
};

//  source ── a ── b ── d ── tv-d       g has no BIER.
//             \   |   /
//              `─ g ─'── e ── tv-e
describe('listed routers', () => {
  const lab = sharedLab(`
underlay: kernel
config: { instances: [{ name: public, bmld: {} }] }
routers:
  a: { daemon: false }
  b: { daemon: false, bfr-id: 2 }
  g: { bier: false }
  d: { daemon: false }
  e: { daemon: false }
hosts: [source, tv-d, tv-e]
links:
  - { nodes: [a, b], capture: true }
  - { nodes: [a, g], capture: true }
  - [b, d]
  - [b, g]
  - [g, d]
  - { nodes: [g, e], mtu: 1700 }
  - [a, source]
  - [d, tv-d]
  - [e, tv-e]
`);
  const ip = (node, line) => lab.run(node, 'ip', ['-6', ...line.split(' ')]);
  const via = (node, next) => `via ${lab.address(next, 6, node)} dev to-${next}`;
  const addressesOf = (name) => [lab.router(name).prefix, lab.router(name).subDomains[0].address];
  const route = (node, to, how) =>
    Promise.all(addressesOf(to).map((each) => ip(node, `route replace ${each} ${how}`)));
  const routeUsually = (node) =>
    Promise.all(Object.entries(NEXT_HOPS[node]).map(([to, next]) => route(node, to, via(node, next))));
  const rowOf = async (node, name) =>
    (await lab.show(node, 'routers')).find(({ prefix }) => prefix === lab.router(name).prefix);
  /** By BIER neighbour, its BFR-ids and ports. */
  const biftOf = async (node) =>
    (await lab.show(node, 'bift'))
      .map(
        ({ neighbor, bfrIds, nextHops, state }) =>
          `${neighbor.at(-1)}: ${bfrIds} ${nextHops.map((hop) => hop.interface)} ${state}`,
      )
      .sort();
  const expectBift = (node, rows) => expect.poll(() => biftOf(node)).toEqual(rows);
  const expectUsual = async () => {
    await expectBift('a', ['2: 2,4,5 to-b up']);
    await expectBift('b', ['1: 1 to-a up', '4: 4 to-d up', '5: 5 to-g up']);
  };
  const watch = () => openChannel(lab, 'source', ['tv-d', 'tv-e'], '232.1.1.1');
  const copies = (channel) => copiesPerLink(lab, 'a', ['b', 'g'], channel);

  beforeAll(async () => {
    await Promise.all(Object.keys(NEXT_HOPS).map(routeUsually));
    await Promise.all(['a', 'b', 'd', 'e'].map((name) => lab.start(name)));
  });
  beforeEach(expectUsual);

  test('a listed next hop replicates, and a tunnel crosses one that is not', async () => {
    expect(await copies(await watch())).toEqual([1, 0]);
    await expect
      .poll(async () => (await lab.show('a', 'routers')).map(({ state }) => state))
      .toEqual(['up', 'up', 'up']);
    expect(outcomes(await ping(lab, 'a', '2,4-5'))).toEqual({ 2: 'reached', 4: 'reached', 5: 'reached' });
    expect(outcomes(await trace(lab, 'a', '4-5'))).toEqual({ 4: 'reached', 5: 'reached' });
    const { links } = await lab.show('a', 'topology {"flow":"232.1.1.1"}');
    expect(links.map(({ from, to, metric, bfrIds }) => [from.at(-1), to.at(-1), metric, bfrIds])).toEqual([
      ['1', '2', 1, [4, 5]],
      ['2', '4', 1, [4]],
      ['2', '5', undefined, [5]],
    ]);
    expect((await lab.bierctl('a', 'show', 'routers')).stdout).toMatch(
      /2001:db8::5 .* up .*2001:db8::2 .*to-b +1700/,
    );
  });

  test("a far router's small MTU is learnt, and full-size packets arrive", async () => {
    const { sender, receivers } = await watch();
    await expect
      .poll(async () => (await status(lab, 'a')).mtus)
      .toMatchObject([{ mtu: 1700, source: 'routers', from: 'e' }]);
    await expectDelivery(sender, receivers, { size: 1900 });
  });

  test('the copies follow the routes, with equal-cost paths by a next-hop group', async () => {
    const channel = await watch();
    await route('a', 'e', via('a', 'g'));
    await expectBift('a', ['2: 2,4 to-b up', '5: 5 to-g up']);
    expect(await copies(channel)).toEqual([1, 1]);

    await ip('a', `nexthop add id 1 ${via('a', 'b')}`);
    await ip('a', `nexthop add id 2 ${via('a', 'g')}`);
    await lab.run('a', 'ip', 'nexthop add id 3 group 1/2'.split(' '));
    await Promise.all(['d', 'e'].map((to) => route('a', to, 'nhid 3')));
    await expectBift('a', ['2: 2,4,5 to-b up', '4: 4 to-g up', '5: 5 to-g up']);
    const seen = new Set();
    for (let group = 2; seen.size < 2 && group < 40; group++) {
      const other = await openChannel(lab, 'source', ['tv-d', 'tv-e'], `232.1.1.${group}`);
      seen.add(String(await copies(other)));
    }
    expect([...seen].sort()).toEqual(['0,2', '1,0']);

    await lab.run('a', 'ip', 'nexthop replace id 3 group 2'.split(' '));
    await expectBift('a', ['2: 2 to-b up', '4: 4 to-g up', '5: 5 to-g up']);
    expect(await copies(channel)).toEqual([0, 2]);
    await routeUsually('a');
    await expectUsual();
  });

  test("a gateway that is no address of the neighbour is recognised, as FRR's 169.254.0.1", async () => {
    await ip('a', `neighbor add fe80::169 lladdr ${lab.attachment('b', 'a').port.mac} dev to-b`);
    await route('a', 'd', 'via fe80::169 dev to-b');
    await expect.poll(() => rowOf('a', 'd')).toMatchObject({ nextHops: ['fe80::169%to-b'], tunnel: false });
    await routeUsually('a');
    await expectUsual();
  });

  test('a router without a route is named by show routes and doctor, with or without the daemon', async () => {
    const { prefix } = lab.router('e');
    const said = async (...args) => (await lab.bierctl('a', ...args)).stdout;
    const expectNamed = async (problem) => {
      await expect.poll(() => said('show', 'routes')).toMatch(new RegExp(`${prefix} .*${problem}`));
      for (const args of [[], ['--config', lab.paths('a').config]])
        expect(await said('doctor', ...args)).toMatch(
          new RegExp(`warning routers .*${prefix}\\)?: ${problem}`),
        );
    };
    await ip('a', `route del ${prefix}`);
    await expectNamed('the kernel has no route to its prefix');
    await ip('a', `route add ${prefix} dev to-source`);
    await expectNamed('its route leaves by to-source, which is no core port');
    await routeUsually('a');
    await expectUsual();
  });

  test('a router that one list lacks is named there', async () => {
    const edit = (change) => lab.reload('a', ({ bier }) => change(bier['sub-domains'][0].routers));
    const doctor = async (node) => (await lab.show(node, 'doctor')).map(({ message }) => message).join('\n');
    let entry;
    await edit((routers) => (entry = routers.pop()));
    await expect.poll(() => doctor('a')).toContain(`${entry.prefix} sends hellos, and is not listed here`);
    await expect.poll(() => doctor('b')).toContain('has another list of routers');
    await edit((routers) => routers.push(entry));
  });

  test('nothing leaves in the clear for a router that an IPsec policy covers', async () => {
    const [own, far] = ['a', 'e'].map((name) => lab.router(name).prefix);
    const policy = (verb, keys = '') =>
      ip('a', `xfrm policy ${verb} src ${own} dst ${far} dir out ${keys}`.trim());
    await policy('add', `tmpl src ${own} dst ${far} proto esp mode tunnel`);
    await expectBift('a', ['2: 2,4 to-b up']);
    expect((await rowOf('a', 'e')).problem).toContain('an IPsec policy covers it');
    await policy('update');
    await expectUsual();
    await policy('delete');
  });

  test('a transit restarts, stops and starts without loss, and has no bit while it is stopped', async () => {
    const { sender, receivers } = await watch();
    await expectNoLoss([[sender, ...receivers]], {
      restart: () => restart(lab, 'b'),
      'kill and start': () => killAndStart(lab, 'b'),
      async stop() {
        await lab.stop('b');
        await expectBift('a', ['4: 4 to-b up', '5: 5 to-b up']);
        expect(await rowOf('a', 'b')).toMatchObject({ state: 'stopped' });
      },
      async start() {
        await lab.start('b');
        await expectUsual();
      },
    });
  });

  test('a transit that dies without a word is bypassed', async () => {
    const channel = await watch();
    await lab.kill('b');
    await lab.run('b', 'bierd', ['--cleanup']);
    await expectBift('a', ['4: 4 to-b up', '5: 5 to-b up']);
    expect(await copies(channel)).toEqual([2, 0]);
    expect(await rowOf('a', 'b')).toMatchObject({ state: 'lost' });

    // One that starts meanwhile learns it from the kernel's refusal.
    await ip('b', `address replace ${lab.router('b').prefix} dev lo`);
    await lab.restart('a');
    await expect.poll(() => rowOf('a', 'b')).toMatchObject({ state: 'refused' });
    await lab.start('b');
    await expectUsual();
    expect(await copies(channel)).toEqual([1, 0]);
  });
});
