// Tells within seconds that another bierd on a link is gone, where its queries or Hellos would take minutes.
// A beat names the routers that its sender hears, and how long to wait for the next. None are sent until another
// router has shown itself. XDP outlives its daemon, so a router is gone only once its data has stopped as well.
import { macBytes, type Mac } from '../../net/address.js';
import { Alarm } from '../../net/alarm.js';
import type { Clock } from '../../net/clock.js';

/** Per link and family. Further routers are left to the protocols' own timers. */
export const MAX_WATCHED_ROUTERS = 16;

const BEATS_PER_HOLD = 4;
const GREETING_SPACING_MS = 250;
const HOLD_BYTES = 4;
const MAC_BYTES = 6;
const MIN_HOLD_MS = 200;
const MAX_HOLD_MS = 3_600_000;

/** Calls back for multicast data that a router sends onto the link, until the returned function is called. */
export type DataWatch = (from: Mac, onData: () => void) => () => void;

export interface HeartbeatHost {
  readonly clock: Clock;
  readonly watchData: DataWatch;
  mac(): Mac;
  holdMs(): number;
  send(beat: Buffer): void;
  /** Some router on the link does not know this one. */
  greet(): void;
  lost(router: Mac): void;
}

/** Silence is judged in two halves, so that a daemon that was itself held up reads its sockets in between. */
class WatchedRouter {
  private readonly alarm: Alarm;
  private halfHoldMs = 0;
  private stopWatchingData: (() => void) | undefined;

  constructor(
    private readonly mac: Mac,
    private readonly host: HeartbeatHost,
    lost: () => void,
  ) {
    this.alarm = new Alarm(host.clock, () => (this.stopWatchingData ? lost() : this.suspect()));
  }

  hold(holdMs: number): void {
    this.close();
    this.halfHoldMs = holdMs / 2;
    this.alarm.restart(this.halfHoldMs);
  }

  close(): void {
    this.alarm.cancel();
    this.endWatch();
  }

  private suspect(): void {
    this.alarm.restart(this.halfHoldMs);
    this.stopWatchingData = this.host.watchData(this.mac, () => this.endWatch());
  }

  private endWatch(): void {
    this.stopWatchingData?.();
    this.stopWatchingData = undefined;
  }
}

export class Heartbeat {
  private readonly routers = new Map<Mac, WatchedRouter>();
  private readonly beats: Alarm;
  private readonly greeting: Alarm;
  private greetedAt = -Infinity;
  /** Once begun it goes on, since a router that is no longer heard may still be listening. */
  private isBeating = false;
  private hasLeft = false;

  constructor(private readonly host: HeartbeatHost) {
    this.beats = new Alarm(host.clock, () => this.beat());
    this.greeting = new Alarm(host.clock, () => {
      this.greetedAt = host.clock.now();
      this.beat();
      host.greet();
    });
  }

  /** Another router has sent a general query. One beat finds out whether it is a bierd. */
  offer(): void {
    if (!this.hasLeft) this.beats.ringWithin(GREETING_SPACING_MS);
  }

  /** False if the beat is malformed. */
  receive(from: Mac, beat: Buffer): boolean {
    if (beat.length < HOLD_BYTES || (beat.length - HOLD_BYTES) % MAC_BYTES !== 0) return false;
    if (this.hasLeft) return true;
    const holdMs = beat.readUInt32BE();
    const known = this.routers.get(from);
    if (holdMs === 0) this.lose(from);
    if (holdMs === 0 || (!known && this.routers.size >= MAX_WATCHED_ROUTERS)) return true;

    const router = known ?? new WatchedRouter(from, this.host, () => this.lose(from));
    this.routers.set(from, router);
    router.hold(Math.min(Math.max(holdMs, MIN_HOLD_MS), MAX_HOLD_MS));
    this.isBeating = true;
    const heard = beat.subarray(HOLD_BYTES);
    const isFull = heard.length >= MAX_WATCHED_ROUTERS * MAC_BYTES;
    if (!known || !(isFull || heard.includes(macBytes(this.host.mac()))))
      this.greeting.ringBy(Math.max(this.host.clock.now(), this.greetedAt + GREETING_SPACING_MS));
    return true;
  }

  /** The last beat. The others take over after `absenceMs`, unless this router is back by then. */
  leave(absenceMs: number): void {
    if (this.isBeating) this.send(absenceMs);
    this.reset();
    this.hasLeft = true;
  }

  /** The link is down. */
  reset(): void {
    for (const router of this.routers.values()) router.close();
    this.routers.clear();
    this.beats.cancel();
    this.greeting.cancel();
    this.isBeating = false;
  }

  private beat(): void {
    const holdMs = this.host.holdMs();
    this.send(holdMs);
    if (this.isBeating) this.beats.restart(holdMs / BEATS_PER_HOLD);
  }

  private send(holdMs: number): void {
    const hold = Buffer.alloc(HOLD_BYTES);
    hold.writeUInt32BE(Math.ceil(holdMs));
    this.host.send(Buffer.concat([hold, ...Array.from(this.routers.keys(), macBytes)]));
  }

  private lose(mac: Mac): void {
    this.routers.get(mac)?.close();
    if (this.routers.delete(mac)) this.host.lost(mac);
  }
}
