import { describe, expect, test } from 'vitest';
import { decodeIpPacket } from '../../../src/net/ip-packet.js';
import { decodeNamePacket, encodeNamePacket } from '../../../src/overlay/bmld/names/messages.js';
import { problemsOf, parse, times, withInstances } from '../../support/config.js';
import { leaksIn, NamingDomain } from '../../support/sim/vpn-names.js';

const flowsTo = (bfrIds) => `static-flows: { group: 232.1.1.1, bfr-ids: [${bfrIds}] }`;

const KINDS = [
  { kind: 'outer sources', isRfc8296: false, leafKeys: '' },
  { kind: 'labels', isRfc8296: true, leafKeys: '' },
  { kind: 'popped labels', isRfc8296: true, leafKeys: 'php-request: true' },
];

/** A VPN under identity number `n`. */
const vpn = (isRfc8296, bfrId, name, n, keys = '') =>
  isRfc8296
    ? `name: ${name}, label: ${1000 + 10 * n}, ${keys}`
    : `name: ${name}, source-address: "2001:db8:a:${n}::${bfrId}", static-roots: "2001:db8:a:${n}::/64", ${keys}`;

const CHANGES = {
  reload: (router, instances) => router.reload(instances),
  'stop and start': (router, instances) => (router.stop(), router.start(instances)),
  'kill and start': (router, instances) => (router.kill(), router.start(instances)),
  'crash and start': (router, instances) => (router.crash(), router.start(instances)),
};

