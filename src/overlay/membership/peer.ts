// Another bierd on a link, or a host that sends what one would.
import { randomInt } from 'node:crypto';
import { addressBytes, macBytes, UNSPECIFIED, type Address, type Mac } from '../../net/address.js';
import { Alarm } from '../../net/alarm.js';
import type { Clock } from '../../net/clock.js';
import type { Standing } from './beat.js';

/** Calls back for multicast data that a router forwards onto the link, until the returned function is called. */
export type DataWatch = (from: Mac, onData: () => void) => () => void;

export interface Candidate {
  readonly address: Address;
  readonly mac: Mac;
  readonly standing: Standing;
}

export interface PeerHost {
  readonly clock: Clock;
  readonly watchData: DataWatch;
}

/** A real router has answered its challenge by then, so most never cost a socket. */
const ANSWER_MS = 100;

/** In the election of the forwarder. The lowest wins. */
export function rankOf({ address, mac, standing }: Candidate): Buffer {
  const handicaps = [standing.isCutOff, !standing.alwaysForwards, address === UNSPECIFIED[4]];
  return Buffer.concat([Buffer.from(handicaps.map(Number)), addressBytes(address), macBytes(mac)]);
}

export class Peer implements Candidate {
  standing: Standing = { isCutOff: false, alwaysForwards: false };
  /** Fresh for each acquaintance, so that neither a recorded heartbeat nor one sent blindly has it. */
  readonly challenge = randomInt(1, 2 ** 32);
  /** Its own challenge, which this router sends back. */
  response = 0;
  /** It has said that it hears this router. */
  isTwoWay = false;
  /** It has sent the challenge back. */
  hasAnswered = false;
  /** How many halves of its hold time have passed since its last beat. */
  silentHalves = 0;
  private hasSentData = false;
  private readonly silence: Alarm;
  private readonly doubt: Alarm;
  private halfHoldMs = 0;
  private stopSilenceWatch: (() => void) | undefined;
  private stopDoubtWatch: (() => void) | undefined;

  constructor(
    public address: Address,
    readonly mac: Mac,
    private readonly host: PeerHost,
    listener: { sentData(): void; silent(): void; lost(): void },
  ) {
    this.silence = new Alarm(host.clock, () => {
      if (this.stopSilenceWatch) return listener.lost();
      this.suspect();
      listener.silent();
    });
    this.doubt = new Alarm(host.clock, () => {
      this.stopDoubtWatch = host.watchData(mac, () => {
        this.endDoubt();
        this.hasSentData = true;
        listener.sentData();
      });
    });
    this.doubt.ringWithin(ANSWER_MS);
  }

  /** It has done more than a host can that sends heartbeats without listening. */
  get isProven(): boolean {
    return this.hasAnswered || this.hasSentData;
  }

  answered(): void {
    this.hasAnswered = true;
    this.endDoubt();
  }

  /** Silence is judged in two halves, so that a daemon that was itself held up reads its sockets in between. */
  hold(holdMs: number): void {
    this.endSuspicion();
    this.silentHalves = 0;
    this.halfHoldMs = holdMs / 2;
    this.silence.restart(this.halfHoldMs);
  }

  /** Like `hold`, but it never brings the end nearer. */
  prolong(holdMs: number): void {
    const endsAt = this.silence.deadline + (this.stopSilenceWatch ? 0 : this.halfHoldMs);
    if (this.host.clock.now() + holdMs > endsAt) this.hold(holdMs);
  }

  close(): void {
    this.silence.cancel();
    this.endSuspicion();
    this.endDoubt();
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

  private endDoubt(): void {
    this.doubt.cancel();
    this.stopDoubtWatch?.();
    this.stopDoubtWatch = undefined;
  }
}
