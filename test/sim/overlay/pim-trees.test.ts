import { describe, expect, it } from 'vitest';
import { ADDRESSES, demand, PimNetwork } from '../../support/sim/pim.js';

describe.each([4, 6])('PIM joins and prunes over IPv%i', (family) => {
  const { hello, group, ssmGroup, source, otherSource, rp, everywhere } = ADDRESSES[family];
  const [channel, shared, exception] = [
    ['S,G', source],
    ['*,G', rp],
    ['S,G,rpt', source],
  ];
  const up = (verb, [kind, address], link = 1, to = 2) =>
    `${hello(link, 1)}>${hello(link, to)} ${verb} ${kind} ${address}`;

  /** Station 2 is upstream on link 1, and downstream on link 2. */
  function transit(routes = [[everywhere, 1, 2]]) {
    const network = new PimNetwork(family);
    const router = network.router(1, [1, 2, 3], { routes, rps: [{ address: rp }], drPriority: 9 });
    return { network, router, upstream: network.peer(1, 2), downstream: network.peer(2, 2) };
  }

  it.each([
    [channel, ssmGroup],
    [shared, group],
  ])('passes on a join and a prune of %s', (entry, group) => {
    const { network, router, downstream } = transit();
    downstream.joinPrune(1, group, { joins: [entry] });
    expect(router.ports(source, group)).toEqual(['eth2']);
    expect(network.sent.filter(({ link }) => link === 1)[0].message.type).toBe('hello');
    expect(network.takeJoins()).toEqual([up('join', entry)]);
    downstream.joinPrune(1, group, { prunes: [entry] });
    expect(router.ports(source, group)).toEqual([]);
    expect(network.takeJoins()).toEqual([up('prune', entry)]);
    expect([...router.pim.allGroups()]).toEqual([]);
  });

  it('repeats a join every minute, until the one from downstream runs out', () => {
    const { network, router, downstream } = transit();
    downstream.joinPrune(1, ssmGroup, { joins: [channel] });
    network.advance(209_999);
    expect(network.takeJoins()).toEqual(Array(4).fill(up('join', channel)));
    network.advance(1);
    expect(network.takeJoins()).toEqual([up('prune', channel)]);
    expect(router.ports(source, ssmGroup)).toEqual([]);
  });

  it('joins for the core once the next hop says Hello, again when it restarts, and follows the route', () => {
    const { network, router } = transit([[everywhere, 3, 7]]);
    router.pim.setOutside(ssmGroup, demand({ included: [source] }));
    network.advance(5000);
    expect(network.takeJoins()).toEqual([]);
    const nextHop = network.peer(3, 7);
    expect(network.takeJoins()).toEqual([up('join', channel, 3, 7)]);
    nextHop.hello({ generationId: 2 });
    network.advance(2500);
    expect(network.takeJoins()).toEqual([up('join', channel, 3, 7)]);
    router.routes = [[everywhere, 1]];
    router.pim.reroute();
    network.advance(0);
    expect(network.takeJoins()).toEqual([up('join', channel), up('prune', channel, 3, 7)]);
  });

  it('waits for an override on a LAN, as long as the slowest router asks, and echoes the prune', () => {
    const { network, router, downstream } = transit([]);
    downstream.hello({ pruneDelay: { propagationMs: 1000, overrideMs: 100 } });
    const other = network.peer(2, 3, { pruneDelay: { propagationMs: 100, overrideMs: 4000 } });
    downstream.joinPrune(1, ssmGroup, { joins: [channel] });
    downstream.joinPrune(1, ssmGroup, { prunes: [channel] });
    network.advance(4999);
    other.joinPrune(1, ssmGroup, { joins: [channel] });
    network.advance(10_000);
    other.joinPrune(1, ssmGroup, { prunes: [channel] });
    network.advance(4999);
    expect(router.ports(source, ssmGroup)).toEqual(['eth2']);
    network.advance(1);
    expect(router.ports(source, ssmGroup)).toEqual([]);
    expect(network.takeJoins()).toEqual([up('prune', channel, 2, 1)]);
  });

  it("leaves the joining to another router on the link, and overrides that router's prune", () => {
    const { network, router } = transit();
    const other = network.peer(1, 3);
    router.pim.setOutside(ssmGroup, demand({ included: [source] }));
    network.advance(0);
    network.takeJoins();
    for (let round = 0; round < 5; round++) {
      other.joinPrune(2, ssmGroup, { joins: [channel] });
      network.advance(60_000);
    }
    expect(network.takeJoins()).toEqual([]);
    other.joinPrune(2, ssmGroup, { prunes: [channel] });
    network.advance(2500);
    expect(network.takeJoins()).toEqual([up('join', channel)]);
  });

  it('prunes one source off the shared tree until a Join(*,G) leaves the prune out', () => {
    const { network, router, downstream } = transit();
    downstream.joinPrune(1, group, { joins: [shared], prunes: [exception] });
    network.advance(60_000);
    expect([router.ports(source, group), router.ports(otherSource, group)]).toEqual([[], ['eth2']]);
    const periodic = [up('join', shared), up('prune', exception)];
    expect(network.takeJoins()).toEqual([...periodic, ...periodic]);
    downstream.joinPrune(1, group, { joins: [shared] });
    expect(router.ports(source, group)).toEqual(['eth2']);
    expect(network.takeJoins()).toEqual([up('join', exception)]);
  });

  it('gives two routers that exclude different sources both of them, without a war of overrides', () => {
    const network = new PimNetwork(family);
    const root = network.router(1, [1], { rps: [{ address: rp, local: true }] });
    [source, otherSource].forEach((excluded, index) => {
      const leaf = network.router(2 + index, [1, 2 + index], {
        routes: [[everywhere, 1, 1]],
        rps: [{ address: rp }],
      });
      leaf.pim.setMembers(`eth${2 + index}`, group, demand({ anySource: true, excluded: [excluded] }));
    });
    network.advance(70_000);
    network.sent = [];
    for (let second = 0; second < 600; second++) {
      network.advance(1000);
      expect([root.ports(source, group), root.ports(otherSource, group)]).toEqual([['eth1'], ['eth1']]);
    }
    expect(network.take('join-prune').length).toBeLessThan(45);
  });

  it("moves to a source's tree at its first packet, and back once it falls silent", () => {
    const { network, router } = transit([
      [source, 3, 2],
      [everywhere, 1, 2],
    ]);
    network.peer(3, 2);
    router.pim.setMembers('eth2', group, demand({ anySource: true }));
    network.advance(1000);
    expect(network.takeJoins()).toEqual([up('join', shared)]);
    router.pim.seeData('eth1', source, group);
    network.advance(0);
    expect(network.takeJoins()).toEqual([up('prune', exception), up('join', channel, 3)]);
    for (; router.packets < 10; router.packets++) network.advance(100_000);
    network.advance(200_000);
    expect(router.tracked.get(group)).toEqual([source]);
    expect(network.takeJoins()).not.toContain(up('prune', channel, 3));
    network.advance(20_000);
    expect(network.takeJoins()).toEqual(
      expect.arrayContaining([up('join', exception), up('prune', channel, 3)]),
    );
    expect(router.tracked.get(group)).toEqual([]);
  });

  it('refuses and counts joins from strangers, to another RP, and of trees that cannot exist', () => {
    const { network, router, downstream } = transit();
    network.peer(2, 9, null).joinPrune(1, group, { joins: [channel] });
    downstream.joinPrune(1, group, {
      joins: [
        ['*,G', otherSource],
        ['S,G', group],
      ],
    });
    downstream.joinPrune(1, ssmGroup, { joins: [shared] });
    downstream.joinPrune(1, family === 4 ? '224.0.0.5' : 'ff02::5', { joins: [channel] });
    downstream.joinPrune(7, group, { joins: [channel] });
    expect(router.counters).toEqual({ 'pim-not-neighbor': 1, 'pim-wrong-rp': 1, 'pim-bad-address': 3 });
    expect([...router.pim.allGroups()]).toEqual([]);
  });

  it('packs thousands of joins into full messages that fit the MTU', () => {
    const network = new PimNetwork(family);
    const root = network.router(2, [1]);
    const leaf = network.router(1, [1], { routes: [[everywhere, 1, 2]] });
    network.advance(1000);
    const groups = Array.from({ length: 2000 }, (_, n) =>
      family === 4 ? `232.2.${n >> 8}.${n & 255}` : `ff3e::1:${n}`,
    );
    for (const each of groups) leaf.pim.setOutside(each, demand({ included: [source] }));
    network.advance(0);
    const messages = network.take('join-prune');
    expect(messages.length).toBeLessThan(70);
    expect(Math.max(...messages.map(({ bytes }) => bytes.length))).toBeLessThanOrEqual(1514);
    network.advance(220_000);
    expect(groups.filter((each) => root.ports(source, each).length === 1)).toHaveLength(2000);
  });
});