describe.each(KINDS)('with $kind', ({ isRfc8296, leafKeys }) => {
  const BOTH = ['1 blue > 2 blue', '1 red > 2 red'];
  const redAndBlue = (bfrId, isExchanged, keys = '') =>
    ['red', 'blue'].map((name, index) =>
      vpn(
        isRfc8296,
        bfrId,
        name,
        isExchanged ? 2 - index : 1 + index,
        `${keys}${bfrId === 1 ? flowsTo(2) : ''}`,
      ),
    );
  function settled(keys = '') {
    const domain = new NamingDomain([1, 2], isRfc8296);
    const routers = [domain.add(1), domain.add(2, leafKeys)];
    for (const router of routers) router.start(redAndBlue(router.bfrId, false, keys));
    domain.clock.advance(10_000);
    expect(domain.deliveries).toEqual(BOTH);
    return { domain, routers };
  }

  describe.each(Object.entries(CHANGES))('an exchange by %s', (_, change) => {
    test.each([
      ['root', [0, 1]],
      ['leaf', [1, 0]],
    ])('leaks nothing with the %s first, and traffic returns at once', (_first, order) => {
      const { domain, routers } = settled();
      const [first, second] = order.map((index) => routers[index]);
      change(first, redAndBlue(first.bfrId, true));
      expect([...domain.run(20), ...domain.run(2000, 20)]).toEqual([]);
      expect(routers.map(({ names }) => names.mismatches.length)).toEqual([2, 2]);
      change(second, redAndBlue(second.bfrId, true));
      expect(leaksIn(domain.run(10))).toEqual([]);
      expect(domain.deliveries).toEqual(BOTH);
      expect(routers.flatMap(({ names }) => names.mismatches)).toEqual([]);
    });
  });

  test.each([
    ['root', [0, 1]],
    ['leaf', [1, 0]],
  ])('an exchange leaks nothing while only the %s has a daemon again', (_, order) => {
    const { domain, routers } = settled();
    const [first, second] = order.map((index) => routers[index]);
    for (const router of routers) router.kill();
    first.start(redAndBlue(first.bfrId, true));
    expect(domain.run(30_000, 100)).toEqual([]);
    second.start(redAndBlue(second.bfrId, true));
    expect(leaksIn(domain.run(10))).toEqual([]);
    expect(domain.deliveries).toEqual(BOTH);
  });

  test.each(['reload', 'stop and start', 'kill and start'])(
    'a root that forwards without its daemon stays shut out after a %s, also once the IGP has lost it',
    (change) => {
      const { domain, routers } = settled();
      const [root, leaf] = routers;
      root.kill();
      CHANGES[change](leaf, redAndBlue(2, true));
      expect(domain.run(30_000, 500)).toEqual([]);
      domain.converge([2]);
      expect(domain.run(700_000, 5000)).toEqual([]);
      domain.converge([1, 2]);
      root.start(redAndBlue(1, true));
      expect([leaksIn(domain.run(10)), domain.deliveries]).toEqual([[], BOTH]);
    },
  );

  test('a leaf that forwards without its daemon is never taken for one that knows no names', () => {
    const { domain, routers } = settled();
    const [root, leaf] = routers;
    leaf.kill();
    root.reload(redAndBlue(1, true));
    expect(domain.run(700_000, 5000)).toEqual([]);
    leaf.start(redAndBlue(2, true));
    expect([leaksIn(domain.run(1100, 10)), domain.deliveries]).toEqual([[], BOTH]);
  });

  test('a leaf does not go by the names from before its stop', () => {
    const { domain, routers } = settled();
    const [root, leaf] = routers;
    leaf.stop();
    root.reload(redAndBlue(1, true));
    domain.clock.advance(100_000);
    expect([...root.limits.get('red')]).toEqual([2]);
    leaf.start(redAndBlue(2, false));
    expect([...domain.run(20), ...domain.run(10_000, 100)]).toEqual([]);
  });

  test('the names of a root that has stopped are forgotten', () => {
    const { domain, routers } = settled();
    const [root, leaf] = routers;
    root.stop();
    leaf.reload(redAndBlue(2, true));
    domain.clock.advance(21_000);
    expect([leaf.names.mismatches, leaf.rootNames, leaf.checkpoint.heard]).toEqual([[], [], []]);
  });

  test('a restart takes nothing away, even while the other daemon is down', () => {
    const { domain, routers } = settled();
    for (const router of routers) router.kill();
    for (const router of routers) {
      router.start(redAndBlue(router.bfrId, false));
      for (let step = 0; step < 200; step++, domain.clock.advance(step))
        expect(domain.deliveries).toEqual(BOTH);
    }
  });

  test.each([[[0, 1]], [[1, 0]]])(
    'red and blue with one identity never meet, started in the order %j',
    (order) => {
      const domain = new NamingDomain([1, 2], isRfc8296);
      const starts = [
        () => domain.add(1).start([vpn(isRfc8296, 1, 'red', 1, flowsTo(2))]),
        () => domain.add(2, leafKeys).start([vpn(isRfc8296, 2, 'blue', 1)]),
      ];
      for (const index of order) {
        starts[index]();
        expect([...domain.run(20), ...domain.run(300_000, 5000)]).toEqual([]);
      }
      const [root, leaf] = [1, 2].map((bfrId) => domain.routers.get(bfrId));
      expect(root.logged).toMatchObject([{ instance: 'red', bfrId: 2, localVpn: 'red', remoteVpn: 'blue' }]);
      expect(leaf.logged).toMatchObject([{ instance: 'blue', bfrId: 1, localVpn: 'blue', remoteVpn: 'red' }]);

      leaf.reload([vpn(isRfc8296, 2, 'blue', 1, 'vpn-name: red')]);
      domain.clock.advance(10);
      expect([domain.deliveries, leaf.catchUps]).toEqual([['1 red > 2 red'], [['blue', 1]]]);
    },
  );

  test('one wrong root does not shut out a right one', () => {
    const domain = new NamingDomain([1, 2, 3], isRfc8296);
    domain.add(1).start([vpn(isRfc8296, 1, 'red', 1, flowsTo(2))]);
    domain.add(2, leafKeys).start([vpn(isRfc8296, 2, 'red', 1)]);
    domain.clock.advance(10_000);
    domain.add(3).start([vpn(isRfc8296, 3, 'blue', 1, flowsTo(2))]);
    for (let step = 0; step < 200; step++, domain.clock.advance(step))
      expect(domain.deliveries).toEqual(['1 red > 2 red']);
  });

  test('a leaf that cannot answer gets static flows, and still drops a wrong VPN', () => {
    const domain = new NamingDomain([1, 2], isRfc8296);
    domain.isLost = (from) => from === 2;
    const leaf = domain.add(2, leafKeys).start(redAndBlue(2, false));
    domain.add(1).start(redAndBlue(1, false));
    domain.clock.advance(1100);
    expect(domain.deliveries).toEqual(BOTH);
    leaf.reload(redAndBlue(2, true));
    expect(domain.run(60_000, 500)).toEqual([]);
  });

  test('nothing leaks through changes, loss and reordering', () => {
    const domain = new NamingDomain([1, 2, 3], isRfc8296);
    const { random } = domain;
    const pick = (items) => items[Math.floor(random() * items.length)];
    const instances = (bfrId, numbers) =>
      ['red', 'blue'].map((name, index) => vpn(isRfc8296, bfrId, name, numbers[index], flowsTo([1, 2, 3])));
    const routers = [1, 2, 3].map((bfrId) => domain.add(bfrId, bfrId === 2 ? leafKeys : ''));
    for (const router of routers) router.start(instances(router.bfrId, [1, 2]));
    domain.clock.advance(1000);
    domain.isLost = () => random() < 0.2;
    domain.delayMs = () => 10 * random();
    for (let round = 0; round < 30; round++) {
      const router = pick(routers);
      const numbers = pick([
        [1, 2],
        [2, 1],
        [3, 1],
      ]);
      CHANGES[pick(['reload', 'kill and start'])](router, instances(router.bfrId, numbers));
      expect(leaksIn([...domain.run(20, 2), ...domain.run(pick([50, 1000]), 50)])).toEqual([]);
    }
    domain.isLost = () => false;
    for (const router of routers) router.reload(instances(router.bfrId, [1, 2]));
    domain.clock.advance(6000);
    expect([domain.deliveries.length, leaksIn(domain.deliveries)]).toEqual([12, []]);
  });
});

