// The fast path does what the slow path would, and a cached replication never outlives the tables behind it.
import { beforeEach, describe, expect, test } from 'vitest';
import { parsePrefix } from '../../src/net/address.js';
import { fragmentsOf } from '../support/fragments.js';
import {
  arriving,
  byPort,
  G_BIER_ADDRESS,
  rig,
  ROOT,
  startEdgeRouter,
  toNeighbor,
  useEdgeRouter,
} from '../support/dataplane/edge-router.js';
import { exchange, expectVariantsAsPlanned, warm } from '../support/dataplane/fast-path.js';
import { hex, ip, multicast, udp } from '../support/dataplane/frames.js';
import { setRoutes } from '../support/dataplane/star.js';

const V4 = { source: '198.51.100.2', group: '232.1.1.1' };
const V6 = { source: '2001:db8:f::2', group: 'ff3e::1' };
const FLOWS = [V4, V6].map((flow) => ({ ...flow, bfrIds: [2, 3], ports: ['lan1', 'host'] }));
/** In a row, so that each CPU that handles them has seen the packet before. */
const REPEATS = 8;

useEdgeRouter();
beforeEach(() => startEdgeRouter({}, FLOWS).then(() => undefined));

const setFlow = (fields) => rig.dataplane.setFlow({ instance: 'public', bfrIds: [], ports: [], ...fields });
const fromCore = (bfrIds, flow = V4, fields = {}) => arriving({ bfrIds, payload: ip(flow), ...fields });
const repeated = (port, frame) => exchange(port, ...Array(REPEATS).fill(frame));
const portsOf = async (port, frame) => Object.keys((await repeated(port, frame)).out);

describe('a damaged frame fares as on the slow path', () => {
  const gBier = { subDomain: 2, destination: G_BIER_ADDRESS, encapsulation: 'g-bier' };
  test.each([
    ['in transit', V4, [2, 3, 256], {}],
    ['in transit over G-BIER', V4, [3], gBier],
    ['in transit at BSL 64', V4, [2, 3], { bsl: 64 }],
    ['at a leaf', V4, [1], {}],
    ['at a bud, at BSL 128', V6, [1, 3, 65], { bsl: 128 }],
  ])('%s', (_, flow, bfrIds, fields) =>
    expectVariantsAsPlanned('core0', fromCore(bfrIds, flow, fields), ip(flow).length),
  );

  test.each([
    ['lan0', V4],
    ['lan0', V6],
    ['host', V4],
  ])('entering by %s from %o', (port, flow) =>
    expectVariantsAsPlanned(port, multicast(flow), ip(flow).length),
  );

  test('with a BitString that is too long for the fast path', () =>
    expectVariantsAsPlanned('core0', fromCore([1, 3], V4, { bsl: 512 }), ip(V4).length, fromCore([3])));

  test('from a source that is allowed', async () => {
    await startEdgeRouter({ allowedSources: [parsePrefix(`${ROOT}/120`)] });
    await expectVariantsAsPlanned('core0', fromCore([3]), ip(V4).length);
  });
});

test.each([
  ['enters', () => ['lan0', multicast(V4)]],
  ['leaves', () => ['core0', fromCore([1, 3])]],
])('a packet that %s is counted for its ports, its flow and its neighbours', async (_, row) => {
  const [port, frame] = row();
  const counts = () => [
    rig.dataplane.portTraffic(port).received,
    rig.dataplane.flowTraffic({ instance: 'public', ...V4 }),
    rig.dataplane.portTraffic('core1').sent,
    rig.dataplane.bift().find(({ packets, bfrIds }) => packets > 0 && bfrIds.includes(3)),
  ];
  const { out } = await warm(port, frame);
  await warm(port, frame);
  const { packets } = counts()[0];
  const sizes = [frame.length, ip(V4).length, out.core1[0].length / 2, out.core1[0].length / 2];
  expect(counts()).toMatchObject(sizes.map((size) => ({ packets, bytes: packets * size })));
});

test.each([
  ['enters', () => ['lan0', multicast(V4)], ['core1', 'jumbo']],
  ['leaves', () => ['core0', fromCore([1])], ['jumbo']],
])('a packet that %s follows the current action', async (_, row, expected) => {
  await warm(...row());
  setFlow({ ...V4, bfrIds: [3], ports: ['jumbo'] });
  expect(await portsOf(...row())).toEqual(expected);
  await warm(...row());
  rig.dataplane.deleteFlow({ instance: 'public', ...V4 });
  expect(await portsOf(...row())).toEqual([]);
});

test('a packet that enters follows the current BIFT', async () => {
  setFlow({ ...V4, bfrIds: [2] });
  for (const port of ['core0', 'core1', 'core2', 'core0']) {
    setRoutes(rig, { 2: 2 }, { 2: port });
    expect(await portsOf('lan0', multicast(V4))).toEqual([port]);
    await warm('lan0', multicast(V4));
  }
});

