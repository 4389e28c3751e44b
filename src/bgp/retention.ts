// The receiving speaker of RFC 4724 §4.2: a neighbour's routes outlast its session while it restarts.
import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';
import type { Open } from './codec/open.js';
import type { AdjRibIn } from './adj-rib-in.js';

/** How long a neighbour that is back may take to send its routes again. */
const RESEND_MS = 180_000;

export class Retention {
  /** The retained routes, while there is no session. */
  adjRibIn: AdjRibIn | undefined;
  private lastSession: AdjRibIn | undefined;
  private readonly timer: Alarm;

  constructor(private readonly clock: Clock) {
    this.timer = new Alarm(clock, () => (this.adjRibIn ? this.drop() : this.lastSession?.sweep()));
  }

  /** For a session that ended without a NOTIFICATION. */
  keep(adjRibIn: AdjRibIn, { seconds, families }: NonNullable<Open['gracefulRestart']>): void {
    // Routes that are still stale from the previous restart are deleted now.
    adjRibIn.sweep();
    adjRibIn.markStale();
    adjRibIn.sweep(families);
    this.adjRibIn = adjRibIn;
    this.timer.restart(1000 * seconds);
  }

  /** Hands the retained routes to a new session. Only the families whose forwarding state was preserved stay. */
  resume(open: Open): AdjRibIn | undefined {
    const { adjRibIn } = this;
    if (!adjRibIn || adjRibIn.peer.routerId !== open.routerId) return void this.drop();
    adjRibIn.sweep(open.gracefulRestart?.forwarding.filter((family) => open.families.includes(family)));
    adjRibIn.open = open;
    this.adjRibIn = undefined;
    this.lastSession = adjRibIn;
    this.timer.restart(RESEND_MS);
    return adjRibIn;
  }

  drop(): void {
    this.timer.cancel();
    this.adjRibIn?.close();
    this.adjRibIn = this.lastSession = undefined;
  }
}
