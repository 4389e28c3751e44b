// Tunnels with what only XDP has to do for itself: VLAN tags, a bond's members, CPUs, and the handover to tc.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { hostPrefix } from '../../src/net/address.js';
import { FIRST_CPU, LAST_CPU, stayOnCpu } from '../support/cpus.js';
import { ethernet, ip, tagged } from '../support/dataplane/frames.js';
import { neighborMac, readable, Rig, subDomain, until } from '../support/dataplane/rig.js';
import { FLOW } from '../support/dataplane/star.js';
import { inTunnel, mpls } from '../support/dataplane/tunnel.js';

const rig = new Rig();
const MEMBERS = ['m0', 'm1'];
const PORTS = { 2: 'bond.8', 3: 'on-tc' };
const addressOf = (router) => `2001:db8::${router}`;
const packet = (from, to, { entropy = 1, label = 1000 * to, ...fields }) =>
  inTunnel(addressOf(from), addressOf(to), mpls({ label, entropy, payload: ip(FLOW), ...fields }), {
    entropy,
  });
const received = (fields) => tagged(7, ethernet(rig.ports.core0.mac, neighborMac(9), packet(9, 1, fields)));
const sent = (router, port, fields = {}) =>
  ethernet(
    neighborMac(router),
    rig.ports[port].mac,
    packet(1, router, { ttl: 63, bfrIds: [router], ...fields }),
  );

beforeAll(async () => {
  for (const name of ['core0', 'bond', 'on-tc', ...MEMBERS]) rig.addPort(name, 'core', { tags: [7, 8] });
  const vlanOf = (port, vlan) => ({
    ...port,
    name: `${port.name}.${vlan}`,
    ifindex: rig.addStandIn(),
    trunk: { ...port, vlan },
  });
  const bond = { ...rig.ports.bond, bondMembers: MEMBERS.map((name) => rig.ports[name]) };
  const lengths = [{ bsl: 256, maxSi: 0, firstBiftId: 1000 }];
  const tunnel = { address: addressOf(1), mtu: 1500 };
  const dataplane = await rig.start({
    ports: [
      rig.ports.core0,
      vlanOf(rig.ports.core0, 7),
      vlanOf(bond, 8),
      { ...rig.ports['on-tc'], hook: 'tc' },
    ],
    subDomains: [subDomain({ encapsulation: 'mpls', address: undefined, lengths, tunnel })],
    cpus: [FIRST_CPU, LAST_CPU],
  });
  const routes = [2, 3].map((bfrId) => {
    const neighbor = { address: addressOf(bfrId), php: false, firstBiftId: 1000 * bfrId, isTunnelled: true };
    return { bfrId, neighbors: [neighbor] };
  });
  const hops = Object.entries(PORTS).map(([router, port]) => [
    addressOf(router),
    [{ port, mac: neighborMac(+router) }],
  ]);
  dataplane.setRoutes([{ subDomain: 1, bsl: 256, routes }], new Map(hops));
  dataplane.setTunnelPeers([hostPrefix(addressOf(9))]);
  dataplane.setActiveMembers(new Map(MEMBERS.map((name) => [rig.ports[name].ifindex, bond.ifindex])));
  await dataplane.settled();
});
afterAll(() => rig.close());

/** The rig's marker does not follow the frames to their CPU. */
async function exchange(frames) {
  stayOnCpu(FIRST_CPU);
  const count = () => rig.dataplane.counters()['bier-received'];
  const due = count() + frames.length;
  for (const frame of frames) rig.send('core0', frame);
  await until(() => count() >= due, 'the packets');
  return rig.collect('core0');
}

test('from a VLAN to a VLAN of a bond, the entropy picks the CPU and the member', async () => {
  const entropies = Array.from({ length: 40 }, (_, index) => index + 1);
  const { out } = await exchange(entropies.map((entropy) => received({ bfrIds: [2], entropy })));
  expect(Object.keys(out).sort()).toEqual(MEMBERS);
  expect(readable({ all: Object.values(out).flat() })).toEqual(
    readable({ all: entropies.map((entropy) => tagged(8, sent(2, 'bond', { entropy }))) }),
  );
  const byCpu = rig.dataplane.receivedByCpu();
  expect(Math.min(byCpu[FIRST_CPU], byCpu[LAST_CPU])).toBeGreaterThan(5);
});

test('another’s tunnel stays on its CPU, and keeps its tag', async () => {
  const frames = Array.from({ length: 10 }, (_, entropy) => received({ bfrIds: [2], label: 70, entropy }));
  const before = rig.dataplane.counters()['cpu-spread'];
  expect(await rig.exchange('core0', ...frames)).toEqual({ out: {}, passed: frames, counters: {} });
  expect(rig.dataplane.counters()['cpu-spread']).toBe(before);
});

test('tc forwards a packet that XDP has taken out of its tunnel', async () => {
  const { out } = await exchange([
    ethernet(rig.ports.core0.mac, neighborMac(9), packet(9, 1, { bfrIds: [3] })),
  ]);
  expect(readable(out)).toEqual(readable({ 'on-tc': [sent(3, 'on-tc')] }));
});
