// Measures the time from an LSP on the wire until a packet takes the new path.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fromBitString, setOf, toBitString } from '../../../src/bier/bitstring.js';
import { staticBiftId } from '../../../src/bier/header.js';
import { decodeBierPacket, encodeBierPacket, PAYLOAD_TYPES } from '../../../src/bier/packet.js';
import { bierAddress } from '../../../src/lab/addresses.js';
import { nodePaths } from '../../../src/lab/places.js';
import { macBytes } from '../../../src/net/address.js';
import { ByteWriter } from '../../../src/net/bytes.js';
import { OperatorError } from '../../../src/util/errors.js';
import { groupBy } from '../../../src/util/group-by.js';
import { encodeIpPacket, ETHER_TYPES } from '../../../src/net/ip-packet.js';
import { Testbed } from '../overlay/testbed.js';
import { BSL, datagram, ETHERNET_HEADER_BYTES, flowOf, SUB_DOMAIN } from '../overlay/wire.js';
import { Domain, MEASURED, NEIGHBORS, prefixOf, systemIdOf } from './domain.js';
import { Neighbor, starLab } from './neighbor.js';

/** The default `spf.hold-down` and a little more. After it, SPF follows a change at once. */
const QUIET_MS = 3100;
const PROBE_INTERVAL_MS = 0.2;
const LONGEST_WAIT_MS = 20_000;

type Neighbors = readonly [Neighbor, ...Neighbor[]];
type FirstHops = ReadonlyMap<number, readonly number[]>;

export interface BierdRun {
  readonly loadSeconds: number;
  readonly loadStallMs: number;
  readonly megabytes: number;
  readonly changes: readonly Change[];
}

export interface Change {
  readonly ms: number;
  /** The time for the shortest-path tree and the IP routes, which is also what FRR times. */
  readonly spfMs: number;
  /** `spfMs` plus the time for the BIRT. */
  readonly routesMs: number;
  readonly stallMs: number;
  /** The number of BFR-ids whose neighbour changed. */
  readonly moved: number;
}

function labFor({ maxSi }: Domain): string {
  const interfaces = NEIGHBORS.map((router) => `{ name: to-r${router}, network: point-to-point }`);
  return starLab(`config: {
    log: { level: debug },
    bier: { sub-domains: [{ id: ${SUB_DOMAIN}, max-si: ${maxSi} }] },
    isis: { net: 49.0001.${systemIdOf(MEASURED)}.00, interfaces: [${interfaces.join(', ')}] } }`);
}

/** A BIER packet to BFR-ids of one set. Its payload carries the set's number. */
function probeFrom({ router, port, farPort }: Neighbor, bfrIds: readonly number[]): Buffer {
  const set = setOf(bfrIds[0] ?? 1, BSL);
  const biftId = staticBiftId(SUB_DOMAIN, BSL, set);
  const header = { biftId, ttl: 64, entropy: 0, bfirId: router, bitString: toBitString(bfrIds, BSL) };
  const outer = { source: prefixOf(router), destination: bierAddress(MEASURED), header };
  const payload = { payloadType: PAYLOAD_TYPES[4], payload: encodeIpPacket(datagram('192.0.2.1', set)) };
  const writer = new ByteWriter().bytes(macBytes(farPort.mac)).bytes(macBytes(port.mac)).u16(ETHER_TYPES[6]);
  return writer.bytes(encodeBierPacket({ ...outer, ...payload }, 'bierv6')).finish();
}

/** Each BFR-id of each copy, with the neighbour that got it. On veths, the copies are out when `send` returns. */
function send(neighbors: Neighbors, probe: Buffer): { bfrId: number; via: number }[] {
  neighbors[0].socket.send(probe);
  return neighbors.flatMap((neighbor) =>
    [...neighbor.arrived()].flatMap((frame) => {
      const set = flowOf(frame);
      if (set === undefined) return [];
      const { header } = decodeBierPacket(frame.subarray(ETHERNET_HEADER_BYTES));
      return fromBitString(header?.bitString ?? Buffer.alloc(0), set).map((bfrId) => {
        return { bfrId, via: neighbor.router };
      });
    }),
  );
}

