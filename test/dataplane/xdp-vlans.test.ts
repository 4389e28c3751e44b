// XDP never touches a sub-interface, so these need no 802.1Q support in the kernel: any spare device stands for one.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { multicastMac, parsePrefix } from '../../src/net/address.js';
import { arriving, rig, ROOT, testRows, toNeighbor } from '../support/dataplane/edge-router.js';
import { bier, ethernet, ip, multicast, tagged } from '../support/dataplane/frames.js';
import { instance, neighbor, neighborMac, readable } from '../support/dataplane/rig.js';
import { FLOW, setRoutes } from '../support/dataplane/star.js';

const VLANS = [
  ['core0', 7, 'core'],
  ['core0', 8, 'core'],
  ['edge', 10, 'access', 'public'],
  ['edge', 11, 'access', 'public'],
  ['edge', 20, 'access', 'red'],
];
const payload = ip(FLOW);

function delivered(vlan, fields = {}) {
  const frame = ethernet(multicastMac(FLOW.group), rig.ports.edge.mac, ip({ ...FLOW, ttl: 63, ...fields }));
  return ['edge', vlan ? tagged(vlan, frame) : frame];
}

beforeAll(async () => {
  rig.addPort('core0', 'core', { tags: [7, 8] });
  rig.addPort('edge', 'access', { instance: 'red', tags: [10, 11, 20, 30, 0xa000 + 10] });
  const vlans = VLANS.map(([name, vlan, role, instance]) => {
    const { ifindex, mtu, mac } = rig.ports[name];
    return {
      name: `${name}.${vlan}`,
      ifindex: rig.addStandIn(),
      role,
      instance,
      mac,
      mtu,
      trunk: { name, ifindex, mtu, vlan },
    };
  });
  const dataplane = await rig.start({
    ports: [rig.ports.edge, ...vlans],
    instances: [instance(), instance({ name: 'red' })],
  });
  setRoutes(rig, { 2: 2, 3: 3 }, { 2: 'core0.8', 3: 'core0.7' });
  dataplane.setRoots([{ prefix: parsePrefix('2001:db8::/112'), instance: 'public' }]);
  dataplane.setFlow({ instance: 'public', ...FLOW, bfrIds: [], ports: ['edge.10', 'edge.11'] });
  dataplane.setFlow({ instance: 'red', ...FLOW, bfrIds: [], ports: ['edge', 'edge.20'] });
});
afterAll(() => rig.close());

const entering = (name, frame, out) => [
  name,
  () => ({ port: 'edge', frame, out: [out()], counters: { 'ingress-forwarded': 1 } }),
];
const passing = (name, port, frame, counters = {}) => [
  name,
  () => ({ port, frame: frame(), counters, passes: true }),
];

testRows([
  [
    'from one VLAN of a trunk to others',
    () => ({
      frame: tagged(7, arriving({ bfrIds: [1, 2], payload })),
      out: [['core0', tagged(8, toNeighbor(2, { bfrIds: [2], payload })[1])], delivered(10), delivered(11)],
      counters: { 'bier-received': 1, 'egress-delivered': 1 },
    }),
  ],
  entering('each VLAN has its instance, whatever its priority', tagged(0xa000 + 10, multicast(FLOW)), () =>
    delivered(11),
  ),
  entering('a priority tag alone is the untagged port', tagged(0xa000, multicast(FLOW)), () => delivered(20)),
  entering('one before a VLAN tag is passed over', tagged(0xa000, tagged(10, multicast(FLOW))), () =>
    delivered(11),
  ),
  entering('and so is one behind it', tagged(10, tagged(0xa000, multicast(FLOW))), () => delivered(11)),
  entering('from a VLAN to the untagged port', tagged(20, multicast(FLOW)), () => delivered()),
  entering('and back, at full size', multicast({ ...FLOW, length: 1500 }), () =>
    delivered(20, { length: 1500 }),
  ),
  passing('a VLAN that is no port', 'edge', () => tagged(30, multicast(FLOW)), { 'unknown-vlan': 1 }),
  passing('a trunk that is no port', 'core0', () => arriving({ bfrIds: [2], payload })),
  passing('what the kernel gets keeps its tag', 'edge', () =>
    tagged(0xa000 + 10, multicast({ ...FLOW, group: '232.9.9.9' })),
  ),
]);

test.each([
  ['edge', [0, 0, 10]],
  ['core0', [0, 0, 0, 7]],
])('on %s the tags %j, which the kernel would strip, bypass no port’s filter', async (port, tags) => {
  const unicast = ethernet(rig.ports[port].mac, '02:00:00:00:00:99', ip({ ...FLOW, group: '192.0.2.1' }));
  const frame = tags.reduceRight((inner, tag) => tagged(tag, inner), unicast);
  const { passed, counters } = await rig.exchange(port, frame);
  expect([passed, counters]).toEqual([[], { 'access-bier-blocked': 1 }]);
});

test('an access VLAN refuses BIER, and each VLAN counts its own traffic', async () => {
  const { counters } = await rig.exchange('edge', tagged(10, arriving({ bfrIds: [2], payload })));
  expect(counters).toEqual({ 'access-bier-blocked': 1 });
  const sent = ['edge.10', 'edge.11', 'core0.7'].map((name) => rig.dataplane.portTraffic(name).sent.packets);
  expect(sent).toEqual([1, 4, 0]);
});

test('neighbours on the VLANs of one trunk get their copies by the fast path', async () => {
  const frame = tagged(7, arriving({ bfrIds: [2, 3], payload }));
  const copy = (vlan, number) => {
    const fields = { source: ROOT, destination: neighbor(number).address, ttl: 63, hopLimit: 63 };
    const packet = bier({ ...fields, bfrIds: [number], payload });
    return tagged(vlan, ethernet(neighborMac(number), rig.ports.core0.mac, packet));
  };
  const slow = () =>
    ['replication-queued', 'replication-planned'].map((name) => rig.dataplane.counters()[name]);
  const expected = [copy(8, 2), copy(7, 3)];
  await expect
    .poll(async () => {
      const before = slow();
      const { out } = await rig.exchange('core0', frame, frame, frame);
      expect(readable(out)).toEqual(readable({ core0: [...expected, ...expected, ...expected] }));
      return slow().map((count, index) => count - before[index]);
    })
    .toEqual([0, 0]);
});
