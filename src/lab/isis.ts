// `underlay: isis`: every router runs IS-IS, the non-BIER ones as bierd without a sub-domain.
import { setOf } from '../bier/bitstring.js';
import { DEFAULT_BFR_IDS, MAX_SET } from '../config/sections/sub-domain.js';
import { request } from '../control/client.js';
import type { NeighborRow, Summary } from '../daemon/services/isis.js';
import { systemId } from './addresses.js';
import type { Fragment } from './fragments.js';
import type { LabFile } from './schema.js';
import { attachmentsOf, type LabRouter, membersOf, type Topology } from './topology.js';
import type { RouterUnderlay } from './underlay.js';

/** Sets `max-si` for high BFR-ids. A router learns them only through IS-IS, after its sets are fixed. */
function roomForBfrIds(topology: Topology, id: number, bsl: number): Fragment {
  const highest = Math.max(...Array.from(membersOf(topology, id).values(), ({ bfrId = 0 }) => bfrId));
  return { id, 'max-si': highest > DEFAULT_BFR_IDS ? Math.min(setOf(highest, bsl), MAX_SET) : undefined };
}

export function isisUnderlay(topology: Topology, file: LabFile): (router: LabRouter) => RouterUnderlay {
  const links = topology.links.filter((link) => link.inUnderlay);
  return ({ name, number, subDomains }) => {
    const interfaces = attachmentsOf(links, name).map(({ link, port }) => ({
      name: port.interface,
      network: link.isLan ? 'broadcast' : 'point-to-point',
      metric: link.metric,
    }));
    const isis = { net: `49.0001.${systemId(number)}.00`, hostname: name, interfaces };
    if (subDomains.length === 0) return { config: { isis } };
    const sections = subDomains.map(({ id }) => roomForBfrIds(topology, id, Math.min(...file.bsl)));
    return { config: { bier: { 'sub-domains': sections }, isis } };
  };
}

interface RouterState extends Summary {
  readonly neighbors: readonly Pick<NeighborRow, 'systemId' | 'levels' | 'state'>[];
}

async function stateOf(stateDir: string): Promise<RouterState> {
  const summary = await request<Summary>(stateDir, 'show isis summary');
  const rows = await request<NeighborRow[]>(stateDir, 'show isis neighbors');
  return { ...summary, neighbors: rows.map(({ systemId, levels, state }) => ({ systemId, levels, state })) };
}

function whyNotConverged(routers: readonly RouterState[]): string | undefined {
  const digestOf = (router: RouterState, wanted: number): string | undefined =>
    router.databases.find(({ level }) => level === wanted)?.digest;
  for (const router of routers) {
    if (!router.settled) return `IS-IS in ${router.hostname} keeps changing`;
    for (const { systemId, levels } of router.neighbors.filter(({ state }) => state === 'up')) {
      const other = routers.find((each) => each.systemId === systemId);
      if (!other || levels.every((level) => digestOf(router, level) === digestOf(other, level))) continue;
      return `the IS-IS databases of ${router.hostname} and ${other.hostname} differ`;
    }
  }
  return undefined;
}

/**
 * Returns a check that says why IS-IS has not converged. A route to every BFR-id is not enough: it may not be
 * the shortest, or may lead through a non-BIER router that has no route yet. The routers are polled in turn,
 * so only two identical rounds prove that nothing was changing.
 */
export function isisConvergence(stateDirs: readonly string[]): () => Promise<string | undefined> {
  let last: string | undefined;
  return async () => {
    const routers: RouterState[] = [];
    for (const stateDir of stateDirs) routers.push(await stateOf(stateDir));
    const before = last;
    last = JSON.stringify(routers);
    return whyNotConverged(routers) ?? (last === before ? undefined : 'IS-IS keeps changing');
  };
}
