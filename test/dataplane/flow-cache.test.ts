// An entry of the flow cache never outlives the tables, and is never used for another flow's packet.
import { beforeEach, expect, test } from 'vitest';
import { parsePrefix } from '../../src/net/address.js';
import {
  arriving,
  RED_ROOT,
  rig,
  ROOT,
  startEdgeRouter,
  useEdgeRouter,
} from '../support/dataplane/edge-router.js';
import { ip, multicast } from '../support/dataplane/frames.js';

const FLOW = { source: '198.51.100.2', group: '232.1.1.1' };
/** In a row, so that each CPU that handles them has seen the packet before. */
const REPEATS = 8;

useEdgeRouter();
beforeEach(() => startEdgeRouter().then(() => undefined));

const setFlow = (fields) => rig.dataplane.setFlow({ instance: 'public', bfrIds: [], ports: [], ...fields });
const fromCore = (source = ROOT, flow = FLOW) => arriving({ source, bfrIds: [1], payload: ip(flow) });

/** The ports that got every one of the frames, and the problems that were counted. */
async function resultOf(port, frame) {
  const { out, counters } = await rig.exchange(port, ...Array(REPEATS).fill(frame));
  for (const frames of Object.values(out)) expect(frames).toHaveLength(REPEATS);
  const problems = Object.keys(counters).filter((name) => !/received|delivered|forwarded/.test(name));
  return [...Object.keys(out), ...problems];
}

test('a flow is used from when it comes until it goes', async () => {
  expect(await resultOf('core0', fromCore())).toEqual(['egress-no-flow']);
  setFlow({ group: FLOW.group, ports: ['lan0'] });
  expect(await resultOf('core0', fromCore())).toEqual(['lan0']);
  setFlow({ ...FLOW, ports: ['lan1'] });
  expect(await resultOf('core0', fromCore())).toEqual(['lan1']);
  rig.dataplane.deleteFlow({ instance: 'public', ...FLOW });
  expect(await resultOf('core0', fromCore())).toEqual(['lan0']);
});

test('a root leads to its current instance', async () => {
  setFlow({ ...FLOW, ports: ['lan0'] });
  setFlow({ ...FLOW, instance: 'red', ports: ['red0'] });
  expect(await resultOf('core0', fromCore())).toEqual(['lan0']);
  expect(await resultOf('core0', fromCore(RED_ROOT))).toEqual(['red0']);
  const moved = [{ prefix: parsePrefix('2001:db8::/112'), instance: 'red' }];
  rig.dataplane.setRoots(moved);
  expect(await resultOf('core0', fromCore())).toEqual(['red0']);
  rig.dataplane.setRoots([]);
  expect(await resultOf('core0', fromCore())).toEqual(['egress-unknown-root']);
});

test('the RPF check uses the current RPF route', async () => {
  setFlow({ ...FLOW, bfrIds: [2], rpfCheck: true });
  const route = { instance: 'public', prefix: parsePrefix('198.51.100.0/24'), forwards: true };
  rig.dataplane.setRpfRoutes([{ ...route, port: 'lan0' }]);
  expect(await resultOf('lan0', multicast(FLOW))).toEqual(['core0']);
  rig.dataplane.setRpfRoutes([{ ...route, port: 'lan1' }]);
  expect(await resultOf('lan0', multicast(FLOW))).toEqual(['ingress-wrong-port']);
  expect(await resultOf('lan1', multicast(FLOW))).toEqual(['core0']);
});

test('a packet from the core cannot pass for one that entered', async () => {
  setFlow({ ...FLOW, ports: ['lan1'] });
  expect(await resultOf('lan0', multicast(FLOW))).toEqual(['lan1']);
  expect(await resultOf('core0', fromCore('::'))).toEqual(['egress-unknown-root']);
});

const numbered = (first, number) => `${first}.9.${number >> 8}.${number & 0xff}`;
const numbers = (count, first) => Array.from({ length: count }, (_, index) => first + 2 * index);

// Those with even numbers have one answer, and those with odd ones another.
test.each([
  ['roots', (n) => fromCore(`2001:db8:${n % 2 ? 'a' : '0'}::${n + 1}`), { lan0: 100, red0: 100 }],
  ['sources', (n) => fromCore(ROOT, { ...FLOW, source: numbered(10, n) }), { lan1: 100, lan0: 100 }],
  ['groups', (n) => fromCore(ROOT, { ...FLOW, group: numbered(232, n) }), { lan1: 100 }],
])('more %s than the cache holds each get their own answer', async (_, frameOf, expected) => {
  setFlow({ group: FLOW.group, ports: ['lan0'] });
  setFlow({ ...FLOW, instance: 'red', ports: ['red0'] });
  for (const number of numbers(100, 0)) {
    setFlow({ ...FLOW, source: numbered(10, number), ports: ['lan1'] });
    setFlow({ ...FLOW, group: numbered(232, number), ports: ['lan1'] });
  }
  for (let first = 1; first < 2000; first += 200) {
    const { out } = await rig.exchange('core0', ...[...numbers(100, 0), ...numbers(100, first)].map(frameOf));
    const counts = Object.entries(out).map(([port, frames]) => [port, frames.length]);
    expect(Object.fromEntries(counts)).toEqual(expected);
  }
});
