// Measures the time from an LSP on the wire until a packet takes the new path.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { nodePaths } from '../../../src/lab/places.js';
import { OperatorError } from '../../../src/util/errors.js';
import { checkOf, msUntil } from '../control/bift-probes.js';
import { Testbed } from '../overlay/testbed.js';
import { SUB_DOMAIN } from '../overlay/wire.js';
import { Domain, MEASURED, NEIGHBORS, systemIdOf } from './domain.js';
import { Neighbor, starLab } from './neighbor.js';

/** The default `spf.hold-down` and a little more. After it, SPF follows a change at once. */
const QUIET_MS = 3100;

type Neighbors = readonly [Neighbor, ...Neighbor[]];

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
