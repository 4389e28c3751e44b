import { Alarm } from './alarm.js';
import type { Clock } from './clock.js';
import type { ThrottleOptions } from './throttle.js';

/** As a Throttle, for an asynchronous task: one run at a time, and a pause that grows with the last run's length. */
export class BackgroundTask {
  private readonly alarm: Alarm;
  private isRunning = false;
  private isCancelled = false;
  private pausedUntil = -Infinity;
  /** When the next run is wanted. */
  private due = Infinity;

  /** `task` must not reject. */
  constructor(
    private readonly clock: Clock,
    private readonly options: Omit<ThrottleOptions, 'maxDelayMs'>,
    private readonly task: () => Promise<void>,
  ) {
    this.alarm = new Alarm(clock, () => void this.run());
  }

  /** Any number of requests during a run cause one more. */
  request(gatherMs = this.options.gatherMs): void {
    this.due = Math.min(this.due, this.clock.now() + gatherMs);
    this.schedule();
  }

  /** For good. A run that is under way goes on. */
  cancel(): void {
    this.isCancelled = true;
    this.alarm.cancel();
  }

  private schedule(): void {
    if (!this.isRunning && !this.isCancelled) this.alarm.ringBy(Math.max(this.due, this.pausedUntil));
  }

  private async run(): Promise<void> {
    const started = this.clock.now();
    [this.isRunning, this.due] = [true, Infinity];
    await this.task();
    this.isRunning = false;
    this.pausedUntil = started + (this.clock.now() - started) / this.options.share;
    this.schedule();
  }
}
