import { describe, expect, it } from 'vitest';
import { fragmentFrames } from '../../support/fragments.js';
import { ADDRESSES, demand, macOf, pimFrame, PimNetwork } from '../../support/sim/pim.js';

describe.each([4, 6])('PIM Registers over IPv%i', (family) => {
  const { hello, global, group, ssmGroup, source, rp, everywhere } = ADDRESSES[family];
  const register = { type: 'register', isNull: false, source, group };
  const toRp = { source: global(7, 7), destination: rp };
  const stop = { source: rp, destination: toRp.source, to: macOf(1, 2), message: { group, source } };

  function rendezvousPoint(routes = [[everywhere, 1, 2]]) {
    const network = new PimNetwork(family);
    const router = network.router(1, [1], { routes, rps: [{ address: rp, local: true }] });
    return { network, router, customer: network.peer(1, 2) };
  }

  it('stops the Registers, announces the source, and joins it while the group is wanted', () => {
    const { network, router, customer } = rendezvousPoint();
    customer.send(register, toRp, macOf(1, 1));
    expect(network.take('register-stop')).toMatchObject([stop]);
    expect([...router.announced]).toEqual([source]);
    expect(network.takeJoins()).toEqual([]);
    router.pim.setOutside(group, demand({ anySource: true }));
    network.advance(0);
    expect(network.takeJoins()).toEqual([`${hello(1, 1)}>${hello(1, 2)} join S,G ${source}`]);
    network.advance(215_000);
    expect(network.takeJoins().at(-1)).toBe(`${hello(1, 1)}>${hello(1, 2)} prune S,G ${source}`);
    expect(router.announced.size).toBe(0);
  });

  it('reads a Register that comes in fragments, once', () => {
    const { network, router } = rendezvousPoint();
    for (const frame of fragmentFrames(pimFrame(register, toRp, macOf(1, 2), macOf(1, 1)), 16).reverse()) {
      network.deliver(1, frame);
    }
    network.advance(60_000);
    expect(network.take('register-stop')).toMatchObject([stop]);
    expect(router.counters).toEqual({});
  });

  it('stops, but does not announce, a source that it has no route to or a group that is not its own', () => {
    const { network, router, customer } = rendezvousPoint([]);
    customer.send(register, toRp, macOf(1, 1));
    customer.send({ ...register, group: ssmGroup }, toRp, macOf(1, 1));
    customer.send(register, { ...toRp, destination: global(1, 1) }, macOf(1, 1));
    expect(network.take('register-stop')).toHaveLength(3);
    expect(router.counters).toEqual({ 'pim-no-source-route': 1, 'pim-wrong-rp': 2 });
    expect(router.announced.size).toBe(0);
  });

  it('does not answer a Register that is on its way to another router', () => {
    const { network, customer } = rendezvousPoint();
    customer.send(register, { ...toRp, destination: global(8, 8) }, macOf(1, 1));
    customer.send(register, toRp, macOf(1, 3));
    expect(network.take('register-stop')).toEqual([]);
  });

  it('as DR, keeps the RP told of a source by Null-Registers for as long as it sends', () => {
    const network = new PimNetwork(family);
    const rps = [{ address: global(1, 1) }];
    const dr = network.router(2, [1, 2], { rps });
    const root = network.router(1, [1], { routes: [[everywhere, 1, 2]], rps });
    root.pim.setOutside(group, demand({ anySource: true }));
    network.advance(1000);
    dr.pim.seeData('eth2', global(2, 9), group);
    network.advance(0);
    expect(dr.ports(global(2, 9), group)).toEqual(['eth1']);
    for (; dr.packets < 60; dr.packets++) network.advance(10_000);
    expect([...root.announced]).toEqual([global(2, 9)]);
    const times = network.take('register').map(({ at }) => at);
    const gaps = times.slice(1).map((at, index) => at - times[index]);
    expect(Math.min(...gaps)).toBeGreaterThanOrEqual(25_000);
    expect(Math.max(...gaps)).toBeLessThanOrEqual(85_000);
    network.advance(430_000);
    expect([root.announced.size, dr.ports(global(2, 9), group)]).toEqual([0, []]);
  });

  it('repeats an unanswered Null-Register, and sends none unless it is the DR', () => {
    const network = new PimNetwork(family);
    const router = network.router(1, [1, 2], { routes: [[everywhere, 1, 2]], rps: [{ address: rp }] });
    network.peer(1, 2);
    router.pim.seeData('eth2', global(2, 9), group);
    router.pim.seeData('eth2', global(2, 9), ssmGroup);
    network.advance(12_000);
    const sent = { destination: rp, to: macOf(1, 2), message: { isNull: true, source: global(2, 9), group } };
    expect(network.take('register')).toMatchObject([sent, sent, sent]);
    network.peer(2, 5);
    network.advance(60_000);
    expect(network.take('register')).toEqual([]);
  });

  it('notices by its packet count a source whose flow was there first', () => {
    const network = new PimNetwork(family);
    const router = network.router(1, [1], { rps: [{ address: rp, local: true }] });
    router.pim.setOutside(group, demand({ included: [global(1, 9)] }));
    network.advance(20_000);
    expect(router.announced.size).toBe(0);
    router.packets++;
    network.advance(5000);
    expect([...router.announced]).toEqual([global(1, 9)]);
  });
});
