// Stamped replication gives the same frames as queued replication, and leaves unusual packets to the latter.
import { expect, onTestFinished, test } from 'vitest';
import { findInterface, setFlag } from '../../src/linux/interfaces.js';
import {
  arriving,
  byPort,
  rig,
  startEdgeRouter,
  toNeighbor,
  toPort,
  useEdgeRouter,
} from '../support/dataplane/edge-router.js';
import { ip, multicast } from '../support/dataplane/frames.js';
import { PREFIX, readable } from '../support/dataplane/rig.js';
import { copiesIn, setRoutes, transitFrame } from '../support/dataplane/star.js';

const V4 = { source: '198.51.100.2', group: '232.1.1.1' };
const V6 = { source: '2001:db8:f::2', group: 'ff3e::1' };
const SENT = { source: '198.51.100.2', group: '232.1.1.2' };
const TWO_SETS = { source: '198.51.100.2', group: '232.1.1.3' };
const FLOWS = [
  { ...V4, ports: ['lan0', 'lan1', 'host'] },
  { ...V6, ports: ['lan1'] },
  { ...SENT, bfrIds: [2, 3, 256], ports: ['lan0', 'lan1', 'host'] },
  { ...TWO_SETS, bfrIds: [2, 300] },
];
useEdgeRouter(FLOWS);

const counter = (name) => rig.dataplane.counters()[name];

async function exchange(port, frame) {
  const before = counter('replication-queued');
  const result = await rig.exchange(port, frame);
  return { ...result, out: readable(result.out), isStamped: counter('replication-queued') === before };
}

const transit = (bfrIds, flow = V4) => arriving({ bfrIds, payload: ip(flow) });
const forwarded = (number, bfrIds, flow = V4) => toNeighbor(number, { bfrIds, payload: ip(flow) });

function imposed(number, bfrIds, entropy, ttl) {
  const header = { source: PREFIX, bfirId: 1, ttl: 255, hopLimit: 255 };
  return toNeighbor(number, { ...header, bfrIds, entropy, payload: ip({ ...SENT, ttl }) });
}

test.each([
  ['one neighbour', () => [transit([2, 65, 256]), [forwarded(2, [2, 65, 256])]]],
  ['two neighbours', () => [transit([3, 10, 256]), [forwarded(2, [256]), forwarded(3, [3, 10])]]],
  ['the second neighbour on a port', () => [transit([4]), [forwarded(4, [4])]]],
  ['two neighbours on one port', () => [transit([3, 4, 10]), [forwarded(3, [3, 10]), forwarded(4, [4])]]],
  ['one port', () => [transit([1], V6), [toPort('lan1', { ...V6, ttl: 63 })]]],
  [
    'a neighbour, ports and the host interface',
    () => [
      transit([1, 6]),
      [
        toNeighbor(6, { bfrIds: [6], biftId: 0x500, payload: ip(V4) }),
        ...['lan0', 'lan1'].map((port) => toPort(port, { ...V4, ttl: 63 })),
        toPort('host', V4),
      ],
    ],
  ],
])('from the core to %s', async (_, row) => {
  const [frame, out] = row();
  const first = await exchange('core0', frame);
  expect(first.out).toEqual(readable(byPort(out)));
  await expect.poll(() => exchange('core0', frame)).toEqual({ ...first, isStamped: true });
});

test.each([
  ['lan0', 63, () => [toPort('lan1', { ...SENT, ttl: 63 }), toPort('host', SENT)]],
  ['host', 64, () => [toPort('lan0', SENT), toPort('lan1', SENT)]],
])('from %s to neighbours and the other ports', async (port, ttl, delivered) => {
  const { out } = await rig.exchange(port, multicast(SENT));
  const entropy = out.core0[0].readUInt32BE(14) & 0xfffff;
  const copies = [imposed(2, [2, 256], entropy, ttl), imposed(3, [3], entropy, ttl), ...delivered()];
  await expect
    .poll(() => exchange(port, multicast(SENT)))
    .toEqual({
      out: readable(byPort(copies)),
      passed: [],
      counters: { 'ingress-forwarded': 1 },
      isStamped: true,
    });
});

