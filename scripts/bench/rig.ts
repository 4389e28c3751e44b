// One contender between a generator and sinks, and the timed runs through it.
import { isDeepStrictEqual } from 'node:util';
import { waitFor } from '../../src/lab/tasks.js';
import { OperatorError } from '../../src/util/errors.js';
import type { Contender } from './contenders/contender.js';
import { RouterCore } from './cores.js';
import { type Figure, figureOf, type Run } from './figures.js';
import { Generator, type Pace } from './generator.js';
import type { Network } from './network.js';
import { Sinks, type SinkCounters } from './sinks.js';
import type { Workload } from './workload.js';

const WARM_UP_SECONDS = 0.01;
/** Long enough for most variants of a rotation to get past the input's full ring. */
const ROTATION_WARM_UP_SECONDS = 0.1;
const TIMEOUT_MS = 30_000;

export interface Measuring {
  readonly name: string;
  /** By default the generator floods. */
  readonly pace?: Pace;
  /** By default it depends on how busy the router's core was. */
  readonly method?: Figure['method'];
}

export class Rig {
  readonly name: string;
  private readonly sinks: Sinks;
  private readonly generator: Generator;
  private readonly core: RouterCore;
  private turn = 0;

  /** The contender has been started. */
  constructor(
    private readonly measuring: Measuring,
    private readonly contender: Contender,
    network: Network,
    private readonly workload: Workload,
    routerCpu: number,
  ) {
    this.name = measuring.name;
    this.sinks = new Sinks(network, contender.sinkHook, workload.shape.rotation?.variants);
    const changes = { bitStrings: workload.bitStrings, variants: workload.rotationTable() };
    this.generator = new Generator(network, changes, measuring.pace);
    this.core = new RouterCore(network, routerCpu);
  }

  /** Sends until every sink of this fan-out is reached, every variant has arrived, and no packet takes a slow path. */
  async prepare(fanOut: number, signal?: AbortSignal): Promise<void> {
    await this.contender.select?.(this.workload.neighbors.slice(0, fanOut));
    const seconds = this.workload.shape.rotation ? ROTATION_WARM_UP_SECONDS : WARM_UP_SECONDS;
    const isWarm = async (): Promise<boolean> => {
      const before = await this.contender.coldPackets?.();
      const { packets } = await this.run(fanOut, seconds);
      return (
        packets > 0 && this.sinks.hasSeenAllVariants() && before === (await this.contender.coldPackets?.())
      );
    };
    if (!(await waitFor(isWarm, TIMEOUT_MS, signal))) {
      throw new OperatorError(`${this.name} does not settle into forwarding at fan-out ${fanOut}`);
    }
    const { cpus } = this.workload.shape;
    if (cpus && this.core.addWorkersOf(this.contender.pid ?? process.pid) < cpus.length)
      throw new OperatorError(`${this.name} has no cpumap for CPUs ${cpus.join(', ')}`);
  }

  figureOf(runs: readonly Run[]): Figure {
    return { ...figureOf(runs, this.measuring.method), hooks: this.contender.hooks?.() };
  }

  /** Rejects if any sink gets a frame other than its own. */
  async run(fanOut: number, seconds: number): Promise<Run> {
    const { input, copies } = this.workload.frames(fanOut, this.turn++);
    const { speaksBier } = this.contender;
    this.sinks.expect(speaksBier ? copies : new Map([...copies.keys()].map((each) => [each, input])));

    const programsBefore = this.contender.programNanoseconds?.() ?? 0;
    const cpuBefore = this.core.cpuSeconds();
    const wallSeconds = this.generator.send(input, seconds, () => this.sinks.delivered());
    const counters = await this.drain();
    const cpuSeconds = this.core.cpuSeconds() - cpuBefore;

    const faulty = counters.find(({ wrong }) => wrong > 0);
    if (faulty) {
      const what = `${faulty.wrong} wrong frames to ${faulty.sink}`;
      throw new OperatorError(`${this.name} sent ${what} at fan-out ${fanOut}`);
    }
    const programNanoseconds = (this.contender.programNanoseconds?.() ?? 0) - programsBefore;
    const times = { wallSeconds, cpuSeconds, programNanoseconds };
    const counts = counters.flatMap(({ right }) => right);
    const total = counts.reduce((sum, count) => sum + count, 0);
    // With changing sets of outputs the sinks get different counts.
    if (counts.length > fanOut) return { packets: Math.floor(total / fanOut), lostCopies: 0, ...times };
    return { packets: Math.min(...counts), lostCopies: fanOut * Math.max(...counts) - total, ...times };
  }

  private async drain(): Promise<SinkCounters[]> {
    let counters: SinkCounters[] = [];
    const isStill = (): boolean => {
      const previous = counters;
      counters = this.core.isIdle() ? this.sinks.counters() : [];
      return counters.length > 0 && isDeepStrictEqual(counters, previous);
    };
    if (!(await waitFor(isStill, TIMEOUT_MS))) throw new OperatorError(`${this.name} does not stop sending`);
    return counters;
  }
}
