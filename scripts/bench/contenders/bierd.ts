// A real bierd process, started from a configuration file.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { dump } from 'js-yaml';
import { request } from '../../../src/control/client.js';
import { packageFile } from '../../../src/lab/places.js';
import { waitFor } from '../../../src/lab/tasks.js';
import { hasCode, OperatorError } from '../../../src/util/errors.js';
import type { Network } from '../network.js';
import { ROUTER } from '../traffic.js';
import type { Workload } from '../workload.js';
import type { Contender } from './contender.js';

const START_MS = 60_000;
const STOP_MS = 10_000;

class Bierd implements Contender {
  readonly sinkHook = 'xdp';
  readonly speaksBier = true;
  private readonly directory = mkdtempSync(join(tmpdir(), 'bierd-bench-'));
  private readonly stateDir = join(this.directory, 'state');
  private daemon: ChildProcess | undefined;
  private log = '';

  constructor(
    private readonly network: Network,
    private readonly workload: Workload,
  ) {}

  async start(signal: AbortSignal): Promise<void> {
    await this.network.ip([
      `link set ${this.network.input} address ${ROUTER.mac}`,
      ...this.network.neighbors.flatMap(({ address, mac, port }) => [
        `route add ${address} dev ${port}`,
        `neighbor add ${address} lladdr ${mac} dev ${port} nud permanent`,
      ]),
    ]);
    await this.launch();
    const isSettled = async (): Promise<boolean> => this.hasEnded() || this.isReady().catch(() => false);
    if (!(await waitFor(isSettled, START_MS, signal)) || this.hasEnded()) {
      throw new OperatorError(`bierd did not start to forward\n${this.log.trim()}`);
    }
  }

  async coldPackets(): Promise<number> {
    const counters = await request<Record<string, number>>(this.stateDir, 'show counters');
    const misses = counters['replication-set-miss'];
    if (misses === undefined) throw new Error('bierd has no counter replication-set-miss');
    return misses;
  }

  programNanoseconds(): number {
    const directory = `/proc/${this.daemon?.pid}/fdinfo`;
    const timeOf = (fd: string): number => {
      try {
        return Number(/^run_time_ns:\s*(\d+)/m.exec(readFileSync(join(directory, fd), 'utf8'))?.[1] ?? 0);
      } catch (error) {
        if (hasCode(error, 'ENOENT')) return 0; // A socket that has just been closed.
        throw error;
      }
    };
    return readdirSync(directory).reduce((sum, fd) => sum + timeOf(fd), 0);
  }

  async stop(): Promise<void> {
    this.daemon?.kill('SIGTERM');
    if (!(await waitFor(() => this.hasEnded(), STOP_MS))) this.daemon?.kill('SIGKILL');
    rmSync(this.directory, { recursive: true, force: true });
  }

  /** The daemon is detached from Ctrl-C, but gets SIGTERM if this process dies. */
  private async launch(): Promise<void> {
    const file = join(this.directory, 'bierd.yaml');
    writeFileSync(file, dump(this.workload.configuration(this.network.input), { noRefs: true }));
    const command = [process.execPath, packageFile('bin/bierd.js'), '--config', file];
    const args = ['--pdeathsig', 'TERM', ...command, '--state-dir', this.stateDir];
    const daemon = this.network.inside(() => spawn('setpriv', args, { detached: true }));
    await once(daemon, 'spawn');
    this.daemon = daemon;
    for (const stream of [daemon.stdout, daemon.stderr]) {
      stream.on('data', (data: Buffer) => (this.log += data.toString()));
    }
  }

  private async isReady(): Promise<boolean> {
    const status = await request<{ forwarding: boolean; unresolvedNeighbors: number }>(
      this.stateDir,
      'status',
    );
    return status.forwarding && status.unresolvedNeighbors === 0;
  }

  private hasEnded(): boolean {
    return !this.daemon || this.daemon.exitCode !== null || this.daemon.signalCode !== null;
  }
}

export function bierd(network: Network, workload: Workload): Contender {
  return new Bierd(network, workload);
}
