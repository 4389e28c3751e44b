import { describe, expect, it } from 'vitest';
import { ADDRESSES, demand, PimNetwork } from '../../support/sim/pim.js';

describe.each([4, 6])('PIM Asserts over IPv%i', (family) => {
  const { hello, group, source, otherSource, rp, everywhere } = ADDRESSES[family];
  const wishes = { 'S,G': demand({ included: [source] }), '*,G': demand({ anySource: true }) };

  /** Routers 1 and 2 both forward onto link 1, for routers 3 and 4, which each joined one of them. */
  function contested(kinds, firstRoutes = []) {
    const network = new PimNetwork(family);
    const rps = [{ address: rp }];
    const forwarders = [
      network.router(1, [1, 2], { rps, routes: firstRoutes }),
      network.router(2, [1], { rps }),
    ];
    const leaves = kinds.map((kind, index) => {
      const leaf = network.router(3 + index, [1], { rps, routes: [[everywhere, 1, 1 + index]] });
      leaf.pim.setOutside(group, wishes[kind]);
      return leaf;
    });
    const forwarding = (sender = source) => forwarders.map((router) => router.ports(sender, group).length);
    network.advance(2000);
    expect(forwarding()).toEqual([1, 1]);
    for (const { pim } of forwarders) pim.seeData('eth1', source, group);
    network.advance(3000);
    network.sent = [];
    return { network, forwarders, leaves, forwarding };
  }

  it.each(['S,G', '*,G'])('leaves the higher address to forward a %s, and moves the joins to it', (kind) => {
    const { network, forwarding } = contested([kind, kind]);
    for (let second = 0; second < 600; second++) {
      expect(forwarding()).toEqual([0, 1]);
      network.advance(1000);
    }
    expect(new Set(network.take('join-prune').map(({ message }) => message.upstream))).toEqual(
      new Set([hello(1, 2)]),
    );
    const claim = { source: hello(1, 2), message: { sharedTree: kind === '*,G' } };
    expect(network.take('assert')).toMatchObject([claim, claim, claim]);
  });

  it('prefers a route on the customer side to one across the core', () => {
    expect(contested(['S,G', 'S,G'], [[everywhere, 2, 9]]).forwarding()).toEqual([1, 0]);
  });

  it("prefers the source's tree to the shared one, for that source alone", () => {
    const { forwarding } = contested(['S,G', '*,G']);
    expect([forwarding(), forwarding(otherSource)]).toEqual([
      [1, 0],
      [0, 1],
    ]);
  });

  it('goes back to the loser when the winner leaves', () => {
    const { network, forwarders, forwarding } = contested(['S,G', 'S,G']);
    network.advance(400_000);
    forwarders[1].pim.close();
    network.advance(3000);
    expect(forwarding()).toEqual([1, 0]);
  });

  it('goes back to the loser when the winner cancels, having nobody left to serve', () => {
    const { network, leaves, forwarding } = contested(['S,G', '*,G']);
    leaves[0].pim.setOutside(group, demand());
    network.advance(10_000);
    expect(network.take('assert')[0].message).toMatchObject({ source, sharedTree: true, metric: 0xffffffff });
    expect(forwarding()).toEqual([0, 1]);
  });

  it("leaves a link's hosts to the winner, until its Asserts stop", () => {
    const network = new PimNetwork(family);
    const router = network.router(9, [1]);
    router.pim.setMembers('eth1', group, wishes['S,G']);
    network
      .peer(1, 2)
      .send({ type: 'assert', group, source, sharedTree: false, preference: 110, metric: 20 });
    network.advance(179_999);
    expect(router.ports(source, group)).toEqual([]);
    network.advance(1);
    expect(router.ports(source, group)).toEqual(['eth1']);
  });

  it('answers a stream of duplicates once a second', () => {
    const network = new PimNetwork(family);
    const router = network.router(9, [1]);
    router.pim.setMembers('eth1', group, wishes['S,G']);
    for (let packet = 0; packet < 300; packet++) {
      network.advance(10);
      router.pim.seeData('eth1', source, group);
    }
    expect(network.take('assert')).toHaveLength(3);
  });
});