/** Whether each of the BFR-ids comes out once, and on a shortest path. */
function checkOf(neighbors: Neighbors, hops: FirstHops, bfrIds: readonly number[]): () => boolean {
  const sets = groupBy(bfrIds, (bfrId) => setOf(bfrId, BSL));
  const probes = Array.from(sets.values(), (set) => ({ set, frame: probeFrom(neighbors[0], set) }));
  return () =>
    probes.every(({ set, frame }) => {
      const copies = send(neighbors, frame);
      const right = copies.filter(({ bfrId, via }) => hops.get(bfrId)?.includes(via));
      return copies.length === set.length && new Set(right.map(({ bfrId }) => bfrId)).size === set.length;
    });
}

/** Polls with Atomics.wait, because timers are too coarse and spinning would take a core from the daemon. */
function msUntil(start: () => void, condition: () => boolean): number {
  const nothing = new Int32Array(new SharedArrayBuffer(4));
  const started = performance.now();
  start();
  while (!condition()) {
    if (performance.now() - started > LONGEST_WAIT_MS) throw new OperatorError('the BIFT does not change');
    Atomics.wait(nothing, 0, 0, PROBE_INTERVAL_MS);
  }
  return performance.now() - started;
}

function lastComputation(testbed: Testbed): Pick<Change, 'spfMs' | 'routesMs'> {
  const lines = readFileSync(nodePaths(testbed.plan.name, 'measured').log, 'utf8').split('\n');
  const line = lines.findLast((each) => each.includes('computed the routes'));
  if (!line) throw new OperatorError('the router has logged no SPF');
  const { spfMs, ms } = JSON.parse(line) as { spfMs: number; ms: number };
  return { spfMs, routesMs: ms };
}

async function measureChange(testbed: Testbed, domain: Domain, neighbors: Neighbors): Promise<Change> {
  const before = domain.firstHops();
  const frame = neighbors[0].frameOf(domain.change());
  const hops = domain.firstHops();
  const all = [...hops.keys()];
  const moved = all.filter((bfrId) => !hops.get(bfrId)?.some((hop) => before.get(bfrId)?.includes(hop)));
  if (moved.length === 0) throw new OperatorError(`no route of ${domain.routers} routers would move`);
  // All BIFTs switch atomically, so one BFR-id gives the time. The other BFR-ids are checked straight after.
  const [hasMoved, areAllRight] = [checkOf(neighbors, hops, moved.slice(-1)), checkOf(neighbors, hops, all)];
  if (hasMoved()) throw new Error('a packet takes the new path before the change');
  let ms = NaN;
  const stallMs = await testbed.longestStall(() => {
    ms = msUntil(() => neighbors[0].socket.send(frame), hasMoved);
    if (!areAllRight()) throw new OperatorError('after the change, a BFR-id is not on a shortest path');
  });
  return { ms, ...lastComputation(testbed), stallMs, moved: moved.length };
}

export function measureBierd(routers: number, count: number, signal: AbortSignal): Promise<BierdRun> {
  const domain = new Domain(routers);
  return Testbed.run(labFor(domain), signal, async (testbed) => {
    const neighbors = await Neighbor.meet(testbed);
    const [lsps, hops] = [domain.lsps(), domain.firstHops()];
    const areAllRight = checkOf(neighbors, hops, [...hops.keys()]);
    let [loadSeconds, lastLspAt] = [NaN, NaN];
    const loadStallMs = await testbed.longestStall(async () => {
      const started = performance.now();
      await neighbors[0].flood(lsps, Infinity, signal);
      lastLspAt = performance.now();
      await testbed.until('a BFR-id is not on a shortest path', areAllRight);
      loadSeconds = (performance.now() - started) / 1000;
    });
    const changes: Change[] = [];
    while (changes.length < count) {
      await sleep(Math.max(0, lastLspAt + QUIET_MS - performance.now()), undefined, { signal });
      const change = await measureChange(testbed, domain, neighbors);
      lastLspAt = performance.now();
      changes.push(change);
    }
    return { loadSeconds, loadStallMs, megabytes: testbed.peakMegabytes(), changes };
  });
}
