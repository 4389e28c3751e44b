import { describe, expect, it, vi } from 'vitest';
import { pimChecksum } from '../../../src/overlay/pim/checksum.js';
import { PIM_LIMITS, TIMERS } from '../../../src/overlay/pim/constants.js';
import { encodePim } from '../../../src/overlay/pim/encode.js';
import { ALL_PIM_ROUTERS } from '../../../src/overlay/pim/messages.js';
import { Outbox } from '../../../src/overlay/pim/outbox.js';
import { ADDRESSES, demand, macOf, pimFrame, PimNetwork, sampleMessages } from '../../support/sim/pim.js';
import { seededRandom } from '../../support/random.js';

// Filling the real table takes seconds.
vi.mock('../../../src/overlay/pim/constants.js', async (importOriginal) => {
  const constants = await importOriginal();
  return { ...constants, PIM_LIMITS: { ...constants.PIM_LIMITS, trees: 1000, treesPerPort: 750 } };
});

describe.each([4, 6])('PIM over IPv%i with bad input', (family) => {
  const { hello, rp, everywhere } = ADDRESSES[family];
  const toRouters = { source: hello(1, 2), destination: ALL_PIM_ROUTERS[family] };

  it('counts a bad checksum, a Bootstrap message and a Hello sent by unicast', () => {
    const network = new PimNetwork(family);
    const router = network.router(1, [1]);
    const { send } = network.peer(1, 2, null);
    const bootstrap = Buffer.from([0x24, 0, 0, 0]);
    send(bootstrap);
    bootstrap.writeUInt16BE(pimChecksum(bootstrap, toRouters), 2);
    send(bootstrap);
    send({ type: 'hello', addresses: [] }, { destination: hello(1, 1) }, macOf(1, 1));
    expect(router.counters).toEqual({
      'pim-malformed': 1,
      'pim-unsupported-type': 1,
      'pim-wrong-destination': 1,
    });
    expect(router.on(1).neighbors.size).toBe(0);
  });

  it('takes 1,500 damaged messages, and keeps no state once their link is down', () => {
    const random = seededRandom(family);
    const below = (limit) => Math.floor(random() * limit);
    const network = new PimNetwork(family);
    const router = network.router(1, [1, 2], {
      routes: [[everywhere, 2]],
      rps: [{ address: rp, local: true }],
    });
    const customer = network.peer(1, 2);
    const samples = sampleMessages(family);
    for (let round = 0; round < 1500; round++) {
      const message = samples[below(samples.length)];
      const endpoints = message.type.startsWith('register') ? { ...toRouters, destination: rp } : toRouters;
      const whole = encodePim(message, endpoints);
      const bytes = random() < 0.2 ? whole.subarray(0, 4 + below(whole.length - 4)) : whole;
      bytes[below(bytes.length)] = below(256);
      bytes.fill(0, 2, 4).writeUInt16BE(pimChecksum(bytes, endpoints), 2);
      const frame = pimFrame(bytes, endpoints, macOf(1, 2), macOf(1, 1));
      if (random() < 0.1) frame[below(frame.length)] = below(256);
      network.deliver(1, random() < 0.05 ? frame.subarray(0, below(frame.length)) : frame);
      network.advance(below(100));
      if (round % 20 === 0) customer.hello();
    }
    expect(router.counters['pim-malformed']).toBeGreaterThan(250);
    expect([...router.pim.allGroups()].length).toBeGreaterThan(10);
    // A damaged hold time may be as long as 18 hours, so the neighbours go instead.
    router.links.get('eth1').change({ up: false });
    network.advance(TIMERS.keepalive + TIMERS.trafficPoll);
    expect([[...router.pim.allGroups()], router.announced.size]).toEqual([[], 0]);
  });
});

describe('the limits of PIM', () => {
  const sourceNumber = (n) => `10.${n >> 16}.${(n >> 8) & 255}.${n & 255}`;

  it('counts the trees that do not fit, and makes them when there is room', () => {
    const network = new PimNetwork(4);
    const router = network.router(1, [1]);
    const { ssmGroup, source } = ADDRESSES[4];
    const included = Array.from({ length: PIM_LIMITS.trees - 1 }, (_, n) => sourceNumber(n));
    router.pim.setOutside('232.9.9.9', demand({ included }));
    network.advance(0);
    const customer = network.peer(1, 2);
    customer.joinPrune(1, ssmGroup, { joins: [['S,G', source]] });
    expect(router.counters).toEqual({ 'pim-tree-limit': 1 });
    router.pim.setOutside('232.9.9.9', demand());
    network.advance(0);
    customer.joinPrune(1, ssmGroup, { joins: [['S,G', source]] });
    expect(router.ports(source, ssmGroup)).toEqual(['eth1']);
  });

  it('leaves trees for the other ports when one asks for them all', () => {
    const network = new PimNetwork(4);
    const router = network.router(1, [1, 2]);
    const { ssmGroup, source } = ADDRESSES[4];
    const [greedy, modest] = [network.peer(1, 2), network.peer(2, 2)];
    const all = Array.from({ length: PIM_LIMITS.trees }, (_, n) => ['S,G', sourceNumber(n)]);
    greedy.joinPrune(1, '232.9.9.9', { joins: all });
    modest.joinPrune(1, ssmGroup, { joins: [['S,G', source]] });
    expect(router.pim.group('232.9.9.9').sources.size).toBe(PIM_LIMITS.treesPerPort - 1);
    expect(router.ports(source, ssmGroup)).toEqual(['eth2']);
    greedy.joinPrune(1, '232.9.9.9', { prunes: all });
    greedy.joinPrune(1, '232.9.9.8', { joins: all });
    expect(router.pim.group('232.9.9.8').sources.size).toBe(PIM_LIMITS.treesPerPort - 1);
  });

  it('limits the Hellos that change a neighbour, and keeps a steady one meanwhile', () => {
    const network = new PimNetwork(4);
    const router = network.router(1, [1]);
    const [steady, restless] = [network.peer(1, 2, { holdTime: 2 }), network.peer(1, 3)];
    for (let round = 0; round < 5; round++) {
      for (let n = 2; n < 1000; n++) restless.hello({ generationId: n });
      steady.hello({ holdTime: 2 });
      network.advance(1000);
    }
    expect(router.counters['pim-rate-limit']).toBeGreaterThan(4000);
    expect(router.on(1).neighbors.has(steady.address)).toBe(true);
  });

  it('keeps a Join(*,G) with the lowest of its prunes, when they are too many for one message', () => {
    const outbox = new Outbox();
    const add = (kind, address, isJoin) => outbox.add('10.0.0.1', '239.1.1.1', { kind, address }, isJoin);
    add('S,G', '192.0.2.9', true);
    for (let n = 300; n > 0; n--) add('S,G,rpt', sourceNumber(n), false);
    add('*,G', '192.0.2.1', true);
    const [first, second] = outbox.take(1500, 210).map(({ groups }) => groups[0]);
    expect(first.joins).toEqual([{ kind: '*,G', address: '192.0.2.1' }]);
    expect(first.prunes.map(({ address }) => address)).toEqual(
      Array.from({ length: 180 }, (_, n) => sourceNumber(n + 1)),
    );
    expect(second).toMatchObject({ joins: [{ kind: 'S,G' }], prunes: [] });
  });
});
