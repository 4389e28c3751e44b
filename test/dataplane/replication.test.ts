// Random routers and bursts, against the model of RFC 8279.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { multicastMac, parsePrefix } from '../../src/net/address.js';
import { seededRandom } from '../support/random.js';
import { bier, ethernet, ip, multicast } from '../support/dataplane/frames.js';
import { forwardByTheBook } from '../support/dataplane/model.js';
import {
  ADDRESS,
  instance,
  neighbor,
  neighborMac,
  PREFIX,
  readable,
  Rig,
  subDomain,
} from '../support/dataplane/rig.js';

const CORE_PORTS = ['core0', 'core1', 'core2', 'core3', 'core4', 'core5'];
const SETS = 3;
const BURSTS = 12;
/** With at most four neighbours on a port and three sets, the copies of a burst fit a veth's ring. */
const BURST = 20;
const MAX_NEIGHBORS = 24;
const ROOT = '2001:db8::9';
const FLOW = { source: '198.51.100.2', group: '232.1.1.1' };

const rig = new Rig();

beforeAll(() => {
  for (const name of CORE_PORTS) rig.addPort(name, 'core');
  for (const name of ['lan0', 'lan1']) rig.addPort(name, 'access', { instance: 'public' });
  for (const name of ['core0', 'lan1']) rig.batchOn(name);
});
afterAll(() => rig.close());

async function startRandomRouter({ seed, bsl, replicationSets, most = MAX_NEIGHBORS }) {
  const random = seededRandom(seed);
  const below = (limit) => Math.floor(random() * limit);
  const allIds = Array.from({ length: SETS * bsl }, (_, index) => index + 1);
  const bfrId = 1 + below(allIds.length);
  const neighbors = Array.from({ length: 2 + below(most - 1) }, (_, index) => ({
    ...neighbor(index + 2, { php: index > 0 && random() < 0.15 }),
    port: CORE_PORTS[index % CORE_PORTS.length],
    mac: neighborMac(index + 2),
  }));
  const birt = new Map();
  const transits = neighbors.filter(({ php }) => !php);
  for (const id of allIds) if (random() < 0.9) birt.set(id, transits[below(transits.length)]);
  for (const leaf of neighbors.filter(({ php }) => php)) birt.set(1 + below(allIds.length), leaf);
  birt.delete(bfrId);

  const dataplane = await rig.start({
    subDomains: [subDomain({ bfrId, lengths: [{ bsl, maxSi: SETS - 1 }] })],
    instances: [instance({ bsl, maxPayload: 1280 })],
    replicationSets,
  });
  const routes = [...birt].map(([id, { address, php }]) => ({ bfrId: id, neighbors: [{ address, php }] }));
  const hops = neighbors.map(({ address, port, mac }) => [address, [{ port, mac }]]);
  dataplane.setRoutes([{ subDomain: 1, bsl, routes }], new Map(hops));
  dataplane.setRoots([{ prefix: parsePrefix('2001:db8::/112'), instance: 'public' }]);
  dataplane.setFlow({ instance: 'public', ...FLOW, bfrIds: [], ports: ['lan0'] });

  /** From one bit to all of them, so that single outputs and broadcasts share a batch. */
  const someOf = (ids) => {
    const share = [0, 0, 2 / ids.length, 8 / ids.length, 0.5, 1][below(6)];
    const certain = ids[below(ids.length)];
    return ids.filter((id) => id === certain || random() < share);
  };
  const idsOfSet = (set) => allIds.slice(set * bsl, (set + 1) * bsl);
  return { bfrId, birt, below, someOf, allIds, idsOfSet };
}

function addCopies(expected, copies, fields) {
  for (const { neighbor: to, bfrIds } of copies) {
    const packet = bier({ ...fields, destination: to.address, bfrIds: to.php ? undefined : bfrIds });
    (expected[to.port] ??= []).push(ethernet(to.mac, rig.ports[to.port].mac, packet));
  }
}

