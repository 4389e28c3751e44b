// One BFD session in asynchronous mode and the active role. Sections are those of RFC 5880.
import { Alarm } from '../../util/alarm.js';
import type { Clock, Random } from '../../util/clock.js';
import type { BfdTimers } from '../../net/liveness.js';
import { type BfdPacket, type BfdState, DIAGNOSTICS } from './packet.js';

type Diagnostic = (typeof DIAGNOSTICS)[number];

/** The shortest transmit interval while a session is not up (§6.8.3). */
const SLOW_INTERVAL_MS = 1000;

/** How long a peer is asked to wait through a planned restart. */
export const GRACE_PERIOD_MS = 60_000;

/**
 * For this long after a planned restart, Down from the peer is no failure: FRR's pimd signals Down and recreates
 * its session on a new Generation ID, which PIM sends within 5 s.
 */
const SETTLING_MS = 10_000;

export interface SessionEnvironment {
  readonly clock: Clock;
  readonly random: Random;
  send(packet: BfdPacket): void;
  /** Delivers the queued packets, so that a delay on this side is not taken for the peer's silence. */
  catchUp(): void;
  /** Either side's state has changed. */
  changed(hasFailed: boolean): void;
}

export interface SessionStatus {
  readonly state: BfdState;
  readonly remoteState: BfdState;
  /** Why the session last left the Up state. */
  readonly diagnostic: Diagnostic;
  readonly localDiscriminator: number;
  readonly remoteDiscriminator: number;
  readonly transmitMs: number;
  /** Absent while the peer is not heard. */
  readonly detectionMs?: number;
  readonly upSeconds?: number;
}

type Remote = Pick<BfdPacket, 'state' | 'demand' | 'myDiscriminator' | 'detectMultiplier' | 'desiredMinTxUs'>;

interface Intervals {
  readonly transmit: number;
  readonly receive: number;
}

export class Session {
  state: BfdState = 'down';
  private diagnostic: Diagnostic = 'none';
  private since = 0;
  /** The peer's last packet, forgotten after a detection time (§6.8.1). */
  private remote: Remote | undefined;
  private remoteMinRxMs = 0.001;
  private receivedAt = 0;
  private resumedAt = -Infinity;
  private sentAt = -Infinity;
  private jitter = 1;
  private advertised: Intervals;
  /** During a Poll Sequence, the intervals that the peer last confirmed. */
  private confirmed: Intervals | undefined;
  private readonly transmission: Alarm;
  private readonly detection: Alarm;

  constructor(
    readonly discriminator: number,
    private timers: BfdTimers,
    private readonly environment: SessionEnvironment,
  ) {
    this.advertised = this.wantedIntervals();
    this.transmission = new Alarm(environment.clock, () => this.transmit());
    this.detection = new Alarm(environment.clock, () => this.checkDetectionTime());
    this.transmission.ringWithin(0);
  }

  status(): SessionStatus {
    const upMs = this.environment.clock.now() - this.since;
    return {
      state: this.state,
      remoteState: this.remote?.state ?? 'down',
      diagnostic: this.diagnostic,
      localDiscriminator: this.discriminator,
      remoteDiscriminator: this.remote?.myDiscriminator ?? 0,
      transmitMs: this.transmitInterval(),
      detectionMs: this.remote && this.detectionTime(this.remote),
      upSeconds: this.state === 'up' ? Math.floor(upMs / 1000) : undefined,
    };
  }

  /** Also ends `disable`. */
  configure(timers: BfdTimers): void {
    this.timers = timers;
    if (this.state === 'admin-down') return this.announce('down', this.diagnostic);
    this.advertise();
    this.schedule();
  }

  /** §6.8.16. Each call sends a packet. */
  disable(): void {
    this.announce('admin-down', 'administratively-down');
  }

  /** Before a planned restart: stretches the peer's detection time (RFC 5882 §4.3.2.2). Each call sends a packet. */
  announceAbsence(): void {
    this.confirmed ??= this.advertised;
    this.advertised = {
      ...this.advertised,
      transmit: Math.max(this.timers.interval, GRACE_PERIOD_MS / this.timers.multiplier),
    };
    this.transmit();
  }

  /** After a planned restart. The peer gets the grace period for its first packet, since it may be restarting too. */
  resume(remoteDiscriminator: number): void {
    const assumed = {
      myDiscriminator: remoteDiscriminator,
      detectMultiplier: 1,
      desiredMinTxUs: 1000 * GRACE_PERIOD_MS,
    };
    this.remote = { ...assumed, state: 'up', demand: false };
    this.receivedAt = this.resumedAt = this.environment.clock.now();
    this.detection.ringWithin(GRACE_PERIOD_MS);
    this.announce('up', 'none');
  }

  close(): void {
    this.transmission.cancel();
    this.detection.cancel();
  }

