import type { SpfDelays } from '../../config/sections/spf.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';

/** The SPF back-off of RFC 8405. Its three states are derived from two timestamps, so they need no timers. */
export class SpfBackoff {
  private readonly alarm: Alarm;
  private firstEventAt = -Infinity;
  private lastEventAt = -Infinity;

  constructor(
    private readonly clock: Clock,
    run: () => void,
  ) {
    this.alarm = new Alarm(clock, run);
  }

  get isPending(): boolean {
    return this.alarm.deadline !== Infinity;
  }

  event(delays: SpfDelays): void {
    const now = this.clock.now();
    const isQuiet = now - this.lastEventAt >= delays.holdDown;
    if (isQuiet) this.firstEventAt = now;
    this.lastEventAt = now;
    if (this.isPending) return;
    const isLearning = now - this.firstEventAt < delays.timeToLearn;
    this.alarm.ringWithin(isQuiet ? delays.initialDelay : isLearning ? delays.shortDelay : delays.longDelay);
  }

  /** Delays a pending run until at least `delayMs` from now. */
  holdFor(delayMs: number): void {
    if (this.alarm.deadline < this.clock.now() + delayMs) this.alarm.restart(delayMs);
  }

  /** After a reload, shortens the pending delay to the longest that the new settings allow. */
  limitTo({ initialDelay, shortDelay, longDelay }: SpfDelays): void {
    if (this.isPending) this.alarm.ringWithin(Math.max(initialDelay, shortDelay, longDelay));
  }

  stop(): void {
    this.alarm.cancel();
  }
}
