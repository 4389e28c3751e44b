// Discovers the other bierds of a link, and detects within seconds that one is gone. A heartbeat lists the routers
// that its sender hears, and carries a hold time. None is sent until another router has been seen on the link.
import type { Address, Family, Mac } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { RateLimit } from '../../util/rate-limit.js';
import type { HeartbeatMessage, ElectionFlags } from './heartbeat-message.js';
import type { DetectorHost } from '../forwarding-detector.js';
import { Peer, rankOf, type Candidate } from './peer.js';

/** Per link and family. When the table is full, unproven routers are evicted first, then the lowest in rank. */
export const MAX_WATCHED_ROUTERS = 16;

const HEARTBEATS_PER_HOLD = 4;
/** Limits triggered heartbeats. Two routers need two each to prove themselves. */
const TRIGGER_SPACING_MS = 250;
const TRIGGER_BURST = 6;
const MIN_HOLD_MS = 200;
/** The longest hold time accepted from another router, unless this router's own is longer. It covers a restart. */
const MAX_HOLD_MS = 60_000;

export interface HeartbeatHost extends DetectorHost {
  readonly family: Family;
  mac(): Mac;
  holdMs(): number;
  flags(): ElectionFlags;
  send(message: Required<HeartbeatMessage>): void;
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
  private readonly periodic: Alarm;
  private readonly triggered: Alarm;
  private readonly triggerLimit: RateLimit;
  private readonly greeting: Alarm;
  private greetedAt = -Infinity;
  /** Periodic heartbeats never stop once begun, since a router that is no longer heard may still be listening. */
  private isPeriodic = false;
  private hasLeft = false;

  constructor(private readonly host: HeartbeatHost) {
    const { clock } = host;
    this.periodic = new Alarm(clock, () => this.sendHeartbeat());
    this.triggered = new Alarm(clock, () => this.sendHeartbeat());
    this.triggerLimit = new RateLimit(clock, 1000 / TRIGGER_SPACING_MS, TRIGGER_BURST);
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

  /** Sends a triggered heartbeat, rate-limited. One is enough to find out whether a new router is a bierd. */
  trigger(): void {
    if (this.hasLeft || this.triggered.deadline < Infinity) return;
    this.triggered.ringWithin(this.triggerLimit.take() ? 0 : TRIGGER_SPACING_MS);
  }

  /** This router's rank has changed. */
  announce(): void {
    if (this.isPeriodic) this.trigger();
  }

  receive(address: Address, mac: Mac, { holdMs, flags, heard }: HeartbeatMessage): void {
    if (this.hasLeft || mac === this.host.mac()) return;
    const known = this.routers.get(mac);
    const mention = heard.find((each) => each.mac === this.host.mac());
    const answers = known !== undefined && mention?.response === known.challenge;
    // A heartbeat that does not echo the challenge is forged, or the first after a restart.
    const isUnverified = known?.hasAnswered === true && !answers;
    if (holdMs === 0) return known && !isUnverified ? this.lose(known) : undefined;
    const router = known ?? this.admit(address, mac, flags);
    if (!router) return;

    const [wasProven, formerResponse] = [router.isProven, router.response];
    const hearsUs = mention !== undefined || heard.length >= MAX_WATCHED_ROUTERS;
    const ownHoldMs = this.host.holdMs();
    router.isTwoWay ||= hearsUs;
    router.lacksChallenges = flags === undefined;
    router.response = mention?.challenge ?? formerResponse;
    if (answers) router.answered();
    if (isUnverified) {
      router.prolong(ownHoldMs);
    } else {
      const longestMs = known && hearsUs ? Math.max(ownHoldMs, MAX_HOLD_MS) : ownHoldMs;
      router.hold(Math.min(Math.max(holdMs, MIN_HOLD_MS), longestMs));
      router.address = address;
      router.flags = flags ?? router.flags;
    }

    this.isPeriodic = true;
    const isStranger = !known || !hearsUs;
    const lacksChallenge = flags !== undefined && mention !== undefined && !answers;
    if (isStranger || lacksChallenge || router.response !== formerResponse) this.trigger();
    if (isStranger)
      this.greeting.ringBy(Math.max(this.host.clock.now(), this.greetedAt + TRIGGER_SPACING_MS));
    if (router.isProven && !wasProven) this.host.proven();
    this.host.changed();
  }

  /** Takes the cut-off flag from a general query, but only for a router that has not answered the challenge. */
  noteCutOff(mac: Mac, isCutOff: boolean): void {
    const router = this.routers.get(mac);
    if (!router || router.hasAnswered) return;
    router.flags = { ...router.flags, isCutOff };
    this.host.changed();
  }

  /** Sends the last heartbeat. The other routers take over after `absenceMs`, unless this one is back by then. */
  leave(absenceMs: number): void {
    if (this.isPeriodic) this.send(absenceMs);
    this.reset();
    this.hasLeft = true;
  }

  /** The link is down. */
  reset(): void {
    for (const router of this.routers.values()) router.close();
    this.routers.clear();
    for (const alarm of [this.periodic, this.triggered, this.greeting]) alarm.cancel();
    this.isPeriodic = false;
  }

  private admit(address: Address, mac: Mac, flags: ElectionFlags | undefined): Peer | undefined {
    const newcomer = { address, mac, flags: flags ?? { isCutOff: false, alwaysForwards: false } };
    if (this.routers.size >= MAX_WATCHED_ROUTERS) {
      const evicted = this.evictionFor(newcomer);
      if (!evicted) return undefined;
      evicted.close();
      this.routers.delete(evicted.mac);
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

  private evictionFor(newcomer: Candidate): Peer | undefined {
    const { peers } = this;
    const unproven = peers.filter(({ isProven }) => !isProven);
    if (unproven.length > 0) return unproven.find(({ isTwoWay }) => !isTwoWay) ?? unproven[0];
    const [last] = peers.sort((a, b) => rankOf(b).compare(rankOf(a)));
    return last && rankOf(newcomer).compare(rankOf(last)) < 0 ? last : undefined;
  }

  private sendHeartbeat(): void {
    const holdMs = this.host.holdMs();
    this.send(holdMs);
    if (this.isPeriodic) this.periodic.restart(Math.min(holdMs, MAX_HOLD_MS) / HEARTBEATS_PER_HOLD);
  }

  private send(holdMs: number): void {
    this.host.send({ holdMs, flags: this.host.flags(), heard: this.peers });
  }

  /** If the router is still there, it answers the triggered heartbeat before this one starts to forward. */
  private lose(router: Peer): void {
    router.close();
    this.routers.delete(router.mac);
    this.trigger();
    if (router.isTwoWay || router.isProven) this.host.lost(router);
    this.host.changed();
  }
}