test('a bud’s neighbours are those of each packet', async () => {
  await warm('core0', fromCore([1, 3]));
  expect(await portsOf('core0', fromCore([1]))).toEqual(['lan1', 'host']);
  expect(await portsOf('core0', fromCore([1, 2]))).toEqual(['core0', 'lan1', 'host']);
});

test('a packet never goes back to the port that it came from', async () => {
  await warm('lan0', multicast(V4));
  expect(await portsOf('lan1', multicast(V4))).toEqual(['core0', 'core1', 'host']);
});

test('a packet that is longer than the last is checked against the MTUs', async () => {
  setFlow({ ...V4, bfrIds: [2], ports: ['lan1'] });
  await warm('jumbo', multicast(V4));
  const { counters } = await repeated('jumbo', multicast({ ...V4, length: 2000 }));
  expect(counters).toMatchObject({ 'egress-fragmented': REPEATS, 'ingress-fragmented': REPEATS });
});

test('a payload that is longer than the last is checked against the MTUs', async () => {
  const frameOf = (length) => arriving({ bfrIds: [1], payload: ip({ ...V4, length }) }, 'wide');
  await warm('wide', frameOf(100));
  const { counters } = await repeated('wide', frameOf(2000));
  expect(counters).toMatchObject({ 'egress-fragmented': REPEATS });
});

test('all the fragments of a datagram use the cached replication', async () => {
  const pieces = fragmentsOf(ip({ ...V4, length: 1500 }), 1392);
  const frames = pieces.map((payload) => arriving({ bfrIds: [1], payload }));
  await warm('core0', frames[0]);
  const { out, planned } = await exchange('core0', ...frames, ...frames);
  expect([out.lan1.length, planned]).toEqual([4, 0]);
});

test.each([
  ['MLD', V6, { protocol: 0, body: hex('3a00 05020000 0100 8300 0000 0000 0000') }],
  ['a fragment that ends too late', V4, { fragment: 0x1fff }],
  ['another flow that is in the same slot of the cache', V6, { source: '2001:db8:f:100::102' }],
])('%s does not use the cached replication', async (_, flow, fields) => {
  await warm('lan0', multicast(flow));
  const { out } = await exchange('lan0', multicast(flow), multicast({ ...flow, ...fields }));
  expect(out.lan1).toHaveLength(1);
});

test('a bud without ports counts that it has no receiver', async () => {
  setFlow(V4);
  await warm('core0', fromCore([3]));
  const { counters } = await repeated('core0', fromCore([1, 3]));
  expect(counters).toEqual({ 'bier-received': REPEATS, 'egress-no-receiver': REPEATS });
});

test('a packet whose set is missing is counted once', async () => {
  await startEdgeRouter({ replicationSets: 0 }, FLOWS);
  const entered = await repeated('lan0', multicast(V4));
  const left = await repeated('core0', fromCore([1]));
  expect(entered.counters).toEqual({ 'ingress-forwarded': REPEATS });
  expect(left.counters).toEqual({ 'bier-received': REPEATS, 'egress-delivered': REPEATS });
});

test('the daemon’s packets keep their TTL', async () => {
  const fields = { bfrIds: [2], payload: ip(V4) };
  const { out } = await rig.exchange('daemon', arriving(fields, 'daemon'));
  expect(out).toEqual(byPort([toNeighbor(2, { ...fields, ttl: 64, hopLimit: 64 })]));
});

test('each packet from a source that is to be reported is planned', async () => {
  setFlow({ instance: 'red', group: V4.group, ports: ['red1'] });
  expect(await repeated('red0', multicast(V4))).toMatchObject({ planned: REPEATS });
  setFlow({ instance: 'red', ...V4, ports: ['red1'] });
  await warm('red0', multicast(V4));
});

test('each packet of a group that is sent by VNI is looked into', async () => {
  const vxlan = (id) => multicast({ ...V4, body: udp([8, 0, 0, 0, 0, 0, id, 0], 4789) });
  setFlow({ ...V4, byNetwork: true });
  for (const id of [2, 3])
    setFlow({ group: V4.group, network: { encapsulation: 'vxlan', id }, bfrIds: [id] });
  expect(await portsOf('lan0', vxlan(2))).toEqual(['core0']);
  expect(await portsOf('lan0', vxlan(3))).toEqual(['core1']);
});

test('each packet of a flow with a standby root is watched', async () => {
  setFlow({ ...V4, ports: ['lan1'], root: ROOT });
  await warm('core0', fromCore([1]));
  setFlow({ ...V4, ports: ['lan1'], root: ROOT, standby: { root: '2001:db8::8', periodMs: 1000 } });
  expect(await repeated('core0', fromCore([1]))).toMatchObject({ planned: REPEATS });
});