  /** §6.8.6. */
  receive(packet: BfdPacket): void {
    const [before, remoteBefore] = [this.state, this.remote?.state];
    // A peer that has recreated its session is still heard, so the path has not failed (RFC 5882 §3.3).
    const isDeliberate =
      packet.state === 'admin-down' ||
      packet.myDiscriminator !== this.remote?.myDiscriminator ||
      this.environment.clock.now() < this.resumedAt + SETTLING_MS;
    this.remote = packet;
    this.remoteMinRxMs = packet.requiredMinRxUs / 1000;
    this.receivedAt = this.environment.clock.now();
    if (packet.final) this.confirmed = undefined;
    if (before === 'admin-down') return;

    this.transition(packet.state);
    this.advertise();
    this.detection.ringWithin(this.detectionTime(packet));
    if (this.state === before) this.schedule();
    else this.transmit();
    if (packet.poll) this.send(true);
    if (this.state === before && packet.state === remoteBefore) return;
    this.environment.changed(before === 'up' && this.state === 'down' && !isDeliberate);
  }

  private transition(remote: BfdState): void {
    const { state } = this;
    if (remote === 'admin-down' || (remote === 'down' && state === 'up')) {
      if (state !== 'down') this.enter('down', 'neighbor-signaled-down');
    } else if (state === 'down' && remote === 'down') {
      this.enter('init', this.diagnostic);
    } else if (state === 'down' ? remote === 'init' : state === 'init' && remote !== 'down') {
      this.enter('up', 'none');
    }
  }

  private enter(state: BfdState, diagnostic: Diagnostic): void {
    this.state = state;
    this.diagnostic = diagnostic;
    this.since = this.environment.clock.now();
  }

  private announce(state: BfdState, diagnostic: Diagnostic, hasFailed = false): void {
    this.enter(state, diagnostic);
    this.advertise();
    this.transmit();
    this.environment.changed(hasFailed);
  }

  private wantedIntervals(): Intervals {
    const { interval } = this.timers;
    const transmit = this.state === 'up' ? interval : Math.max(interval, SLOW_INTERVAL_MS);
    return { transmit, receive: interval };
  }

  /** A change waits until the running Poll Sequence ends, or a Final could be taken to confirm both (§6.8.3). */
  private advertise(): void {
    if (this.state !== 'up') this.confirmed = undefined;
    const wanted = this.wantedIntervals();
    const { transmit, receive } = this.advertised;
    if (this.confirmed || (wanted.transmit === transmit && wanted.receive === receive)) return;
    if (this.state === 'up') this.confirmed = this.advertised;
    this.advertised = wanted;
  }

  /** Sending slows down only once the peer expects it (§6.8.3). */
  private transmitInterval(): number {
    const own = Math.min(this.advertised.transmit, this.confirmed?.transmit ?? Infinity);
    return Math.max(own, this.remoteMinRxMs);
  }

  /** §6.8.4. A shorter receive interval counts only once the peer has confirmed it. */
  private detectionTime({ detectMultiplier, desiredMinTxUs }: Remote): number {
    const own = Math.max(this.advertised.receive, this.confirmed?.receive ?? 0);
    return detectMultiplier * Math.max(own, desiredMinTxUs / 1000);
  }

  private checkDetectionTime(): void {
    const now = this.environment.clock.now();
    this.environment.catchUp();
    if (!this.remote) return;
    const deadline = this.receivedAt + this.detectionTime(this.remote);
    if (now < deadline) return this.detection.ringBy(deadline);
    this.remote = undefined;
    // A lost peer's Required Min RX must not keep a new peer from hearing this router (§6.8.18).
    this.remoteMinRxMs = 0.001;
    if (this.state === 'up' || this.state === 'init') {
      return this.announce('down', 'detection-time-expired', this.state === 'up');
    }
    this.schedule();
    this.environment.changed(false);
  }

  /** §6.8.7. */
  private schedule(): void {
    const isOnDemand = this.remote?.demand && this.remote.state === 'up' && this.state === 'up';
    if (this.remoteMinRxMs === 0 || (isOnDemand && !this.confirmed)) return this.transmission.cancel();
    const due = this.sentAt + this.jitter * this.transmitInterval();
    if (due > this.transmission.deadline) this.transmission.cancel();
    this.transmission.ringBy(due);
  }

  private transmit(): void {
    const { clock, random } = this.environment;
    this.sentAt = clock.now();
    this.jitter = 0.75 + random() * (this.timers.multiplier === 1 ? 0.15 : 0.25);
    this.schedule();
    this.send(false);
  }

  private send(final: boolean): void {
    this.environment.send({
      state: this.state,
      diagnostic: DIAGNOSTICS.indexOf(this.diagnostic),
      poll: !final && this.confirmed !== undefined,
      final,
      controlPlaneIndependent: false,
      demand: false,
      detectMultiplier: this.timers.multiplier,
      myDiscriminator: this.discriminator,
      yourDiscriminator: this.remote?.myDiscriminator ?? 0,
      desiredMinTxUs: Math.round(1000 * this.advertised.transmit),
      requiredMinRxUs: Math.round(1000 * this.advertised.receive),
      requiredMinEchoRxUs: 0,
    });
  }
}
