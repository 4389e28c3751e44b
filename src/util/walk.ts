import { Alarm } from './alarm.js';
import type { Clock } from './clock.js';
import { startSlice } from './slices.js';

/** Walks a large table in time slices, so that the event loop keeps running. */
export class Walk {
  private steps: Iterator<unknown> | undefined;
  private isWanted = false;
  private readonly alarm: Alarm;

  /** `pass` yields after each step. */
  constructor(
    private readonly clock: Clock,
    private readonly pass: () => Iterator<unknown>,
  ) {
    this.alarm = new Alarm(clock, () => this.advance(startSlice(clock)));
  }

  get isUnderWay(): boolean {
    return this.steps !== undefined;
  }

  /** Runs the first slice at once. Any number of calls during a pass schedule one more pass. */
  start(): void {
    this.isWanted = true;
    if (!this.steps) this.advance(startSlice(this.clock));
  }

  /** Completes the remaining passes synchronously. */
  finish(): void {
    this.advance(() => false);
  }

  cancel(): void {
    this.alarm.cancel();
    this.steps = undefined;
    this.isWanted = false;
  }

  private advance(isOver: () => boolean): void {
    // The alarm is set first, so that a step that throws does not leave the walk stuck.
    this.alarm.ringWithin(0);
    while (this.steps ?? this.isWanted) {
      if (!this.steps) [this.isWanted, this.steps] = [false, this.pass()];
      if (this.steps.next().done) this.steps = undefined;
      else if (isOver()) return;
    }
    this.alarm.cancel();
  }
}