test.each([
  ['a PHP neighbour', 1, () => ['core0', transit([5])]],
  ['a bit without a route', 1, () => ['core0', transit([2, 99])]],
  ['a neighbour without a next hop', 1, () => ['core0', transit([2, 7])]],
  ['a longer BitString', 1, () => ['core0', arriving({ bsl: 512, bfrIds: [2, 257], payload: ip(V4) })]],
  ['two sets', 2, () => ['lan0', multicast(TWO_SETS)]],
  ['a payload that may reach only the host interface', 1, () => ['core0', transit([1], { ...V4, ttl: 1 })]],
])('a packet with %s stays queued once its set is installed', async (_, copies, row) => {
  const attempt = async () => {
    const misses = counter('replication-set-miss');
    const { out, isStamped } = await exchange(...row());
    return {
      copies: Object.values(out).flat().length,
      isStamped,
      missed: counter('replication-set-miss') - misses,
    };
  };
  await expect.poll(attempt).toEqual({ copies, isStamped: false, missed: 0 });
});

test('stamped copies for a port that is down are counted once each', async () => {
  const frames = [transit([3]), transit([2, 3])];
  await expect.poll(() => exchange('core0', frames[1])).toMatchObject({ isStamped: true });
  setFlag(rig.netlink, rig.ports.core1.ifindex, 'up', false);
  onTestFinished(async () => {
    setFlag(rig.netlink, rig.ports.core1.ifindex, 'up', true);
    await expect.poll(() => findInterface(rig.netlink, 'core1').up).toBe(true);
  });
  const lost = [];
  for (const sent of [frames, [], frames, frames]) {
    await rig.exchange('core0', ...sent);
    await rig.dataplane.findLostCopies();
    lost.push(counter('copy-lost'));
  }
  expect(lost).toEqual([2, 2, 4, 6]);
});

test('a stamped copy leaves at once, though a batch of nothing but surplus follows it', async () => {
  await startEdgeRouter({ replicationSets: 0 });
  const crowd = Array.from({ length: 40 }, (_, index) => index + 4);
  const routes = Object.fromEntries([2, 3, ...crowd].map((number) => [number, number]));
  setRoutes(rig, routes, {
    2: 'core2',
    3: 'wide',
    ...Object.fromEntries(crowd.map((number) => [number, 'core1'])),
  });
  rig.batchOn('core0');
  // Only when the kernel takes both frames in one turn does the filler have to go.
  await expect
    .poll(async () => {
      const { out } = await rig.exchange('core0', transitFrame(rig, [4]), transitFrame(rig, [2, 3]));
      expect(Object.keys(out).sort()).toEqual(['core1', 'core2', 'wide']);
      return counter('filler-sent');
    })
    .toBeGreaterThan(0);
});

test('of 70 neighbours behind one switch, each gets exactly the packets that have its bit', async () => {
  await startEdgeRouter({}, [{ ...SENT, bfrIds: [2, 30, 65] }]);
  const crowd = Array.from({ length: 70 }, (_, index) => index + 2);
  const each = (value) => Object.fromEntries(crowd.map((number) => [number, value ?? number]));
  setRoutes(rig, each(), each('core1'));
  rig.batchOn('core0');
  // Only the first 64 on a port are stamped.
  const lists = [[2], [65], [3, 64], [2, 30, 65], crowd.slice(0, 20), [7, 8, 9], [2, 71]];
  const reached = async (port, frames) => {
    const before = counter('replication-queued');
    const copies = copiesIn((await rig.exchange(port, ...frames)).out);
    for (const { to, bfrIds } of copies) expect(bfrIds).toEqual([to]);
    return { copies: copies.map(({ to }) => to).sort(), queued: counter('replication-queued') - before };
  };
  const frames = lists.map((list) => transitFrame(rig, list));
  await expect.poll(() => reached('core0', frames)).toEqual({ copies: lists.flat().sort(), queued: 1 });
  await expect.poll(() => reached('lan0', [multicast(SENT)])).toEqual({ copies: [2, 30, 65], queued: 0 });
});
