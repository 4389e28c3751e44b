import type { Clock, Timer } from './clock.js';

/** One timer that rings at the earliest of the times asked of it. */
export class Alarm {
  private timer: Timer | undefined;
  private due = Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly ring: () => void,
  ) {}

  /** Infinity while it is not set. */
  get deadline(): number {
    return this.due;
  }

  ringBy(deadline: number): void {
    if (deadline >= this.due) return;
    this.timer?.cancel();
    this.due = deadline;
    this.timer = this.clock.after(deadline - this.clock.now(), () => {
      this.due = Infinity;
      this.ring();
    });
  }

  ringWithin(delayMs: number): void {
    this.ringBy(this.clock.now() + delayMs);
  }

  /** Forgets earlier requests. */
  restart(delayMs: number): void {
    this.cancel();
    this.ringWithin(delayMs);
  }

  cancel(): void {
    this.timer?.cancel();
    this.due = Infinity;
  }
}
