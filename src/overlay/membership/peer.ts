// Another bierd on a link, or a host that imitates its heartbeats.
import { randomInt } from 'node:crypto';
import {
  addressBytes,
  macBytes,
  UNSPECIFIED,
  type Address,
  type Family,
  type Mac,
} from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { ElectionFlags } from './heartbeat-message.js';
import { ForwardingDetector, type DetectorHost } from '../forwarding-detector.js';

export interface Candidate {
  readonly address: Address;
  readonly mac: Mac;
  readonly flags: ElectionFlags;
}

/** A router's rank in the forwarder election. The lowest wins. */
export function rankOf({ address, mac, flags }: Candidate): Buffer {
  const handicaps = [flags.isCutOff, !flags.alwaysForwards, address === UNSPECIFIED[4]];
  return Buffer.concat([Buffer.from(handicaps.map(Number)), addressBytes(address), macBytes(mac)]);
}

export class Peer implements Candidate {
  flags: ElectionFlags = { isCutOff: false, alwaysForwards: false };
  /** Random for each new peer, so that neither a replayed heartbeat nor a blindly forged one can echo it. */
  readonly challenge = randomInt(1, 2 ** 32);
  /** The peer's challenge, which this router echoes. */
  response = 0;
  /** The peer has listed this router in a heartbeat. */
  isTwoWay = false;
  /** The peer has echoed `challenge`. */
  hasAnswered = false;
  /** The peer is a bierd 0.1.0, whose heartbeats have no challenges. It forwards while it is the querier. */
  lacksChallenges = false;
  /** How many half hold times have passed since the peer's last heartbeat. */
  silentHalves = 0;
  private readonly silence: Alarm;
  private readonly detector: ForwardingDetector;
  private halfHoldMs = 0;
  private isProlonged = false;
  private stopSilenceWatch: (() => void) | undefined;

  constructor(
    public address: Address,
    readonly mac: Mac,
    private readonly host: DetectorHost & { readonly family: Family },
    listener: { dataChanged(): void; silent(): void; lost(): void },
  ) {
    this.silence = new Alarm(host.clock, () => {
      if (this.stopSilenceWatch) return listener.lost();
      this.suspect();
      listener.silent();
    });
    this.detector = new ForwardingDetector(host, host.family, () => listener.dataChanged());
    this.detector.watch(mac);
  }

  /** The peer has echoed the challenge or been seen to forward. A host that blindly forges heartbeats does neither. */
  get isProven(): boolean {
    return this.hasAnswered || this.detector.forwarder !== undefined;
  }

  answered(): void {
    this.hasAnswered = true;
    this.detector.watch(undefined);
  }

  /**
   * Restarts the hold timer. It runs in two halves, so that a daemon that was itself stalled reads its sockets in
   * between.
   */
  hold(holdMs: number): void {
    this.endSuspicion();
    this.isProlonged = false;
    this.silentHalves = 0;
    this.halfHoldMs = holdMs / 2;
    this.silence.restart(this.halfHoldMs);
  }

  /** Like `hold`, for a heartbeat that may be forged: it never shortens the hold time, and extends it only once. */
  prolong(holdMs: number): void {
    const endsAt = this.silence.deadline + (this.stopSilenceWatch ? 0 : this.halfHoldMs);
    if (this.isProlonged || this.host.clock.now() + holdMs <= endsAt) return;
    this.hold(holdMs);
    this.isProlonged = true;
  }

  close(): void {
    this.silence.cancel();
    this.endSuspicion();
    this.detector.watch(undefined);
  }

  /** XDP outlives its daemon, so a router is gone only once its data has stopped as well. */
  private suspect(): void {
    this.silentHalves++;
    this.silence.restart(this.halfHoldMs);
    this.stopSilenceWatch = this.host.watchData(this.mac, () => this.endSuspicion());
  }

  private endSuspicion(): void {
    this.stopSilenceWatch?.();
    this.stopSilenceWatch = undefined;
  }
}
