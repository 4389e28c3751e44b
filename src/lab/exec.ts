import { spawn } from 'node:child_process';
import { constants } from 'node:os';
import { OperatorError } from '../util/errors.js';
import { requireRoot, runningLab } from './lifecycle.js';
import { unknownNode } from './links.js';
import { netnsExec } from './mounts.js';
import { nodeEnvironment } from './processes.js';
import { nodeNames } from './topology.js';

const PASSED_ON = ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2'] as const;

/** The exit status that a shell gives a process ended by a signal. */
export function statusOfSignal(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

/** Runs a command in a node, on this process's terminal, and gives its exit status. */
export async function execInNode(lab: string, node: string, command: readonly string[]): Promise<number> {
  requireRoot();
  const nodes = nodeNames(runningLab(lab));
  if (!nodes.includes(node))
    throw new OperatorError(unknownNode(node, nodes, `lab ${lab} has ${nodes.join(', ')}`));

  const passOn = (signal: NodeJS.Signals): void => void child.kill(signal);
  for (const signal of PASSED_ON) process.on(signal, passOn);
  const child = spawn('ip', netnsExec(lab, node, command), {
    stdio: 'inherit',
    env: nodeEnvironment(lab, node),
  });
  try {
    return await new Promise((resolve, reject) => {
      child
        .once('error', reject)
        .once('exit', (code, signal) => resolve(signal ? statusOfSignal(signal) : (code ?? 1)));
    });
  } finally {
    for (const signal of PASSED_ON) process.off(signal, passOn);
  }
}
