import { Alarm } from '../../../util/alarm.js';
import type { Clock } from '../../../util/clock.js';

/** Announcing hundreds of VPNs to hundreds of routers at once must not fill the queues that data packets use. */
const COPIES_PER_MS = 256;

/** Sends in order, and spreads a burst out. */
export class Pacer {
  private readonly queue = new Set<{ readonly copies: number; readonly send: () => void }>();
  private readonly alarm: Alarm;

  constructor(clock: Clock) {
    this.alarm = new Alarm(clock, () => this.drain());
  }

  add(copies: number, send: () => void): void {
    this.queue.add({ copies, send });
    if (this.alarm.deadline === Infinity) this.alarm.ringWithin(0);
  }

  stop(): void {
    this.alarm.cancel();
  }

  private drain(): void {
    let budget = COPIES_PER_MS;
    for (const entry of this.queue) {
      if (budget <= 0) return this.alarm.ringWithin(1);
      this.queue.delete(entry);
      budget -= entry.copies;
      entry.send();
    }
  }
}
