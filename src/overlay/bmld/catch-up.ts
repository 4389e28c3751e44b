import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';

/** A route can appear before its path works, so the attempt is repeated after each of these pauses. */
const PAUSES_MS = [200, 800, 2000, 4000];

/** Calls `address` several times with the routers that have just become reachable. */
export class CatchUp {
  private readonly newcomers = new Set<number>();
  private round = 0;
  private readonly alarm: Alarm;

  constructor(clock: Clock, address: (newcomers: ReadonlySet<number>) => void) {
    this.alarm = new Alarm(clock, () => {
      address(this.newcomers);
      const pauseMs = PAUSES_MS[this.round++];
      if (pauseMs === undefined) this.newcomers.clear();
      else this.alarm.ringWithin(pauseMs);
    });
  }

  add(bfrIds: readonly number[]): void {
    if (bfrIds.length === 0) return;
    for (const bfrId of bfrIds) this.newcomers.add(bfrId);
    this.round = 0;
    this.alarm.ringWithin(0);
  }

  stop(): void {
    this.alarm.cancel();
  }
}
