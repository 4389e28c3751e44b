import { describe, expect, it } from 'vitest';
import { ADDRESSES, demand, macOf, PimNetwork } from '../../support/sim/pim.js';

describe.each([4, 6])('a station that speaks PIM over IPv%i and forwards nothing', (family) => {
  const { hello, ssmGroup, source, everywhere } = ADDRESSES[family];
  const bestAssert = { type: 'assert', group: ssmGroup, source, sharedTree: false, preference: 0, metric: 0 };

  /** The source is behind the only neighbour on eth2, and the hosts are on eth1. */
  function serving() {
    const network = new PimNetwork(family);
    const forwarders = [];
    const router = network.router(5, [1, 2], { routes: [[everywhere, 2]], forwarders });
    const upstream = network.peer(2, 2);
    router.pim.setMembers('eth1', ssmGroup, demand({ included: [source] }));
    network.advance(2000);
    network.takeJoins();
    const portsAfter = (ms) => (network.advance(ms), router.ports(source, ssmGroup));
    return { network, router, upstream, forwarders, portsAfter };
  }

  it.each([
    ['in the subnet', hello(1, 9)],
    ['outside it', hello(77, 9)],
  ])('is elected DR from an address %s, and takes the hosts only while it forwards', (_, address) => {
    const { network, router, forwarders, portsAfter } = serving();
    const claim = { type: 'hello', holdTime: 0xffff, drPriority: 0xffffffff, addresses: [] };
    network.peer(1, 9, null).send(claim, { source: address });
    expect([router.on(1).dr, portsAfter(0)]).toEqual([address, ['eth1']]);
    forwarders.push(macOf(1, 9));
    router.on(1).followForwarders();
    expect(portsAfter(0)).toEqual([]);
    forwarders.pop();
    router.on(1).followForwarders();
    expect(portsAfter(200)).toEqual(['eth1']);
  });

  it('wins an Assert, and stops the flow only once its data has been seen', () => {
    const { network, router, portsAfter } = serving();
    const stranger = network.peer(1, 3);
    stranger.send(bestAssert);
    expect([0, 60_000].map(portsAfter)).toEqual([['eth1'], ['eth1']]);
    router.seeDataFrom(macOf(1, 3));
    expect([0, 60_000].map(portsAfter)).toEqual([[], []]);
    stranger.hello({ holdTime: 0 });
    stranger.hello();
    stranger.send(bestAssert);
    expect(portsAfter(0)).toEqual(['eth1']);
  });

  it('wins an Assert upstream, and gets the joins only while packets come', () => {
    const { network, router } = serving();
    const joinsAfter = (ms) => (network.advance(ms), network.takeJoins());
    const join = (station) => `${hello(2, 5)}>${hello(2, station)} join S,G ${source}`;
    network.peer(2, 9).send(bestAssert);
    expect(joinsAfter(3000)).toEqual([join(9)]);
    for (; router.packets < 5; router.packets++) expect(joinsAfter(5000)).toEqual([]);
    expect(joinsAfter(23_000)).toEqual([join(2)]);
  });

  it('does not cut a route that leads to the only neighbour', () => {
    const { network } = serving();
    network.peer(2, 9);
    network.advance(60_000);
    expect(network.takeJoins()).toEqual([`${hello(2, 5)}>${hello(2, 2)} join S,G ${source}`]);
  });

  it('does not put off the joins to a neighbour that has restarted', () => {
    const { network, upstream } = serving();
    const pruneDelay = { propagationMs: 0x7fff, overrideMs: 0xffff };
    for (let generationId = 2; generationId < 7; generationId++) {
      upstream.hello({ generationId, pruneDelay });
      network.advance(2500);
      expect(network.takeJoins()).toHaveLength(1);
    }
  });
});
