// Waits until a lab is ready. The final check, of the routers' BIFTs, is the same for every underlay.
import { formatBfrIds } from '../bier/bitstring.js';
import { request } from '../control/client.js';
import type { Status } from '../daemon/show/views.js';
import { messageOf } from '../util/errors.js';
import { frrConvergence } from './frr/convergence.js';
import { isisConvergence } from './isis.js';
import { whyNotAcquainted } from './listed.js';
import { ShortestPaths } from './shortest-paths.js';
import { nodePaths } from './places.js';
import { startedRouters, type LabPlan } from './plan.js';
import { logError, recordedProcess } from './processes.js';
import { listsRouters, runsFrr } from './schema.js';
import { waitFor } from './tasks.js';
import { getsThrough, membersOf, type LabRouter } from './topology.js';
import { whyNotFlooding } from './vteps.js';

const TIMEOUT_MS = 90_000;

interface BiftEntry {
  readonly subDomain: number;
  readonly bfrIds: readonly number[];
  readonly state: string;
}

/** Resolves with the reason that a router is not ready, or undefined. */
type Check = (stateDir: string) => Promise<string | undefined>;

async function waitUntil(lab: string, router: string, check: Check, signal?: AbortSignal): Promise<void> {
  const { stateDir, log } = nodePaths(lab, router);
  let lack: string | undefined;
  if (await waitFor(async () => (lack = await check(stateDir)) === undefined, TIMEOUT_MS, signal)) return;
  throw logError(`router ${router} is not ready after ${TIMEOUT_MS / 1000} s: ${lack}`, log);
}

/** For a check that asks bierd, which may not listen yet. */
function waitOn(lab: string, router: string, check: Check, signal?: AbortSignal): Promise<void> {
  const { pid, log } = nodePaths(lab, router);
  const whileRunning: Check = (stateDir) => {
    if (recordedProcess(pid) === undefined) throw logError(`router ${router} has stopped`, log);
    return check(stateDir).catch(messageOf);
  };
  return waitUntil(lab, router, whileRunning, signal);
}

export function waitUntilForwarding(lab: string, router: string, signal?: AbortSignal): Promise<void> {
  const check: Check = async (stateDir) => {
    const { forwarding } = await request<{ forwarding: boolean }>(stateDir, 'status');
    return forwarding ? undefined : 'it does not forward';
  };
  return waitOn(lab, router, check, signal);
}

/** Static neighbours have a route to a BFR-id before its router has checked that it is free. */
const hasCheckedBfrIds: Check = async (stateDir) => {
  const { bfrIds } = await request<Status>(stateDir, 'status');
  return bfrIds.some(({ state }) => state === 'checking') ? 'its BFR-id is not in effect' : undefined;
};

function reachesAll(plan: LabPlan, router: LabRouter, paths: ShortestPaths): Check {
  return async (stateDir) => {
    const bift = await request<BiftEntry[]>(stateDir, 'show bift');
    for (const { id } of router.subDomains) {
      const members = membersOf(plan, id);
      const entries = bift.filter(({ subDomain }) => subDomain === id);
      const lacking = [...members].flatMap(([name, { bfrId }]) => {
        const isInReach = paths
          .firstHops(router.name, [name])
          .some(({ to }) => getsThrough(members, to.node, name));
        if (bfrId === undefined || !isInReach) return [];
        const ways = entries.filter(({ bfrIds }) => bfrIds.includes(bfrId));
        return ways.length > 0 && ways.every(({ state }) => state === 'up') ? [] : [bfrId];
      });
      if (lacking.length > 0)
        return `no way to BFR-id ${formatBfrIds(lacking.sort((a, b) => a - b))} of sub-domain ${id}`;
    }
    return undefined;
  };
}

/** Waits until every started router forwards, and has a resolved BIFT entry for every reachable BFR-id. */
export async function waitUntilReady(plan: LabPlan, signal?: AbortSignal): Promise<void> {
  const started = startedRouters(plan);
  for (const { name } of started) await waitUntilForwarding(plan.name, name, signal);
  for (const { name } of started) await waitOn(plan.name, name, hasCheckedBfrIds, signal);
  if (plan.underlay === 'none') return;
  if (plan.underlay === 'isis') {
    const check = isisConvergence(started.map(({ name }) => nodePaths(plan.name, name).stateDir));
    if (started[0]) await waitOn(plan.name, started[0].name, check, signal);
  }

  const managed = new Set(plan.routers.filter((router) => router.isManaged).map(({ name }) => name));
  const links = plan.links
    .filter((link) => link.inUnderlay)
    .map((link) => ({ ...link, ports: link.ports.filter(({ node }) => managed.has(node)) }));
  if (runsFrr(plan.underlay)) {
    const check = frrConvergence(
      plan,
      plan.links.filter((link) => link.inUnderlay),
    );
    for (const router of plan.routers) await waitUntil(plan.name, router.name, () => check(router), signal);
  }
  const paths = new ShortestPaths(links);
  for (const router of started) await waitOn(plan.name, router.name, reachesAll(plan, router, paths), signal);
  if (!listsRouters(plan.underlay)) return;
  for (const router of started)
    await waitOn(plan.name, router.name, (stateDir) => whyNotAcquainted(plan, router, stateDir), signal);
}

export async function waitUntilFlooding(plan: LabPlan, signal?: AbortSignal): Promise<void> {
  for (const router of startedRouters(plan))
    await waitOn(plan.name, router.name, (stateDir) => whyNotFlooding(plan, router, stateDir), signal);
}
