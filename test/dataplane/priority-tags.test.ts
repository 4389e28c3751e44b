// A tag with VLAN id 0 gives only a priority.
import { describe, expect, test } from 'vitest';
import { arriving, rig, useEdgeRouter } from '../support/dataplane/edge-router.js';
import { hex, ip, multicast } from '../support/dataplane/frames.js';
import { readable } from '../support/dataplane/rig.js';

const v4 = { source: '198.51.100.2', group: '232.1.1.1' };
const v6 = { source: '2001:db8:5::2', group: 'ff3e::8000:1' };

useEdgeRouter([v4, v6].map((flow) => ({ ...flow, bfrIds: [2], ports: ['lan1'] })));

const withTags = (tags, frame) => Buffer.concat([frame.subarray(0, 12), hex(tags), frame.subarray(12)]);

describe.each([v4, v6])('to $group', (flow) => {
  const frames = [
    ['lan0', () => multicast({ ...flow, length: 1400 })],
    ['host', () => multicast(flow)],
    ['core0', () => arriving({ bfrIds: [1, 3, 5], payload: ip(flow) })],
  ];

  test.each(frames)('%s takes a frame with priority tags as one without', async (port, frame) => {
    const plain = await rig.exchange(port, frame());
    expect(Object.keys(plain.out)).toContain('lan1');
    for (const tags of ['8100a000', '81000000', '88a8a000', '88a8f000 8100a000']) {
      const { out, counters, passed } = await rig.exchange(port, withTags(tags, frame()));
      expect([readable(out), counters, passed], tags).toEqual([readable(plain.out), plain.counters, []]);
    }
  });

  test.each(['8100001e', '88a8a01e', '8100a000 8100001e', '88a8001e 81000005'])(
    'multicast with the tags %s is counted, and not forwarded',
    async (tags) => {
      const { out, counters } = await rig.exchange('lan0', withTags(tags, multicast(flow)));
      expect([out, counters]).toEqual([{}, { 'unknown-vlan': 1 }]);
    },
  );
});

test("another VLAN's other frames are not counted", async () => {
  const frames = ['192.0.2.1', '224.0.0.5'].map((group) => withTags('8100001e', multicast({ ...v4, group })));
  const { out, counters } = await rig.exchange('lan0', ...frames);
  expect([out, counters]).toEqual([{}, {}]);
});

test('what is not forwarded reaches the kernel', async () => {
  const frame = multicast({ ...v4, group: '232.9.9.9' });
  const { passed, counters } = await rig.exchange('lan0', withTags('8100a000', frame));
  expect([passed, counters]).toEqual([[frame], { 'ingress-no-flow': 1 }]);
});