/** Never any replication set, too few of them, and enough. */
const CASES = [64, 128, 256, 512, 1024].flatMap((bsl) =>
  (rig.mode === 'tc' ? [0] : [0, 2, 1024]).map((replicationSets) => ({
    bsl,
    replicationSets,
    seed: bsl + replicationSets,
  })),
);

// With a port for each neighbour, stamped copies share their batches with queued and surplus ones.
for (const bsl of rig.mode === 'tc' ? [] : [64, 128, 256]) {
  for (const replicationSets of [2, 1024])
    CASES.push({ bsl, replicationSets, seed: bsl * replicationSets, most: CORE_PORTS.length });
}

test.each(CASES)('transit at BSL $bsl with $replicationSets sets, seed $seed', async (router) => {
  const { bsl } = router;
  const { bfrId, birt, below, someOf, idsOfSet } = await startRandomRouter(router);
  const repertoire = Array.from({ length: 30 }, () => someOf(idsOfSet(below(SETS))));
  for (let burst = 0; burst < BURSTS; burst++) {
    const expected = {};
    const frames = Array.from({ length: BURST }, (_, id) => {
      const bfrIds = repertoire[below(repertoire.length)];
      const inner = { ...FLOW, id, length: 60 + below(600) };
      const fields = { source: ROOT, bsl, entropy: below(1 << 20), payload: ip(inner) };
      const { isLocal, copies } = forwardByTheBook(bfrIds, bfrId, birt);
      addCopies(expected, copies, { ...fields, ttl: 63, hopLimit: 63 });
      const delivered = ethernet(multicastMac(FLOW.group), rig.ports.lan0.mac, ip({ ...inner, ttl: 63 }));
      if (isLocal) (expected.lan0 ??= []).push(delivered);
      return ethernet(rig.ports.core0.mac, neighborMac(1), bier({ ...fields, destination: ADDRESS, bfrIds }));
    });
    const { out } = await rig.exchange('core0', ...frames);
    expect(readable(out)).toEqual(readable(expected));
  }
  await rig.dataplane.findLostCopies();
  expect(rig.dataplane.counters()).toMatchObject({ 'bier-received': BURSTS * BURST, 'copy-lost': 0 });
});

test.each(CASES)('ingress at BSL $bsl with $replicationSets sets, seed $seed', async (router) => {
  const { bsl } = router;
  const { bfrId, birt, below, someOf, allIds, idsOfSet } = await startRandomRouter(router);
  const flows = [];
  for (let index = 0; index < 10; index++) {
    const name = { source: '2001:db8:f::2', group: `ff3e::${index + 1}` };
    const routed = allIds.filter((id) => birt.has(id));
    const flow = {
      ...name,
      bfrIds: someOf(index < 5 ? routed : routed.filter((id) => id <= bsl)),
      ports: index % 2 ? ['lan0'] : [],
    };
    rig.dataplane.setFlow({ instance: 'public', ...flow });
    const { out } = await rig.exchange('lan1', multicast(name));
    const [sample] = CORE_PORTS.flatMap((port) => out[port] ?? []);
    flows.push({ ...flow, entropy: sample.readUInt32BE(14) & 0xfffff });
  }
  for (let burst = 0; burst < BURSTS; burst++) {
    const expected = {};
    const frames = Array.from({ length: BURST }, () => {
      const { source, group, bfrIds, ports, entropy } = flows[below(flows.length)];
      const inner = { source, group, length: 60 + below(600) };
      const payload = ip({ ...inner, ttl: 63 });
      const fields = { source: PREFIX, bsl, entropy, payload, bfirId: bfrId, ttl: 255, hopLimit: 255 };
      for (let set = 0; set < SETS; set++) {
        const inSet = idsOfSet(set).filter((id) => bfrIds.includes(id));
        addCopies(expected, forwardByTheBook(inSet, bfrId, birt).copies, fields);
      }
      for (const port of ports) {
        (expected[port] ??= []).push(ethernet(multicastMac(group), rig.ports[port].mac, payload));
      }
      return multicast(inner);
    });
    const { out } = await rig.exchange('lan1', ...frames);
    expect(readable(out)).toEqual(readable(expected));
  }
});
