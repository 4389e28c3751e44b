// Whether the BGP neighbours have sent the routes that tell which BFR-ids are in use.
import type { ReceiveState } from '../../bgp/speaker.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import type { SyncState } from '../../rib/domain-report.js';

const POLL_MS = 20;
/** For a session to come up, once the IGP has routes to the neighbour. */
const SESSION_MS = 2000;

export interface ListeningHost {
  /** One for each neighbour that can send BIER attributes. */
  receiveStates(): readonly ReceiveState[];
  isIgpListening(): boolean;
}

export class Listening {
  progress: SyncState = 'listening';
  private sessionsDueAt: number;
  private readonly alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly host: ListeningHost,
    private readonly changed: () => void,
  ) {
    this.sessionsDueAt = clock.now() + SESSION_MS;
    this.alarm = new Alarm(clock, () => this.check());
    this.checkSoon();
  }

  /** To be called when a session has come or gone. */
  checkSoon(): void {
    this.alarm.ringWithin(0);
  }

  stop(): void {
    this.alarm.cancel();
  }

  private check(): void {
    const now = this.clock.now();
    if (now < this.sessionsDueAt && this.host.isIgpListening()) this.sessionsDueAt = now + SESSION_MS;
    const receiveStates = this.host.receiveStates();
    const before = this.progress;
    if (receiveStates.includes('sending') || (receiveStates.includes('absent') && now < this.sessionsDueAt)) {
      this.progress = 'listening';
      this.alarm.ringWithin(POLL_MS);
    } else this.progress = receiveStates.includes('complete') ? 'synchronized' : 'alone';
    if (this.progress !== before) this.changed();
  }
}
