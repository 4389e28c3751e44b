import { describe, expect, it, vi } from 'vitest';
import { PIM_LIMITS, TIMERS } from '../../../src/overlay/pim/constants.js';
import { ADDRESSES, demand, macOf, PimNetwork } from '../../support/sim/pim.js';

vi.mock('../../../src/overlay/pim/constants.js', async (importOriginal) => {
  const constants = await importOriginal();
  const limits = { trees: 20, treesPerPort: 15, waitingPerPort: 5, neighbors: 4, neighborChangeBurst: 6 };
  return { ...constants, PIM_LIMITS: { ...constants.PIM_LIMITS, ...limits } };
});

describe.each([4, 6])('what a limit of PIM refused, over IPv%i', (family) => {
  const { hello, global, group, ssmGroup, source, otherSource, rp, everywhere } = ADDRESSES[family];
  const sources = (count) => Array.from({ length: count }, (_, n) => global(9, n + 1));
  const otherGroup = `${ssmGroup}0`;

  /** The core holds every tree, in `filled`. Sources are behind eth2. */
  function full(filled = otherGroup) {
    const network = new PimNetwork(family);
    const rps = [{ address: rp, local: true }];
    const router = network.router(9, [1, 2], { routes: [[everywhere, 2, 2]], rps });
    const [customer, upstream] = [network.peer(1, 2), network.peer(2, 2)];
    const leave = (room) => {
      router.pim.setOutside(filled, demand({ included: sources(PIM_LIMITS.trees - 1 - room) }));
      network.advance(0);
    };
    leave(0);
    network.advance(2000);
    const isJoined = (address = source, to = ssmGroup) =>
      router.pim.group(to)?.sources.get(address)?.upstream.target !== undefined;
    return { network, router, customer, upstream, leave, isJoined };
  }

  const named = demand({ included: [source] });
  const joins = [['S,G', source]];
  const REQUESTS = {
    hosts: ({ router }, isOn) => router.pim.setMembers('eth1', ssmGroup, isOn ? named : demand()),
    'the core': ({ router }, isOn) => router.pim.setOutside(ssmGroup, isOn ? named : demand()),
    'a router': ({ customer }, isOn) => customer.joinPrune(9, ssmGroup, isOn ? { joins } : { prunes: joins }),
  };

  describe.each(Object.keys(REQUESTS))('a join from %s', (from) => {
    it('is served as soon as its group and its source have room', () => {
      const world = full();
      REQUESTS[from](world, true);
      expect(world.router.counters).toEqual({ 'pim-tree-limit': 1 });
      expect([0, 1, 2].map((room) => (world.leave(room), world.isJoined()))).toEqual([false, false, true]);
      expect(world.router.ports(source, ssmGroup)).toEqual(from === 'the core' ? [] : ['eth1']);
    });

    it('is forgotten when it is withdrawn first', () => {
      const world = full();
      for (const isOn of [true, false]) REQUESTS[from](world, isOn);
      world.leave(10);
      expect(world.router.pim.group(ssmGroup)).toBeUndefined();
    });
  });

  it.each(['hosts', 'a router'])('a source that %s named is served when its own group makes room', (from) => {
    const world = full(ssmGroup);
    REQUESTS[from](world, true);
    expect([0, 1].map((room) => (world.leave(room), world.isJoined()))).toEqual([false, true]);
  });

  it('room goes to whole channels, not to groups without their sources', () => {
    const { router, leave, isJoined } = full();
    const groups = [1, 2, 3, 4].map((n) => `${ssmGroup}${n}`);
    for (const each of groups) router.pim.setMembers('eth1', each, named);
    leave(4);
    expect(groups.map((each) => isJoined(source, each))).toEqual([true, true, false, false]);
  });

  it('a join to the shared tree is served with its prunes, and ends with its own hold time', () => {
    const { network, router, customer, leave } = full();
    customer.joinPrune(9, group, { joins: [['*,G', rp]], prunes: [['S,G,rpt', otherSource]], holdTime: 100 });
    network.advance(60_000);
    leave(2);
    expect([source, otherSource].map((each) => router.ports(each, group))).toEqual([['eth1'], []]);
    network.advance(40_000);
    expect(router.pim.group(group)).toBeUndefined();
  });

  it('a join is not served after its hold time, or on an interface that has left', () => {
    const { network, router, customer, upstream, leave } = full();
    customer.joinPrune(9, ssmGroup, { joins, holdTime: 10 });
    upstream.joinPrune(9, ssmGroup, { joins });
    router.pim.configure({ ...router.config, interfaces: router.config.interfaces.slice(0, 1) });
    network.advance(10_000);
    leave(10);
    expect(router.pim.group(ssmGroup)).toBeUndefined();
  });

  it('a registered source is announced', () => {
    const { router, upstream, leave } = full();
    const register = { type: 'register', isNull: true, source, group };
    upstream.send(register, { source: global(7, 7), destination: rp }, macOf(2, 9));
    expect([0, 2].map((room) => (leave(room), [...router.announced]))).toEqual([[], [source]]);
  });

  it("joins wait for their port's own quota in order, as many as may wait", () => {
    const { router, customer, leave, isJoined } = full();
    leave(PIM_LIMITS.trees - 1);
    const all = sources(40).map((each) => ['S,G', each]);
    const served = PIM_LIMITS.treesPerPort - 1;
    customer.joinPrune(9, ssmGroup, { joins: all });
    customer.joinPrune(9, ssmGroup, { prunes: all.slice(0, 2) });
    expect(sources(40).filter((each) => isJoined(each))).toEqual(sources(served + 2).slice(2));
    customer.joinPrune(9, ssmGroup, { prunes: all.slice(0, served) });
    expect(router.pim.group(ssmGroup).sources.size).toBe(PIM_LIMITS.waitingPerPort);
  });

  describe('a neighbour', () => {
    function crowded() {
      const network = new PimNetwork(family);
      const router = network.router(9, [1]);
      const peers = [1, 2, 3, 4].map((station) => network.peer(1, station));
      const isThereAfter = (ms) => (network.advance(ms), router.on(1).neighbors.has(hello(1, 5)));
      return { network, router, peers, isThereAfter };
    }

    it('comes up when another leaves', () => {
      const { network, router, peers, isThereAfter } = crowded();
      network.peer(1, 5);
      expect(isThereAfter(5000)).toBe(false);
      peers[0].hello({ holdTime: 0 });
      expect(isThereAfter(1000)).toBe(true);
      expect(router.counters).toEqual({ 'pim-neighbor-limit': 1 });
    });

    it('takes the place of one that asked to be held for ever, and fell silent', () => {
      const { network, isThereAfter } = crowded();
      network.peer(1, 5);
      expect([TIMERS.defaultHelloHold - 1, 1000].map(isThereAfter)).toEqual([false, true]);
    });

    it('comes up when the rate allows', () => {
      const { network, router, peers, isThereAfter } = crowded();
      for (const generationId of [2, 3]) peers[1].hello({ generationId });
      peers[0].hello({ holdTime: 0 });
      network.peer(1, 5);
      expect([0, 1000].map(isThereAfter)).toEqual([false, true]);
      expect(router.counters).toEqual({ 'pim-rate-limit': 1 });
    });
  });
});
