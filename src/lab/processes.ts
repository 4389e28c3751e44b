// A process is the lab's if it is in one of the lab's namespaces, or has a recorded id and start time.
import { spawn, type ChildProcess, type StdioOptions } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { inNamespace } from '../linux/namespace.js';
import { hasCode, OperatorError } from '../util/errors.js';
import { printable } from '../util/text.js';
import { commandDirectory, existingNodes, namespacePath, nodePaths } from './places.js';
import { packageFile } from '../util/package-file.js';
import { waitFor } from './tasks.js';
import { systemPath } from './tools.js';

const GRACE_MS = 10_000;
const LOG_LINES = 5;

/** Returns undefined if the process or file has gone, or if even root may not inspect it. */
function unlessGone<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ESRCH', 'EACCES')) return undefined;
    throw error;
  }
}

/** The id and start time of a running process, which identify it even after the id is reused. */
function identityOf(pid: number): string | undefined {
  const stat = unlessGone(() => readFileSync(`/proc/${pid}/stat`, 'utf8'));
  const fields = stat?.slice(stat.lastIndexOf(')') + 2).split(' ');
  return fields && fields[0] !== 'Z' ? `${pid} ${fields[19]}` : undefined;
}

function namespaceAt(path: string): string | undefined {
  const stat = unlessGone(() => statSync(path));
  return stat && `${stat.dev} ${stat.ino}`;
}

export function recordProcess(file: string, pid: number): void {
  writeFileSync(file, `${identityOf(pid) ?? ''}\n`);
}

/** The id of the recorded process, while it runs. */
export function recordedProcess(file: string): number | undefined {
  const recorded = unlessGone(() => readFileSync(file, 'utf8').trim());
  const pid = parseInt(recorded ?? '');
  return recorded && identityOf(pid) === recorded ? pid : undefined;
}

export function nodeEnvironment(lab: string, node: string): NodeJS.ProcessEnv {
  const path = [commandDirectory(lab), systemPath(), dirname(process.execPath)].join(':');
  return { ...process.env, PATH: path, BIERD_STATE_DIR: nodePaths(lab, node).stateDir };
}

/** The process gets its own session, so that it outlives the command and the terminal that started it. */
export function spawnInNode(
  lab: string,
  node: string,
  command: string,
  args: readonly string[],
  stdio: StdioOptions,
): ChildProcess {
  const options = { stdio, detached: true, env: nodeEnvironment(lab, node) };
  return inNamespace(namespacePath(lab, node), () => spawn(command, args, options));
}

/** Starts a process that this one does not wait for, with its output appended to a file. */
export async function spawnLogged(
  lab: string,
  node: string,
  command: string,
  args: readonly string[],
  logFile: string,
): Promise<ChildProcess> {
  const log = openSync(logFile, 'a');
  try {
    const child = spawnInNode(lab, node, command, args, ['ignore', log, log]);
    await once(child, 'spawn');
    child.unref();
    return child;
  } finally {
    closeSync(log);
  }
}

/** An error that ends with the last lines of a log. */
export function logError(message: string, logFile: string): OperatorError {
  const lines = unlessGone(() => readFileSync(logFile, 'utf8'))?.split('\n') ?? [];
  return new OperatorError([message, ...lines.filter(Boolean).slice(-LOG_LINES)].map(printable).join('\n  '));
}

/** As in the first line of `bin/bierd.js`. With a larger pool, garbage collector threads preempt the event loop. */
const V8_POOL = '--v8-pool-size=1';

export async function startDaemon(lab: string, router: string): Promise<void> {
  const paths = nodePaths(lab, router);
  const args = [packageFile('bin/bierd.js'), '--config', paths.config, '--state-dir', paths.stateDir];
  const { pid } = await spawnLogged(lab, router, process.execPath, [V8_POOL, ...args], paths.log);
  if (pid !== undefined) recordProcess(paths.pid, pid);
}

function processesOf(lab: string): number[] {
  const nodes = existingNodes(lab);
  const namespaces = new Set(nodes.flatMap((node) => namespaceAt(namespacePath(lab, node)) ?? []));
  const inside = readdirSync('/proc')
    .filter((entry) => /^\d+$/.test(entry) && namespaces.has(namespaceAt(`/proc/${entry}/ns/net`) ?? ''))
    .map(Number);
  const daemons = nodes.flatMap((node) => recordedProcess(nodePaths(lab, node).pid) ?? []);
  return [...new Set([...inside, ...daemons])].filter((pid) => pid !== process.pid);
}

export async function endProcesses(lab: string): Promise<void> {
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    const signalled = new Set<number>();
    const haveEnded = (): boolean => {
      const pids = processesOf(lab);
      for (const pid of pids.filter((each) => !signalled.has(each))) {
        signalled.add(pid);
        // A stopped process would never see SIGTERM.
        unlessGone(() => process.kill(pid, signal) && process.kill(pid, 'SIGCONT'));
      }
      return pids.length === 0;
    };
    if (await waitFor(haveEnded, GRACE_MS)) return;
  }
  throw new OperatorError(
    `process ${processesOf(lab).join(', ')} of lab ${lab} will not end; try again later`,
  );
}
