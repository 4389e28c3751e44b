// A lab for one measurement, with its daemons' CPU time, memory and event-loop stalls.
import { setTimeout as sleep } from 'node:timers/promises';
import type { QuerierRow } from '../../../src/daemon/services/membership-views.js';
import { labDown, labUp } from '../../../src/lab/lifecycle.js';
import { nodePaths } from '../../../src/lab/places.js';
import { type LabPlan, parseLab, startedRouters } from '../../../src/lab/plan.js';
import { recordedProcess } from '../../../src/lab/processes.js';
import { waitFor } from '../../../src/lab/tasks.js';
import { OperatorError } from '../../../src/util/errors.js';
import { watchStalls } from '../control/stalls.js';
import { cpuTicksOf, megabytesOf, TICKS_PER_SECOND } from '../control/usage.js';
import { show } from '../failover/show.js';
import { Wire } from './wire.js';

export const PATIENCE_MS = 120_000;
/** A daemon counts as idle if it uses at most `ticks` of CPU time in `ms`. Watching for stalls costs that much. */
const REST = { ms: 250, ticks: 2 };

export class Testbed {
  private readonly closers: (() => void)[] = [];

  static async run<T>(lab: string, signal: AbortSignal, use: (testbed: Testbed) => Promise<T>): Promise<T> {
    const testbed = new Testbed(parseLab(lab, 'overlay', `overlay-${process.pid}`), signal);
    await labUp(testbed.plan, { signal });
    try {
      return await use(testbed);
    } finally {
      for (const close of testbed.closers) close();
      await labDown(testbed.plan.name);
    }
  }

  private constructor(
    readonly plan: LabPlan,
    readonly signal: AbortSignal,
  ) {}

  atEnd(close: () => void): void {
    this.closers.push(close);
  }

  async wire(node: string): Promise<Wire> {
    const wire = await Wire.open(this.plan, node);
    this.atEnd(() => wire.socket.close());
    return wire;
  }

  async until(problem: string, condition: () => boolean | Promise<boolean>): Promise<void> {
    if (await waitFor(condition, PATIENCE_MS, this.signal)) return;
    throw new OperatorError(`${problem} after ${PATIENCE_MS / 1000} s`);
  }

  /** Until the first router has won the election on each of its access links. */
  elections(): Promise<void> {
    return this.until('the router does not serve its hosts', async () => {
      const rows = await show<QuerierRow>(this.plan, this.plan.routers[0]?.name ?? '', 'queriers');
      return rows.every(({ forwarder }) => forwarder === 'this');
    });
  }

  rest(): Promise<void> {
    return this.until('the daemons are still busy', async () => {
      const before = this.cpuTicks();
      await sleep(REST.ms);
      return this.cpuTicks() - before <= REST.ticks * this.plan.daemons.length;
    });
  }

  /** The longest stall of any daemon, from the action's start until all have come to rest. */
  async longestStall(action: () => Promise<void> | void): Promise<number> {
    const { plan } = this;
    const stateDirs = startedRouters(plan).map(({ name }) => nodePaths(plan.name, name).stateDir);
    const watches = await Promise.all(stateDirs.map((stateDir) => watchStalls(stateDir)));
    await action();
    await this.rest();
    return Math.max(...(await Promise.all(watches.map((end) => end()))));
  }

  cpuSeconds(): number {
    return this.cpuTicks() / TICKS_PER_SECOND;
  }

  /** The most that any daemon has had resident. */
  peakMegabytes(): number {
    return Math.max(...this.pids().map((pid) => megabytesOf(pid, 'VmHWM')));
  }

  pidOf(router: string): number {
    const pid = recordedProcess(nodePaths(this.plan.name, router).pid);
    if (pid === undefined) throw new OperatorError(`router ${router} has stopped`);
    return pid;
  }

  private cpuTicks(): number {
    return this.pids().reduce((sum, pid) => sum + cpuTicksOf(pid), 0);
  }

  private pids(): number[] {
    return startedRouters(this.plan).map(({ name }) => this.pidOf(name));
  }
}
