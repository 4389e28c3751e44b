// Finds the other bierds of a link, and tells within seconds that one is gone. A beat names the routers that its
// sender hears, and how long to wait for the next. None are sent until another router has shown itself.
import type { Address, Family, Mac } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { RateLimit } from '../../util/rate-limit.js';
import type { Beat, Standing } from './heartbeat-message.js';
import type { PeerHost } from '../forwarding-detector.js';
import { Peer, rankOf, type Candidate } from './peer.js';

/** Per link and family. Past that, the unproven and then the lowest in rank make room. */
export const MAX_WATCHED_ROUTERS = 16;

const BEATS_PER_HOLD = 4;
/** Of beats out of turn. Two routers need two each to prove themselves. */
const REPLY_SPACING_MS = 250;
const REPLY_BURST = 6;
const MIN_HOLD_MS = 200;
/** The longest wait that another router can ask for, unless this one's own is longer. It covers a restart. */
const MAX_HOLD_MS = 60_000;

export interface HeartbeatHost extends PeerHost {
  readonly family: Family;
  mac(): Mac;
  holdMs(): number;
  standing(): Standing;
  send(beat: Required<Beat>): void;
  /** Some router on the link does not know this one. */
  greet(): void;
  /** Anything about `peers` may have changed. */
  changed(): void;
  /** Some peer's `isProven` has changed. */
  proven(): void;
  lost(router: Peer): void;
}

export class Heartbeat {
  private readonly routers = new Map<Mac, Peer>();
  private readonly beats: Alarm;
  private readonly reply: Alarm;
  private readonly replies: RateLimit;
  private readonly greeting: Alarm;
  private greetedAt = -Infinity;
  /** Once begun it goes on, since a router that is no longer heard may still be listening. */
  private isBeating = false;
  private hasLeft = false;

  constructor(private readonly host: HeartbeatHost) {
    const { clock } = host;
    this.beats = new Alarm(clock, () => this.beat());
    this.reply = new Alarm(clock, () => this.beat());
    this.replies = new RateLimit(clock, 1000 / REPLY_SPACING_MS, REPLY_BURST);
    this.greeting = new Alarm(clock, () => {
      this.greetedAt = clock.now();
      host.greet();
    });
  }

  get peers(): Peer[] {
    return [...this.routers.values()];
  }

  /** Whether a station has said that it hears this router. */
  isPeer(mac: Mac): boolean {
    return this.routers.get(mac)?.isTwoWay ?? false;
  }

  /** Another router has shown itself. One beat finds out whether it is a bierd. */
  offer(): void {
    if (this.hasLeft || this.reply.deadline < Infinity) return;
    this.reply.ringWithin(this.replies.take() ? 0 : REPLY_SPACING_MS);
  }

  /** This router's rank has changed. */
  announce(): void {
    if (this.isBeating) this.offer();
  }

  receive(address: Address, mac: Mac, { holdMs, standing, heard }: Beat): void {
    if (this.hasLeft || mac === this.host.mac()) return;
    const known = this.routers.get(mac);
    const mention = heard.find((each) => each.mac === this.host.mac());
    const answers = known !== undefined && mention?.response === known.challenge;
    // Without the challenge this is a forgery, or the first beat after a restart.
    const isDoubtful = known?.hasAnswered === true && !answers;
    if (holdMs === 0) return known && !isDoubtful ? this.lose(known) : undefined;
    const router = known ?? this.admit(address, mac, standing);
    if (!router) return;

    const [wasProven, formerResponse] = [router.isProven, router.response];
    const hearsUs = mention !== undefined || heard.length >= MAX_WATCHED_ROUTERS;
    const ownHoldMs = this.host.holdMs();
    router.isTwoWay ||= hearsUs;
    router.lacksChallenges = standing === undefined;
    router.response = mention?.challenge ?? formerResponse;
    if (answers) router.answered();
    if (isDoubtful) {
      router.prolong(ownHoldMs);
    } else {
      const longestMs = known && hearsUs ? Math.max(ownHoldMs, MAX_HOLD_MS) : ownHoldMs;
      router.hold(Math.min(Math.max(holdMs, MIN_HOLD_MS), longestMs));
      router.address = address;
      router.standing = standing ?? router.standing;
    }

    this.isBeating = true;
    const isStranger = !known || !hearsUs;
    const lacksChallenge = standing !== undefined && mention !== undefined && !answers;
    if (isStranger || lacksChallenge || router.response !== formerResponse) this.offer();
    if (isStranger) this.greeting.ringBy(Math.max(this.host.clock.now(), this.greetedAt + REPLY_SPACING_MS));
    if (router.isProven && !wasProven) this.host.proven();
    this.host.changed();
  }

  /** A general query tells this too. It counts only for a router whose beats do not. */
  noteCutOff(mac: Mac, isCutOff: boolean): void {
    const router = this.routers.get(mac);
    if (!router || router.hasAnswered) return;
    router.standing = { ...router.standing, isCutOff };
    this.host.changed();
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
    for (const alarm of [this.beats, this.reply, this.greeting]) alarm.cancel();
    this.isBeating = false;
  }

  private admit(address: Address, mac: Mac, standing: Standing | undefined): Peer | undefined {
    const newcomer = { address, mac, standing: standing ?? { isCutOff: false, alwaysForwards: false } };
    if (this.routers.size >= MAX_WATCHED_ROUTERS) {
      const least = this.leastBeside(newcomer);
      if (!least) return undefined;
      least.close();
      this.routers.delete(least.mac);
    }
    const router: Peer = new Peer(address, mac, this.host, {
      dataChanged: () => {
        this.host.proven();
        this.host.changed();
      },
      silent: () => this.host.changed(),
      lost: () => this.lose(router),
    });
    this.routers.set(mac, router);
    return router;
  }

  private leastBeside(newcomer: Candidate): Peer | undefined {
    const { peers } = this;
    const unproven = peers.filter(({ isProven }) => !isProven);
    if (unproven.length > 0) return unproven.find(({ isTwoWay }) => !isTwoWay) ?? unproven[0];
    const [last] = peers.sort((a, b) => rankOf(b).compare(rankOf(a)));
    return last && rankOf(newcomer).compare(rankOf(last)) < 0 ? last : undefined;
  }

  private beat(): void {
    const holdMs = this.host.holdMs();
    this.send(holdMs);
    if (this.isBeating) this.beats.restart(Math.min(holdMs, MAX_HOLD_MS) / BEATS_PER_HOLD);
  }

  private send(holdMs: number): void {
    this.host.send({ holdMs, standing: this.host.standing(), heard: this.peers });
  }

  /** A router that is there after all answers the next beat, before this one has forwarded anything. */
  private lose(router: Peer): void {
    router.close();
    this.routers.delete(router.mac);
    this.offer();
    if (router.isTwoWay || router.isProven) this.host.lost(router);
    this.host.changed();
  }
}