test("a label that is the second of another VPN's is a mismatch", () => {
  const domain = new NamingDomain([1, 2], true);
  domain.add(1).start([`name: red, label: 1000, ${flowsTo(2)}`]);
  const leaf = domain.add(2).start(['name: blue, label: 1001']);
  expect(domain.run(10_000, 50)).toEqual([]);
  expect(leaf.names.mismatches).toMatchObject([{ root: 'label 1000 of BFR-id 1', remoteVpn: 'red' }]);
});

test('a VPN is not taken for public, nor public for a VPN', () => {
  const domain = new NamingDomain([1, 2]);
  const sends = `${flowsTo(2)}, bmld: {}`;
  domain.add(1).start([vpn(false, 1, 'red', 1, sends), `name: public, ${sends}`]);
  domain
    .add(2)
    .start(['name: public, static-roots: "2001:db8:a::/48"', 'name: red, static-roots: "2001:db8::1"']);
  expect(domain.run(10_000, 50)).toEqual([]);
});

describe('a root', () => {
  const red = (bfrId, keys = '') => [vpn(false, bfrId, 'red', 1, keys)];

  test('serves the joins of a listener once it agrees, or if it names nothing', () => {
    const domain = new NamingDomain([1, 2, 3, 4]);
    const root = domain.add(1).start(red(1, 'bmld: {}'));
    const sender = (bfrId) => ({ subDomain: 1, bfrId, prefix: `2001:db8::${bfrId}` });
    const served = () => [2, 3, 4].filter((bfrId) => root.names.served('red').has(bfrId));
    domain.clock.advance(100_000);
    root.names.hearBmld('red', sender(2), true);
    root.names.hearBmld('red', sender(3), false);
    expect(served()).toEqual([3]);

    // The second is upgraded, and keeps its bit throughout.
    for (const bfrId of [2, 3]) domain.add(bfrId).start(red(bfrId, 'bmld: {}'));
    root.names.hearBmld('red', sender(3), true);
    for (let step = 0; step < 10; step++, domain.clock.advance(1)) expect(served()).toContain(3);
    expect(served()).toEqual([2, 3]);
    root.reload([vpn(false, 1, 'red', 2, 'bmld: {}')]);
    expect(served()).toEqual([]);
  });

  test('keeps its static flows when a reload makes it name them', () => {
    const domain = new NamingDomain([1, 2]);
    const root = domain.add(1).start([`name: public, ${flowsTo(2)}`]);
    domain.clock.advance(60_000);
    expect([domain.sent, root.limits.size]).toEqual([[], 0]);
    root.reload([`name: public, ${flowsTo(2)}, bmld: {}`]);
    expect([...root.limits.get('public')]).toEqual([2]);
  });

  test('says nothing while its BFR-id is withheld, not even goodbye', () => {
    const domain = new NamingDomain([1, 2]);
    const keys = (bfrId) => red(bfrId, flowsTo(3 - bfrId));
    const [root, other] = [1, 2].map((bfrId) => domain.add(bfrId).start(keys(bfrId)));
    const sentByRoot = () => domain.sent.filter(({ from }) => from === 1).length;
    domain.clock.advance(10);
    root.reload(keys(1), { withholdsBfrId: true });
    const before = sentByRoot();
    other.reload([vpn(false, 2, 'blue', 1, flowsTo(1))]);
    domain.clock.advance(20_000);
    expect([sentByRoot(), [...root.limits.get('red')]]).toEqual([before, []]);
    other.reload(keys(2));
    root.reload(keys(1));
    domain.clock.advance(20);
    expect(domain.deliveries).toEqual(['1 red > 2 red', '2 red > 1 red']);
    root.reload(keys(1), { withholdsBfrId: true });
    const atStop = sentByRoot();
    root.stop();
    expect(sentByRoot()).toBe(atStop);
  });

  test("takes no goodbye from another router with its leaf's BFR-id", () => {
    const domain = new NamingDomain([1, 2]);
    const root = domain.add(1).start(red(1, flowsTo(2)));
    domain.add(2).start(red(2));
    domain.clock.advance(100);
    const goodbye = (prefix) => encodeNamePacket({ subDomain: 1, bfrId: 2, prefix }, { kind: 'goodbye' });
    root.names.receive(decodeIpPacket(goodbye('2001:db8::99')));
    expect(root.names.served('red').has(2)).toBe(true);
    root.names.receive(decodeIpPacket(goodbye('2001:db8::2')));
    expect(root.names.served('red').has(2)).toBe(false);
  });

  test('serves a router that knows no names in the place of one that has left', () => {
    const domain = new NamingDomain([1, 2]);
    const root = domain.add(1).start(red(1, flowsTo(2)));
    const leaf = domain.add(2).start(red(2));
    domain.clock.advance(100);
    leaf.crash();
    domain.converge([1]);
    domain.converge([1, 2]);
    const limitAfter = (ms) => (domain.clock.advance(ms), [...root.limits.get('red')]);
    expect([50_000, 15_000].map(limitAfter)).toEqual([[], [2]]);
  });

  test('withdraws a name that it has given up, when a leaf stumbles over it', () => {
    const domain = new NamingDomain([1, 2]);
    const root = domain.add(1).start(red(1, flowsTo(2)));
    const leaf = domain.add(2).start(red(2));
    domain.clock.advance(10_000);
    root.reload([vpn(false, 1, 'blue', 1)]);
    leaf.reload([vpn(false, 2, 'blue', 1)]);
    domain.clock.advance(10);
    expect(leaf.takes('2001:db8:a:1::1')).toBe('blue');
  });
});

