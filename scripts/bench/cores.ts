// One core generates. Another does all the router's work, in the NAPI thread of its input.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { constants, setPriority } from 'node:os';
import { hasCode, OperatorError } from '../../src/util/errors.js';
import { descriptorsOf } from './descriptors.js';
import type { Network } from './network.js';

/** Above other work on the machine, and below the generator and the NAPI thread, which feed the workers. */
const WORKER_PRIORITY = -10;

/** The first and last CPUs that this process may use. */
export function chooseCpus(): { generator: number; router: number } {
  const list = /^Cpus_allowed_list:(.*)$/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1];
  const cpus = list?.match(/\d+/g)?.map(Number) ?? [];
  if (cpus.length < 2) throw new OperatorError('the benchmark needs two CPUs');
  return { generator: Math.min(...cpus), router: Math.max(...cpus) };
}

/** Pins a thread to a CPU, and gives it the highest priority. */
export function pin(thread: number, cpu: number): void {
  setPriority(thread, constants.priority.PRIORITY_HIGHEST);
  execFileSync('taskset', ['--pid', '--cpu-list', `${cpu}`, `${thread}`]);
}

function nameOf(pid: string): string {
  try {
    return readFileSync(`/proc/${pid}/comm`, 'utf8').trim();
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ESRCH')) return '';
    throw error;
  }
}

function findKernelThread(name: RegExp): number {
  const pid = readdirSync('/proc').find((entry) => /^\d+$/.test(entry) && name.test(nameOf(entry)));
  if (pid === undefined) {
    throw new OperatorError('the benchmark cannot see kernel threads; run it outside any PID namespace');
  }
  return Number(pid);
}

/** The threads that serve the cpumaps of a process. */
function cpumapThreadsOf(pid: number): number[] {
  const mapIds = descriptorsOf(pid).flatMap((info) => /^map_id:\s*(\d+)/m.exec(info)?.[1] ?? []);
  return readdirSync('/proc')
    .filter((entry) => /^\d+$/.test(entry))
    .filter((entry) => mapIds.includes(/^cpumap\/\d+\/map:(\d+)$/.exec(nameOf(entry))?.[1] ?? ''))
    .map(Number);
}

/** The router's CPU. The sinks run on it too, as soft interrupts: in the NAPI thread, or deferred to ksoftirqd. */
export class RouterCore {
  private readonly napi: number;
  private readonly softInterrupts: number;
  private workers: readonly number[] = [];

  constructor(network: Network, cpu: number) {
    // Only a sysfs that was mounted in the network's namespace shows its interfaces.
    const script = 'mount -t sysfs sysfs /sys && echo 1 > "/sys/class/net/$0/threaded"';
    network.inside(() => execFileSync('unshare', ['--mount', 'sh', '-c', script, network.input]));
    this.napi = findKernelThread(new RegExp(`^napi/${network.input}-`));
    this.softInterrupts = findKernelThread(new RegExp(`^ksoftirqd/${cpu}$`));
    pin(this.napi, cpu);
  }

  /** Includes the cpumap threads of a process from now on. Returns how many there are. */
  addWorkersOf(pid: number): number {
    this.workers = cpumapThreadsOf(pid);
    for (const worker of this.workers) setPriority(worker, WORKER_PRIORITY);
    return this.workers.length;
  }

  cpuSeconds(): number {
    const nanoseconds = (pid: number): number => parseInt(readFileSync(`/proc/${pid}/schedstat`, 'utf8'));
    return this.threads().reduce((sum, pid) => sum + nanoseconds(pid), 0) / 1e9;
  }

  isIdle(): boolean {
    const isRunning = (pid: number): boolean =>
      /^State:\s*R/m.test(readFileSync(`/proc/${pid}/status`, 'utf8'));
    return !this.threads().some(isRunning);
  }

  private threads(): number[] {
    return [this.napi, this.softInterrupts, ...this.workers];
  }
}
