// The successor in a planned restart: the bierd that is on disk now, which may be newer than the running one.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { replaceProcess } from '../../linux/process.js';
import { messageOf, OperatorError } from '../../util/errors.js';
import { SUCCESSOR_VARIABLE } from '../../control/protocol.js';

const CHECK_MS = 60_000;

const commandLine = (): string[] => [...process.execArgv, ...process.argv.slice(1)];

/** Runs the successor with `--check`. Rejects unless it can read its programs, the configuration and the state. */
export async function checkSuccessor(): Promise<void> {
  try {
    const env = { ...process.env, [SUCCESSOR_VARIABLE]: '1' };
    await promisify(execFile)(process.execPath, [...commandLine(), '--check'], { timeout: CHECK_MS, env });
  } catch (error) {
    const { stderr = '' } = error as { stderr?: string };
    throw new OperatorError(stderr.trim() || `the bierd on disk does not start: ${messageOf(error)}`);
  }
}

/** Executes the successor in this process. The process id stays, so a shell or a service manager sees no change. */
export function becomeSuccessor(): never {
  return replaceProcess(process.execPath, commandLine());
}
