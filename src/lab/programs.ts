// Other projects' programs in a lab's nodes.
import type { ChildProcess } from 'node:child_process';
import { netnsExec } from './mounts.js';
import { logError, spawnLogged } from './processes.js';
import { waitFor } from './tasks.js';
import { runTool } from './tools.js';

const START_TIMEOUT_MS = 60_000;

export interface Program {
  readonly name: string;
  readonly command: readonly string[];
  readonly log: string;
  readonly hasStarted: () => boolean;
}

/** Starts a daemon, which ends with the lab, and waits until it has started. */
export async function startProgram(
  lab: string,
  node: string,
  { name, command, log, hasStarted }: Program,
  signal?: AbortSignal,
): Promise<ChildProcess> {
  const child = await spawnLogged(lab, node, 'ip', netnsExec(lab, node, command), log);
  const isReady = (): boolean => {
    if ((child.exitCode ?? child.signalCode) !== null) throw logError(`${name} in ${node} has stopped`, log);
    return hasStarted();
  };
  if (await waitFor(isReady, START_TIMEOUT_MS, signal)) return child;
  throw logError(`${name} in ${node} has not started after ${START_TIMEOUT_MS / 1000} s`, log);
}

/** Runs a command that must succeed, and gives what it printed. */
export function runProgram(lab: string, node: string, command: readonly string[]): Promise<string> {
  return runTool('ip', netnsExec(lab, node, command), { title: `"${command.join(' ')}" in ${node}` });
}
