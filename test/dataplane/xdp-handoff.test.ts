// XDP takes every frame that it can, and tc the rest. Either way each copy leaves once, and is counted once.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { decodeBierPacket } from '../../src/bier/packet.js';
import { swapXdp } from '../../src/linux/libbpf.js';
import { parsePrefix } from '../../src/net/address.js';
import { FIRST_CPU, LAST_CPU, stayOnCpu } from '../support/cpus.js';
import { ip, multicast, tagged } from '../support/dataplane/frames.js';
import { instance, neighbor, neighborMac, Rig, subDomain, until } from '../support/dataplane/rig.js';
import { copiesIn, FLOW, setRoutes, transitFrame } from '../support/dataplane/star.js';
import { foreignProgram } from '../support/foreign-programs.js';

const MTU = 9000;
const rig = new Rig();

beforeAll(() => {
  for (const name of ['core0', 'core1', 'core2']) rig.addPort(name, 'core', { mtu: MTU, afterTc: true });
  for (const name of ['lan0', 'lan1', 'lan2'])
    rig.addPort(name, 'access', { instance: 'public', mtu: MTU, afterTc: true });
});
afterAll(() => rig.close());

const counter = (name) => rig.dataplane.counters()[name];
const flowTo = (group, bfrIds, ports, more = {}) => ({
  instance: 'public',
  ...FLOW,
  group,
  bfrIds,
  ports,
  ...more,
});

async function start({ onTc = [], ...fields } = {}, flows = []) {
  const ports = Object.values(rig.ports).map((port) => ({
    ...port,
    hook: onTc.includes(port.name) ? 'tc' : 'xdp',
  }));
  await rig.start({ ports, instances: [instance({ maxPayload: MTU - 88 })], ...fields });
  setRoutes(rig, { 2: 2, 3: 3, 7: 7, 300: 3 }, { 2: 'core1', 3: 'core2', 7: [] });
  rig.dataplane.setRoots([{ prefix: parsePrefix('2001:db8::/112'), instance: 'public' }]);
  for (const flow of flows) rig.dataplane.setFlow(flow);
}

/** Sends a frame three times, since later packets take faster paths, and expects the same of each. */
async function expectEach(port, frame, { ports, hook, counters }) {
  for (let turn = 0; turn < 3; turn++) {
    const onTc = () =>
      Object.keys(rig.ports).reduce((sum, name) => sum + rig.dataplane.portTraffic(name).sentOnTc.packets, 0);
    const before = onTc();
    const result = await rig.exchange(port, frame);
    const reached = Object.entries(result.out).flatMap(([name, frames]) => frames.map(() => name));
    expect([reached.sort(), result.counters, result.passed]).toEqual([ports, counters, []]);
    expect(onTc() - before).toBe(hook === 'tc' ? ports.length : 0);
  }
}

describe('at MTU 9000', () => {
  beforeAll(() => start({}, [flowTo(FLOW.group, [2, 3], ['lan1'])]));

  describe.each([
    [1316, 'xdp'],
    [3400, 'xdp'],
    [3600, 'tc'],
    [8900, 'tc'],
  ])('a packet of %i bytes takes %s', (length, hook) => {
    const payload = ip({ ...FLOW, length });

    test('at a bud node', () =>
      expectEach('core0', transitFrame(rig, [1, 2, 3], { payload }), {
        ports: ['core1', 'core2', 'lan1'],
        hook,
        counters: { 'bier-received': 1, 'egress-delivered': 1 },
      }));

    test('at the ingress, behind a priority tag', () =>
      expectEach('lan0', tagged(0xa000, multicast({ ...FLOW, length })), {
        ports: ['core1', 'core2', 'lan1'],
        hook,
        counters: { 'ingress-forwarded': 1 },
      }));

    test('and arrives whole in transit', async () => {
      const { out } = await rig.exchange('core0', transitFrame(rig, [2, 3], { payload }));
      const copies = copiesIn(out).map(({ frame, bfrIds }) => [
        bfrIds,
        decodeBierPacket(frame.subarray(14)).payload,
      ]);
      expect(copies).toEqual([
        [[2], payload],
        [[3], payload],
      ]);
    });
  });

  test('a frame of several buffers whose headers claim the length of the first is not broadcast', async () => {
    const first = transitFrame(rig, [2, 3], { payload: ip({ ...FLOW, length: 3520 - 102 }) });
    await expectEach('core0', Buffer.concat([first, Buffer.alloc(2000)]), {
      ports: ['core1', 'core2'],
      hook: 'tc',
      counters: { 'bier-received': 1 },
    });
  });
});

