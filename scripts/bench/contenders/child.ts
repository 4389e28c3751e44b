// A Node.js process in a network's namespace.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { waitFor } from '../../../src/lab/tasks.js';
import type { Network } from '../network.js';

const START_MS = 60_000;
const STOP_MS = 10_000;

export class Child {
  /** All that it has printed. */
  log = '';
  private process: ChildProcess | undefined;
  private isRunning = false;

  constructor(private readonly network: Network) {}

  get pid(): number {
    if (this.process?.pid === undefined) throw new Error('the process has not started');
    return this.process.pid;
  }

  /** It is detached from Ctrl-C, but gets SIGTERM if this process dies. */
  async start(args: readonly string[]): Promise<ChildProcess> {
    const command = ['--pdeathsig', 'TERM', process.execPath, ...args];
    const child = this.network.inside(() => spawn('setpriv', command, { detached: true }));
    await once(child, 'spawn');
    this.process = child;
    this.isRunning = true;
    child.on('close', () => (this.isRunning = false));
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (data: Buffer) => (this.log += data.toString()));
    }
    return child;
  }

  /** False if it ends first, or takes too long. */
  async becomes(isReady: () => boolean | Promise<boolean>, signal?: AbortSignal): Promise<boolean> {
    return (await waitFor(async () => this.hasEnded() || isReady(), START_MS, signal)) && !this.hasEnded();
  }

  hasEnded(): boolean {
    return !this.isRunning;
  }

  async stop(): Promise<void> {
    this.process?.kill('SIGTERM');
    if (!(await waitFor(() => this.hasEnded(), STOP_MS))) this.process?.kill('SIGKILL');
  }
}
