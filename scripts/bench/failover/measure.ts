// Builds each scenario's lab, and counts what a receiver misses while each fault comes and goes.
import { setTimeout as sleep } from 'node:timers/promises';
import { labDown, labUp } from '../../../src/lab/lifecycle.js';
import { type LabPlan, parseLab } from '../../../src/lab/plan.js';
import { waitUntilReady } from '../../../src/lab/readiness.js';
import { waitFor } from '../../../src/lab/tasks.js';
import { OperatorError } from '../../../src/util/errors.js';
import { PACKETS_PER_SECOND, Stream, type Losses } from './stream.js';

const PATIENCE_MS = 60_000;
/** A measurement ends once this many datagrams in a row have arrived: half a second's. */
const STEADY_DATAGRAMS = PACKETS_PER_SECOND / 2;

export interface Fault {
  readonly name: string;
  /** The most that should be lost. */
  readonly targetMs: number;
  /** Resolves once the fault is in effect. */
  cause(plan: LabPlan): Promise<void>;
  mend(plan: LabPlan): Promise<void>;
}

export interface Scenario {
  readonly name: string;
  /** A lab file in which the host `viewer` gets GROUP from the host `source`, once it has joined. */
  readonly lab: string;
  readonly faults: readonly Fault[];
  /** A further condition for causing a fault, beyond the lab being ready. */
  isReady?(plan: LabPlan): Promise<boolean>;
  /** A pause before each fault, for timers to run out. */
  readonly restMs?: number;
}

export interface FailoverRow {
  readonly scenario: string;
  readonly fault: string;
  readonly targetMs: number;
  /** The median of `runsMs`. */
  readonly lostMs: number;
  readonly worstMs: number;
  /** The most that was lost while the fault was mended. */
  readonly mendingMs: number;
  /** Datagrams, over all runs. */
  readonly duplicated: number;
  readonly runsMs: readonly number[];
  /** The furthest that the sender fell behind during a failure. */
  readonly senderLagMs: number;
}

const lostMsOf = ({ lost }: Losses): number => (1000 * lost) / PACKETS_PER_SECOND;

class Trial {
  constructor(
    private readonly scenario: Scenario,
    private readonly plan: LabPlan,
    private readonly stream: Stream,
    private readonly signal: AbortSignal,
  ) {}

  async measure(fault: Fault, runs: number): Promise<FailoverRow> {
    const failures: Losses[] = [];
    const mendings: Losses[] = [];
    let lagMs = 0;
    for (let run = 0; run < runs; run++) {
      await sleep(this.scenario.restMs ?? 0, undefined, { signal: this.signal });
      this.stream.lagMs = 0;
      failures.push(await this.during(() => fault.cause(this.plan)));
      lagMs = Math.max(lagMs, this.stream.lagMs);
      mendings.push(await this.during(() => fault.mend(this.plan).then(() => this.ready())));
    }
    const runsMs = failures.map(lostMsOf);
    return {
      scenario: this.scenario.name,
      fault: fault.name,
      targetMs: fault.targetMs,
      lostMs: runsMs.toSorted((a, b) => a - b)[runs >> 1] ?? NaN,
      worstMs: Math.max(...runsMs),
      mendingMs: Math.max(...mendings.map(lostMsOf)),
      duplicated: [...failures, ...mendings].reduce((sum, { duplicated }) => sum + duplicated, 0),
      runsMs,
      senderLagMs: Math.round(lagMs),
    };
  }

  async ready(): Promise<void> {
    await this.until('the lab is not ready', () => this.scenario.isReady?.(this.plan) ?? true);
    await waitUntilReady(this.plan, this.signal);
  }

  /** Counts losses from before the action until the stream is steady again. */
  async during(action: () => Promise<void>): Promise<Losses> {
    const { stream } = this;
    const first = stream.sent;
    await action();
    const after = stream.sent;
    await this.until('the viewer gets no steady stream', () => {
      const start = stream.latest - STEADY_DATAGRAMS;
      return start >= after && stream.losses(start, stream.latest).lost === 0;
    });
    return stream.losses(first, stream.latest);
  }

  private async until(problem: string, condition: () => boolean | Promise<boolean>): Promise<void> {
    if (await waitFor(condition, PATIENCE_MS, this.signal)) return;
    throw new OperatorError(`in scenario ${this.scenario.name}, ${problem} after ${PATIENCE_MS / 1000} s`);
  }
}

export async function measureFailover(
  scenarios: readonly Scenario[],
  runs: number,
  signal: AbortSignal,
): Promise<FailoverRow[]> {
  const rows: FailoverRow[] = [];
  for (const scenario of scenarios) {
    const plan = parseLab(scenario.lab, scenario.name, `failover-${process.pid}`);
    await labUp(plan, { signal });
    let stream: Stream | undefined;
    try {
      stream = await Stream.open(plan);
      const trial = new Trial(scenario, plan, stream, signal);
      await trial.during(() => trial.ready());
      for (const fault of scenario.faults) rows.push(await trial.measure(fault, runs));
    } finally {
      stream?.close();
      await labDown(plan.name);
    }
  }
  return rows;
}
