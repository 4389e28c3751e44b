// The router that the packet tables describe: BFR-id 1, with two instances and six neighbours.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { multicastMac, parsePrefix } from '../../../src/net/address.js';
import { bier, ethernet, ip } from './frames.js';
import { ADDRESS, instance, neighbor, neighborMac, readable, Rig, subDomain } from './rig.js';

export const ROOT = '2001:db8::9';
export const RED_ROOT = '2001:db8:a::9';
export const RED_SOURCE = '2001:db8:a::1';
export const G_BIER_ADDRESS = '2001:db8:c::1';
export const UPSTREAM_MAC = '02:00:00:00:00:09';

/** Neighbour number, its port, its BFR-ids, and how it differs. 3 and 4 share a LAN; 7 has no next hop. */
const NEIGHBORS = [
  [2, 'core0', [2, 64, 65, 256, 257]],
  [3, 'core1', [3, 10, 1024]],
  [4, 'core1', [4]],
  [5, 'core2', [5], { php: true }],
  [6, 'core2', [6, 300], { firstBiftId: 0x500 }],
  [7, undefined, [7]],
];

export const rig = new Rig();

export const routerFields = {
  subDomains: [
    subDomain({ lengths: [64, 128, 256, 512, 1024].map((bsl) => ({ bsl, maxSi: 1024 / bsl - 1 })) }),
    subDomain({ id: 2, encapsulation: 'g-bier', address: G_BIER_ADDRESS, phpRequest: true }),
  ],
  instances: [
    instance(),
    instance({ name: 'red', subDomain: 2, sourceAddress: RED_SOURCE, reportsSources: true }),
  ],
};

export async function startEdgeRouter(fields = {}, flows = []) {
  const dataplane = await rig.start({ ...routerFields, ...fields });
  const routes = NEIGHBORS.flatMap(([number, , bfrIds, how]) =>
    bfrIds.map((bfrId) => ({ bfrId, neighbors: [neighbor(number, how)] })),
  );
  const tables = routerFields.subDomains.flatMap(({ id, lengths }) =>
    lengths.map(({ bsl }) => ({ subDomain: id, bsl, routes })),
  );
  const hops = NEIGHBORS.map(([number, port]) => [
    neighbor(number).address,
    port ? [{ port, mac: neighborMac(number) }] : [],
  ]);
  dataplane.setRoutes(tables, new Map(hops));
  dataplane.setRoots([
    { prefix: parsePrefix('2001:db8::/112'), instance: 'public' },
    { prefix: parsePrefix('2001:db8:a::/64'), instance: 'red' },
  ]);
  dataplane.setBierAddresses([parsePrefix('2001:db8:b::/64')]);
  for (const flow of flows) dataplane.setFlow({ instance: 'public', bfrIds: [], ports: [], ...flow });
  return dataplane;
}

export function useEdgeRouter(flows = []) {
  beforeAll(async () => {
    for (const name of ['core0', 'core1', 'core2']) rig.addPort(name, 'core');
    rig.addPort('wide', 'core', { mtu: 3000 });
    for (const name of ['lan0', 'lan1']) rig.addPort(name, 'access', { instance: 'public' });
    rig.addPort('jumbo', 'access', { instance: 'public', mtu: 3400 });
    rig.addPort('host', 'host', { instance: 'public' });
    rig.addPort('red0', 'access', { instance: 'red' });
    rig.addPort('red1', 'access', { instance: 'red' });
    rig.addPort('daemon', 'daemon');
    await startEdgeRouter({}, flows);
  });
  afterAll(() => rig.close());
}

/** A BIER frame arriving on a core port. */
export function arriving(fields, port = 'core0') {
  return ethernet(rig.ports[port].mac, UPSTREAM_MAC, bier({ source: ROOT, destination: ADDRESS, ...fields }));
}

/** The port and the frame of a copy for a neighbour. */
export function toNeighbor(number, fields) {
  const [, port] = NEIGHBORS.find(([each]) => each === number);
  const packet = bier({
    source: ROOT,
    destination: neighbor(number).address,
    ttl: 63,
    hopLimit: 63,
    ...fields,
  });
  return [port, ethernet(neighborMac(number), rig.ports[port].mac, packet)];
}

/** The port and the frame of a delivered payload. */
export function toPort(port, fields) {
  return [port, ethernet(multicastMac(fields.group), rig.ports[port].mac, ip(fields))];
}

export function byPort(copies) {
  const out = {};
  for (const [port, frame] of copies) (out[port] ??= []).push(frame);
  return out;
}

/** Runs rows of: description, and a function that gives the port, the frame in, and all that should follow. */
export function testRows(rows) {
  test.each(rows)('%s', async (_, describeRow) => {
    const { port = 'core0', frame, out = [], counters, passes = false } = await describeRow();
    const result = await rig.exchange(port, frame);
    expect(readable(result.out)).toEqual(readable(byPort(out)));
    expect(result.counters).toEqual(counters);
    expect(result.passed).toEqual(passes ? [frame] : []);
  });
}
