// Random networks. The expected distances come from the links alone, by Floyd and Warshall's algorithm.
import { expect, test } from 'vitest';
import { buildBifts } from '../../../src/bier/bift.js';
import { setOf } from '../../../src/bier/bitstring.js';
import { times } from '../../support/config.js';
import { bierAddress, IsisNetwork } from '../../support/sim/isis.js';

const BSL = 64;
const MAX_SI = 15;

const bfrIdOf = (router) => router.options.subDomain?.['bfr-id'];
const works = (port) => port.router.isis && port.state.up && port.link.loss < 1;

function randomNetwork(seed, size) {
  const network = new IsisNetwork(seed);
  const { random } = network;
  const pick = (items) => items[Math.floor(random() * items.length)];
  // Enough hellos that loss alone takes no adjacency down.
  network.interfaceDefaults = { 'hello-multiplier': 10, 'hello-padding': false };
  const routers = times(size, (index) => {
    // LFAs multiply the work of every router. isis-protection.test.ts has random networks for them.
    const isis = { overload: random() < 0.03, 'loop-free-alternates': size <= 8 };
    if (random() < 0.25) return network.router({ isis, subDomains: [] });
    const bfrId = random() < 0.2 ? undefined : 1 + 5 * index;
    const php = bfrId !== undefined && random() < 0.1;
    return network.router({ isis, subDomain: { 'bfr-id': bfrId, bsl: BSL, 'php-request': php } });
  });
  const join = (...members) =>
    network.link([...new Set(members)], {
      metric: pick([10, 10, 10, 20, 30]),
      loss: pick([0, 0, 0.05, 0.2]),
      delay: 1 + 10 * random(),
    });
  routers.slice(1).forEach((router, index) => join(router, pick(routers.slice(0, index + 1))));
  for (const router of routers.filter(() => random() < 0.5)) {
    const others = routers.filter((other) => other !== router);
    join(router, ...times(pick([1, 1, 1, 1, 3]), () => pick(others)));
  }
  return network;
}

function distancesIn({ routers, links }) {
  const distances = routers.map((from) => routers.map((to) => (from === to ? 0 : Infinity)));
  for (const { ports, metric } of links) {
    const indexes = ports.filter(works).map(({ router }) => router.number - 1);
    for (const a of indexes) for (const b of indexes) distances[a][b] = Math.min(distances[a][b], metric);
  }
  routers.forEach((router, via) => {
    if (router.options.isis.overload) return;
    for (const row of distances) {
      for (let to = 0; to < row.length; to++) row[to] = Math.min(row[to], row[via] + distances[via][to]);
    }
  });
  return (from, to) => distances[from.number - 1][to.number - 1];
}

/** Forwards as RFC 8279 §6.5 does, on the tables that the data plane would get. */
class Walker {
  private bifts = new Map();

  constructor(routers) {
    for (const router of routers) {
      const hopsOf = ({ address }) => this.nextHops(router, address);
      this.bifts.set(router, buildBifts(router.routing.underlay.tables[0], MAX_SI, hopsOf));
    }
  }

  /** `BFR-id at cost` for each delivery. */
  walk(router, set, bits, entropy, cost = 0, ttl = 64) {
    if (ttl === 0) throw new Error('a BIER loop');
    const delivered = bits.includes(bfrIdOf(router)) ? [`${bfrIdOf(router)} at ${cost}`] : [];
    const tables = this.bifts.get(router)[set];
    for (const { neighbor, nextHop, bfrIds } of tables[entropy % tables.length]) {
      const masked = bits.filter((bfrId) => bfrIds.includes(bfrId));
      if (masked.length === 0) continue;
      const [next, length] = this.tunnel(router, nextHop, neighbor.address, entropy);
      if (neighbor.php !== next.options.subDomain['php-request']) throw new Error('PHP is not as requested');
      // Without the BIER header it can only take the packet itself.
      if (neighbor.php) delivered.push(`${bfrIdOf(next)} at ${cost + length}`);
      else delivered.push(...this.walk(next, set, masked, entropy, cost + length, ttl - 1));
    }
    return delivered;
  }

  private nextHops(router, address) {
    return router.routing.routes.get(`${address}/128`)?.nextHops ?? [];
  }

  /** Follows the IPv6 routes, and gives the router with the address and the cost of the way. */
  private tunnel(router, hop, address, entropy) {
    for (let cost = 0, hopLimit = 64; hopLimit > 0; hopLimit--) {
      const { link } = router.ports.find(({ name }) => name === hop.interface);
      router = link.ports
        .filter(works)
        .find(({ state }) => state.addresses[0].address === hop.address).router;
      cost += link.metric;
      if (bierAddress(router.number) === address) return [router, cost];
      const hops = this.nextHops(router, address);
      hop = hops[entropy % hops.length];
    }
    throw new Error('an IPv6 loop');
  }
}

/** Gives the number of deliveries. */
function expectExactDelivery(network) {
  const distance = distancesIn(network);
  const members = network.routers.filter(({ isis, options }) => isis && options.subDomain);
  const edges = members.filter(bfrIdOf);
  const walker = new Walker(members);
  const sets = times(MAX_SI + 1, (set) => {
    // The bits of routers that are down or cut off are set too.
    return network.routers.map(bfrIdOf).filter((bfrId) => bfrId && setOf(bfrId, BSL) === set);
  });
  let deliveries = 0;
  for (const ingress of edges) {
    const reachable = edges.filter((egress) => distance(ingress, egress) < Infinity);
    const expected = reachable.map((egress) => `${bfrIdOf(egress)} at ${distance(ingress, egress)}`).sort();
    for (const entropy of times(2, () => Math.floor(network.random() * 2 ** 20))) {
      const delivered = sets.flatMap((bits, set) => walker.walk(ingress, set, bits, entropy));
      expect(delivered.sort(), `from r${ingress.number}`).toEqual(expected);
    }
    const others = reachable.filter((egress) => egress !== ingress).map(bfrIdOf);
    expect(Object.keys(ingress.bierRoutes()).map(Number)).toEqual(others);
    deliveries += others.length;
  }
  return deliveries;
}

test.each([...times(6, (seed) => [8, seed]), ...times(2, (seed) => [30, 100 + seed]), [200, 1000]])(
  '%i routers, seed %i: every egress is reached once, on a shortest path',
  { timeout: 600_000 },
  (size, seed) => {
    const network = randomNetwork(seed, size);
    const some = (items) => items.filter(() => network.random() < 0.08);
    network.start(60_000);
    expect(expectExactDelivery(network)).toBeGreaterThan(0);

    const crashed = some(network.routers);
    const unplugged = some(network.links.flatMap(({ ports }) => ports));
    const silenced = some(network.links);
    for (const router of crashed) router.crash();
    for (const port of unplugged) port.set({ up: false });
    for (const link of silenced) link.loss = 1;
    network.advance(90_000);
    expectExactDelivery(network);

    for (const router of crashed) router.start();
    for (const port of unplugged) port.set({ up: true });
    for (const link of silenced) link.loss = 0.1;
    network.advance(60_000);
    expectExactDelivery(network);
    const digests = network.routers.map(({ isis }) => isis.summary().databases[0].digest);
    expect(new Set(digests).size).toBe(1);
  },
);