test('a name that found no room is taken once there is some', () => {
  const domain = new NamingDomain([1, 2, 3]);
  domain.limit = 1;
  const [first, leaf, second] = [1, 2, 3].map((bfrId) => domain.add(bfrId));
  leaf.start([vpn(false, 2, 'red', 1)]);
  first.start([vpn(false, 1, 'blue', 1, flowsTo(2))]);
  domain.clock.advance(100);
  second.start([vpn(false, 3, 'red', 1, 'bmld: {}')]);
  domain.clock.advance(200_000);
  expect([leaf.counters.limit > 0, second.names.served('red').has(2)]).toEqual([true, false]);
  first.reload([vpn(false, 1, 'blue', 1)]);
  domain.clock.advance(5100);
  expect(second.names.served('red').has(2)).toBe(true);
});

test('routers that agree fall silent, and a newcomer costs messages in proportion to the routers', () => {
  const bfrIds = times(40, (n) => n + 1);
  const domain = new NamingDomain(bfrIds);
  const start = (router) => router.start([vpn(false, router.bfrId, 'red', 1, 'bmld: {}')]);
  const routers = bfrIds.map((bfrId) => start(domain.add(bfrId)));
  domain.clock.advance(10_000);
  domain.sent = [];
  domain.clock.advance(1_000_000);
  expect(domain.sent).toEqual([]);
  routers[0].crash();
  start(routers[0]);
  domain.clock.advance(100_000);
  expect(domain.sent.flatMap((each) => each.bfrIds).length).toBeLessThanOrEqual(10 * bfrIds.length);
  expect(routers.filter(({ names }) => !names.served('red').has(1))).toEqual([routers[0]]);
});

test('the announcements of many VPNs to many routers are spread out', () => {
  const domain = new NamingDomain(times(129, (n) => n + 1));
  domain.add(1).start(times(20, (n) => vpn(false, 1, `vpn${n}`, n + 1, 'bmld: {}')));
  const copiesPerMs = times(30, () => {
    domain.clock.advance(1);
    return domain.sent.splice(0).flatMap(({ bfrIds }) => bfrIds).length;
  });
  expect(Math.max(...copiesPerMs)).toBe(256);
  expect(copiesPerMs.reduce((sum, copies) => sum + copies)).toBeGreaterThanOrEqual(20 * 128);
});

test('messages have the published layout, and any bytes of a name come back as they were', () => {
  const sender = { subDomain: 1, bfrId: 7, prefix: '192.0.2.7' };
  const announce = { kind: 'announce', isWithheld: true, selector: 1000, vpn: 'red' };
  expect(encodeNamePacket(sender, announce).toString('hex', 28)).toBe(
    'fffe000801000007c0000207' + 'ffff000b' + '8003726564' + '8204010003e8',
  );
  const messages = [
    announce,
    { kind: 'answer', incarnation: 5, selector: '2001:db8::1', vpn: '\x1b[2J\n\xff', takenFor: '' },
    { kind: 'withdraw', selector: null, vpn: 'public' },
    { kind: 'hello', incarnation: 2 ** 32 - 1 },
    { kind: 'goodbye' },
  ];
  for (const message of messages)
    expect(decodeNamePacket(decodeIpPacket(encodeNamePacket(sender, message)))).toEqual({ sender, message });
});

test('two instances cannot have one name on the wire', () => {
  expect(problemsOf(() => parse(withInstances('name: red', 'name: blue, vpn-name: red')))).toEqual([
    expect.stringMatching(/instances\[1\]\.vpn-name: .*give each instance its own vpn-name/),
  ]);
});
