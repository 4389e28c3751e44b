import { describe, expect, it } from 'vitest';
import { PIM_LIMITS } from '../../../src/overlay/pim/constants.js';
import { ADDRESSES, demand, macOf, PimNetwork } from '../../support/sim/pim.js';

describe.each([4, 6])('PIM neighbours over IPv%i', (family) => {
  const { hello, global, group, ssmGroup, source, everywhere } = ADDRESSES[family];

  it('finds a router that starts later within a second, and keeps it by periodic Hellos', () => {
    const network = new PimNetwork(family);
    const a = network.router(1, [1]);
    network.advance(10_000);
    const b = network.router(2, [1]);
    network.advance(1000);
    expect([...a.on(1).neighbors.keys()]).toEqual([hello(1, 2)]);
    expect(b.on(1).neighborAt(global(1, 1)).address).toBe(hello(1, 1));
    network.take('hello');
    network.advance(300_000);
    const hellos = network.take('hello').filter((each) => each.source === hello(1, 1));
    expect(hellos.map(({ message }) => message.holdTime)).toEqual(Array(10).fill(105));
    expect(a.on(1).neighbors.size).toBe(1);
  });

  it('serves the hosts at once when the DR is gone, and only after a pause when it yields', () => {
    const network = new PimNetwork(family);
    const router = network.router(1, [1]);
    const dr = network.peer(1, 2);
    router.pim.setMembers('eth1', ssmGroup, demand({ included: [source] }));
    const portsAfter = (ms) => (network.advance(ms), router.ports(source, ssmGroup));
    expect(portsAfter(2000)).toEqual([]);
    dr.hello({ drPriority: 0 });
    expect([portsAfter(199), portsAfter(1)]).toEqual([[], ['eth1']]);
    dr.hello({ drPriority: 1 });
    expect(portsAfter(0)).toEqual([]);
    router.on(1).loseRouter(macOf(1, 2));
    expect(portsAfter(0)).toEqual(['eth1']);
  });

  it('drops a neighbour at the end of its hold time, at its goodbye, and with the link', () => {
    const network = new PimNetwork(family);
    const router = network.router(1, [1]);
    network.peer(1, 2, { holdTime: 10 });
    const [leaving, staying] = [network.peer(1, 3), network.peer(1, 4)];
    network.advance(9999);
    expect(router.on(1).neighbors.size).toBe(3);
    leaving.hello({ holdTime: 0 });
    network.advance(70_000_000);
    expect([...router.on(1).neighbors.keys()]).toEqual([staying.address]);
    router.links.get('eth1').change({ up: false });
    expect(router.on(1).neighbors.size).toBe(0);
  });

  it('elects the DR by priority, and by address alone if a router has none', () => {
    const network = new PimNetwork(family);
    const router = network.router(5, [1], { drPriority: 7 });
    const [low, high] = [network.peer(1, 2), network.peer(1, 10)];
    expect(router.on(1).isDr).toBe(true);
    low.hello({ drPriority: 8 });
    expect(router.on(1).dr).toBe(low.address);
    high.hello({ drPriority: 8 });
    expect(router.on(1).dr).toBe(high.address);
    high.hello({ drPriority: 0 });
    low.hello({ drPriority: undefined });
    expect(router.on(1).dr).toBe(high.address);
  });

  it('serves hosts only as DR, and takes over when the DR leaves', () => {
    const network = new PimNetwork(family);
    const routers = [network.router(1, [1]), network.router(2, [1])];
    for (const { pim } of routers) pim.setMembers('eth1', group, demand({ anySource: true }));
    network.advance(1000);
    expect(routers.map((router) => router.ports(source, group))).toEqual([[], ['eth1']]);
    routers[1].pim.close();
    network.advance(0);
    expect(routers.map((router) => router.ports(source, group))).toEqual([['eth1'], []]);
  });

  it('says goodbye from an address that it loses, and Hello from the new one', () => {
    const network = new PimNetwork(family);
    const [a, b] = [network.router(1, [1]), network.router(2, [1])];
    network.advance(1000);
    a.links.get('eth1').change({ addresses: [{ address: hello(1, 9), length: 24 }] });
    network.advance(1000);
    expect([...b.on(1).neighbors.keys()]).toEqual([hello(1, 9)]);
  });

  it('keeps its joins through a reload, and prunes them before it leaves an interface', () => {
    const network = new PimNetwork(family);
    const { pim, config } = network.router(1, [1, 2], { routes: [[everywhere, 1, 2]] });
    network.peer(1, 2);
    pim.setOutside(ssmGroup, demand({ included: [source] }));
    network.advance(1000);
    network.sent = [];
    pim.configure(structuredClone(config));
    network.advance(1000);
    expect(network.sent).toEqual([]);
    pim.configure({ ...config, interfaces: config.interfaces.slice(1) });
    expect(network.sent.map(({ message }) => message)).toMatchObject([
      { groups: [{ prunes: [{ address: source }] }] },
      { type: 'hello', holdTime: 0 },
    ]);
  });

  it('counts the neighbours beyond its limit', () => {
    const network = new PimNetwork(family);
    const router = network.router(1, [1]);
    const { send } = network.peer(1, 2);
    for (let index = 1; index <= PIM_LIMITS.neighbors; index++) {
      send({ type: 'hello', addresses: [] }, { source: hello(100 + (index >> 7), 1 + (index % 128)) });
    }
    expect(router.on(1).neighbors.size).toBe(PIM_LIMITS.neighbors);
    expect(router.counters).toEqual({ 'pim-neighbor-limit': 1 });
  });
});
