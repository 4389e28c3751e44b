import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { hasCapability } from '../linux/process.js';
import { hasCode, OperatorError } from '../util/errors.js';
import { FrrRouter, requireFrr } from './frr/daemons.js';
import { buildNetwork } from './network.js';
import {
  commandDirectory,
  existingLabs,
  existingNodes,
  labDirectory,
  namespaceName,
  namespacePath,
  nodePaths,
} from './places.js';
import { packageFile } from '../util/package-file.js';
import { startedRouters, type LabPlan } from './plan.js';
import { endProcesses, recordedProcess, recordProcess, startDaemon } from './processes.js';
import { waitUntilFlooding, waitUntilReady } from './readiness.js';
import { inParallel } from './tasks.js';
import { ip, runTool } from './tools.js';
import { nodeNames } from './topology.js';
import { addVxlanDevices } from './vteps.js';
import { requireWireGuard } from './wireguard.js';

export interface UpOptions {
  /** Aborting removes what has been made. */
  readonly signal?: AbortSignal;
  /** Called before a lab that failed is removed, while its logs still exist. */
  readonly onFailure?: () => void;
}

export interface LabSummary {
  readonly name: string;
  readonly state: 'starting' | 'up' | 'incomplete';
  readonly routers: readonly string[];
  readonly hosts: readonly string[];
}

/** The plan file is written last, so its presence means that the lab is complete. */
function planFile(lab: string): string {
  return join(labDirectory(lab), 'plan.json');
}

function builderFile(lab: string): string {
  return join(labDirectory(lab), 'builder.pid');
}

export function requireRoot(): void {
  if (process.geteuid?.() !== 0) throw new OperatorError('labs need root, for network namespaces; use sudo');
  if (!hasCapability('CAP_SYS_ADMIN') || !hasCapability('CAP_NET_ADMIN')) {
    throw new OperatorError('labs need CAP_SYS_ADMIN and CAP_NET_ADMIN; a container must be privileged');
  }
}

function requireLab(lab: string): void {
  if (existsSync(labDirectory(lab)) || existingNodes(lab).length > 0) return;
  throw new OperatorError(`there is no lab ${lab}; "bierctl lab list" shows those that exist`);
}

/** Creating the directory claims the name atomically: of two concurrent commands, one fails here. */
function claimName(lab: string): void {
  const taken = new OperatorError(`lab ${lab} exists already; remove it with "bierctl lab down ${lab}"`);
  if (existingNodes(lab).length > 0) throw taken;
  mkdirSync(dirname(labDirectory(lab)), { recursive: true });
  try {
    mkdirSync(labDirectory(lab));
  } catch (error) {
    throw hasCode(error, 'EEXIST') ? taken : error;
  }
}

function writeFiles(plan: LabPlan): void {
  const lab = plan.name;
  for (const node of nodeNames(plan)) mkdirSync(nodePaths(lab, node).directory);
  // Configurations may hold passwords.
  for (const { router, config } of plan.daemons)
    writeFileSync(nodePaths(lab, router).config, config, { mode: 0o600 });
  mkdirSync(commandDirectory(lab));
  for (const command of ['bierd', 'bierctl']) {
    symlinkSync(packageFile(`bin/${command}.js`), join(commandDirectory(lab), command));
  }
}

async function build(plan: LabPlan, signal?: AbortSignal): Promise<void> {
  const lab = plan.name;
  recordProcess(builderFile(lab), process.pid);
  writeFiles(plan);
  await buildNetwork(plan, signal);
  await inParallel(plan.frr, ({ router, config }) => new FrrRouter(lab, router).boot(config, signal));
  for (const { name } of startedRouters(plan)) {
    signal?.throwIfAborted();
    await startDaemon(lab, name);
  }
  await waitUntilReady(plan, signal);
  for (const router of plan.routers) await addVxlanDevices(lab, plan.links, router);
  await waitUntilFlooding(plan, signal);
  signal?.throwIfAborted();
  writeFileSync(builderFile(lab), JSON.stringify({ ...plan, daemons: [], frr: [] }));
  renameSync(builderFile(lab), planFile(lab));
}

/** Resolves once the lab forwards. If it rejects, nothing is left. */
export async function labUp(plan: LabPlan, { signal, onFailure }: UpOptions = {}): Promise<void> {
  requireRoot();
  for (const { config } of plan.frr) requireFrr(config);
  if (plan.links.some(({ kind }) => kind === 'wireguard')) requireWireGuard();
  claimName(plan.name);
  try {
    await build(plan, signal);
  } catch (error) {
    onFailure?.();
    await remove(plan.name);
    throw error;
  }
}

/** A killed daemon leaves the file system of its pinned maps mounted. */
async function unmountBelow(directory: string): Promise<void> {
  const mountPoints = readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .map((line) => line.split(' ')[1] ?? '')
    .filter((path) => path.startsWith(`${directory}/`));
  if (mountPoints.length > 0) await runTool('umount', ['--lazy', ...mountPoints.reverse()]);
}

async function remove(lab: string): Promise<void> {
  rmSync(planFile(lab), { force: true });
  await endProcesses(lab);
  const nodes = existingNodes(lab).filter((node) => existsSync(namespacePath(lab, node)));
  await ip(nodes.map((node) => `netns delete ${namespaceName(lab, node)}`));
  await unmountBelow(labDirectory(lab));
  rmSync(labDirectory(lab), { recursive: true, force: true });
}

/** Removes a lab, or whatever exists of it. */
export async function labDown(lab: string): Promise<void> {
  requireRoot();
  requireLab(lab);
  const builder = recordedProcess(builderFile(lab));
  if (builder !== undefined) {
    throw new OperatorError(`lab ${lab} is still starting; wait for process ${builder}, or interrupt it`);
  }
  await remove(lab);
}

/** The plan of a lab that is up, without the configurations. */
export function runningLab(lab: string): LabPlan {
  requireLab(lab);
  if (existsSync(planFile(lab))) return JSON.parse(readFileSync(planFile(lab), 'utf8')) as LabPlan;
  throw new OperatorError(`lab ${lab} is not up; wait for it, or remove it with "bierctl lab down ${lab}"`);
}

function summarize(name: string): LabSummary {
  try {
    const { routers, hosts } = runningLab(name);
    return {
      name,
      state: 'up',
      routers: routers.map((each) => each.name),
      hosts: hosts.map((each) => each.name),
    };
  } catch (error) {
    if (!(error instanceof OperatorError) && !hasCode(error, 'ENOENT')) throw error;
    const state = recordedProcess(builderFile(name)) === undefined ? 'incomplete' : 'starting';
    return { name, state, routers: [], hosts: [] };
  }
}

export function listLabs(): LabSummary[] {
  return existingLabs().map(summarize);
}
