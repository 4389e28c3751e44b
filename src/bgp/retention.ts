// The receiving speaker of RFC 4724 §4.2: a neighbour's routes outlast its session while it restarts.
import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';
import type { Open } from './codec/open.js';
import type { AdjRibIn } from './adj-rib-in.js';

/** How long a neighbour that is back may take to send its routes again. */
const RESEND_MS = 180_000;

export class Retention {
  /** While there is no session. */
  inbox: AdjRibIn | undefined;
  private lastSession: AdjRibIn | undefined;
  private readonly timer: Alarm;

  constructor(private readonly clock: Clock) {
    this.timer = new Alarm(clock, () => (this.inbox ? this.drop() : this.lastSession?.sweep()));
  }

  /** For a session that ended without a NOTIFICATION. */
  keep(inbox: AdjRibIn, { seconds, families }: NonNullable<Open['gracefulRestart']>): void {
    // What is still stale from the restart before does not outlast another.
    inbox.sweep();
    inbox.markStale();
    inbox.sweep(families);
    this.inbox = inbox;
    this.timer.restart(1000 * seconds);
  }

  /** The kept routes, for a new session to replace. Only those of the families that kept forwarding stay. */
  resume(open: Open): AdjRibIn | undefined {
    const { inbox } = this;
    if (!inbox || inbox.peer.routerId !== open.routerId) return void this.drop();
    inbox.sweep(open.gracefulRestart?.forwarding.filter((family) => open.families.includes(family)));
    inbox.open = open;
    this.inbox = undefined;
    this.lastSession = inbox;
    this.timer.restart(RESEND_MS);
    return inbox;
  }

  drop(): void {
    this.timer.cancel();
    this.inbox?.close();
    this.inbox = this.lastSession = undefined;
  }
}