describe('with core2 and lan2 on tc', () => {
  const flows = [
    flowTo('232.1.1.1', [2], ['lan1']),
    flowTo('232.1.1.2', [2], ['lan1', 'lan2']),
    flowTo('232.1.1.3', [2, 300], []),
  ];
  const arriving = (bfrIds, low) =>
    transitFrame(rig, bfrIds, { payload: ip({ ...FLOW, group: `232.1.1.${low}` }) });
  const sent = (low) => multicast({ ...FLOW, group: `232.1.1.${low}` });
  const [transit, bud, ingress] = [
    { 'bier-received': 1 },
    { 'bier-received': 1, 'egress-delivered': 1 },
    { 'ingress-forwarded': 1 },
  ];
  beforeAll(() => start({ onTc: ['core2', 'lan2'] }, flows));

  test.each([
    ['transit that avoids them', 'core0', () => arriving([2], 1), ['core1'], 'xdp', transit],
    ['a bud that avoids them', 'core0', () => arriving([1, 2], 1), ['core1', 'lan1'], 'xdp', bud],
    ['an ingress that avoids them', 'lan0', () => sent(1), ['core1', 'lan1'], 'xdp', ingress],
    ['transit to a neighbour there', 'core0', () => arriving([2, 3], 1), ['core1', 'core2'], 'tc', transit],
    ['a bud with a neighbour there', 'core0', () => arriving([1, 3], 1), ['core2', 'lan1'], 'tc', bud],
    ['a bud with a receiver there', 'core0', () => arriving([1, 2], 2), ['core1', 'lan1', 'lan2'], 'tc', bud],
    ['an ingress with a receiver there', 'lan0', () => sent(2), ['core1', 'lan1', 'lan2'], 'tc', ingress],
    ['an ingress whose second set is there', 'lan0', () => sent(3), ['core1', 'core2'], 'tc', ingress],
    ['a source there', 'lan2', () => sent(1), ['core1', 'lan1'], 'tc', ingress],
  ])('%s', (_, port, frame, ports, hook, counters) => expectEach(port, frame(), { ports, hook, counters }));

  test("a packet that is handed over counts once in its flow's traffic, and so does its expiry", async () => {
    const before = rig.dataplane.flowTraffic(flows[1]).packets;
    const expiring = transitFrame(rig, [1, 2], { ttl: 1, payload: ip({ ...FLOW, group: '232.1.1.2' }) });
    await expectEach('core0', expiring, {
      ports: ['lan1', 'lan2'],
      hook: 'tc',
      counters: { ...bud, 'ttl-expired': 1 },
    });
    await rig.exchange('lan0', sent(2));
    expect(rig.dataplane.flowTraffic(flows[1]).packets - before).toBe(4);
  });

  test('a flow changes its hook with its outputs', async () => {
    rig.dataplane.setFlow(flowTo('232.1.1.1', [2], ['lan2']));
    await expectEach('lan0', sent(1), { ports: ['core1', 'lan2'], hook: 'tc', counters: ingress });
    setRoutes(rig, { 2: 2, 300: 2 }, { 2: 'core1' });
    await expectEach('lan0', sent(3), { ports: ['core1', 'core1'], hook: 'xdp', counters: ingress });
  });
});

test('what XDP plans and then passes to the kernel is counted once', async () => {
  const flow = flowTo(FLOW.group, [7, 9], []);
  await start({}, [flow]);
  const { counters, passed } = await rig.exchange('lan0', multicast(FLOW));
  expect(counters).toEqual({ 'no-next-hop': 1, 'no-route': 1, 'ingress-no-receiver': 1 });
  expect([passed.length, rig.dataplane.flowTraffic(flow).packets]).toEqual([1, 1]);
});

test('a CPU without a transmit ring leaves its frames to tc', async () => {
  await start({ transmitCpus: LAST_CPU });
  for (const [cpu, hook] of [
    [FIRST_CPU, 'xdp'],
    [LAST_CPU, 'tc'],
  ]) {
    stayOnCpu(cpu);
    await expectEach('core0', transitFrame(rig, [2]), {
      ports: ['core1'],
      hook,
      counters: { 'bier-received': 1 },
    });
  }
});

// Intel's drivers leave 152 bytes, or 24 with large pages. A veth leaves 216.
test.each([
  [256, 152, 0],
  [512, 152, 0],
  [1024, 216, 0],
  [1024, 152, 3],
  [64, 24, 3],
])(
  'at BSL %i, with %i bytes of headroom, %i of 3 packets take tc and none is lost',
  async (bsl, headroom, handed) => {
    const feed = rig.ports.feed ?? rig.addPort('feed', 'core', { mtu: 2000 });
    const ports = [rig.ports.core1, rig.ports.lan0];
    await rig.start({
      ports,
      subDomains: [subDomain({ lengths: [{ bsl, maxSi: 0 }] })],
      instances: [instance({ bsl })],
    });
    const routes = [{ bfrId: 2, neighbors: [neighbor(2)] }];
    rig.dataplane.setRoutes(
      [{ subDomain: 1, bsl, routes }],
      new Map([[neighbor(2).address, [{ port: 'core1', mac: neighborMac(2) }]]]),
    );
    rig.dataplane.setFlow(flowTo(FLOW.group, [2], []));
    await rig.dataplane.settled();
    swapXdp(
      feed.ifindex,
      {},
      foreignProgram('use_headroom', { ifindex: rig.farIfindex('lan0'), bytes: 216 - headroom }),
    );
    // The flow's first packet has all the headroom, so the others are tried by the fast path.
    stayOnCpu();
    await rig.exchange('lan0', multicast({ ...FLOW, length: 1316 }));

    for (let count = 0; count < 3; count++) rig.send('feed', multicast({ ...FLOW, length: 1316 }));
    await until(() => counter('ingress-forwarded') === 4, 'the packets');
    const payloads = copiesIn((await rig.collect('lan0')).out).map(
      ({ frame }) => decodeBierPacket(frame.subarray(14)).payload,
    );
    expect(payloads).toEqual(Array(3).fill(ip({ ...FLOW, length: 1316, ttl: 63 })));
    expect([counter('handed-to-tc'), counter('no-headroom')]).toEqual([handed, 0]);
  },
);
