import { Alarm } from './alarm.js';
import type { Clock } from './clock.js';

export interface ThrottleOptions {
  /** The least delay, in which a burst of requests becomes one run. */
  readonly gatherMs: number;
  /** The most of the event loop's time that the task may take, however often it is requested. */
  readonly share: number;
  readonly maxDelayMs?: number;
}

/** An alarm for a costly task, which waits longer between runs the longer the task takes. */
export class Throttle extends Alarm {
  private lastDurationMs = 0;

  constructor(
    private readonly time: Clock,
    private readonly options: ThrottleOptions,
    private readonly task: () => void,
  ) {
    super(time, () => this.run());
  }

  /** Runs the task at once. A request that is pending stays. */
  run(): void {
    const started = this.time.now();
    this.task();
    this.lastDurationMs = this.time.now() - started;
  }

  request(gatherMs = this.options.gatherMs): void {
    const { share, maxDelayMs = Infinity } = this.options;
    const pauseMs = this.lastDurationMs * (1 / share - 1);
    this.ringWithin(Math.min(Math.max(gatherMs, pauseMs), maxDelayMs));
  }
}
