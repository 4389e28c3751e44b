// Another bierd on a link, or a host that sends what one would.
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
import type { Standing } from './heartbeat-message.js';
import { DataEvidence, type PeerHost } from '../forwarding-detector.js';

export interface Candidate {
  readonly address: Address;
  readonly mac: Mac;
  readonly standing: Standing;
}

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
  /** Its beats have no challenges. Such a bierd forwards while it is the querier. */
  lacksChallenges = false;
  /** How many halves of its hold time have passed since its last beat. */
  silentHalves = 0;
  private readonly silence: Alarm;
  private readonly evidence: DataEvidence;
  private halfHoldMs = 0;
  private isProlonged = false;
  private stopSilenceWatch: (() => void) | undefined;

  constructor(
    public address: Address,
    readonly mac: Mac,
    private readonly host: PeerHost & { readonly family: Family },
    listener: { dataChanged(): void; silent(): void; lost(): void },
  ) {
    this.silence = new Alarm(host.clock, () => {
      if (this.stopSilenceWatch) return listener.lost();
      this.suspect();
      listener.silent();
    });
    this.evidence = new DataEvidence(host, host.family, () => listener.dataChanged());
    this.evidence.watch(mac);
  }

  /** It does more than a host can that sends heartbeats without listening. */
  get isProven(): boolean {
    return this.hasAnswered || this.evidence.forwarder !== undefined;
  }

  answered(): void {
    this.hasAnswered = true;
    this.evidence.watch(undefined);
  }

  /** Silence is judged in two halves, so that a daemon that was itself held up reads its sockets in between. */
  hold(holdMs: number): void {
    this.endSuspicion();
    this.isProlonged = false;
    this.silentHalves = 0;
    this.halfHoldMs = holdMs / 2;
    this.silence.restart(this.halfHoldMs);
  }

  /** Like `hold`, for a beat that may be forged: it never brings the end nearer, and puts it off only once. */
  prolong(holdMs: number): void {
    const endsAt = this.silence.deadline + (this.stopSilenceWatch ? 0 : this.halfHoldMs);
    if (this.isProlonged || this.host.clock.now() + holdMs <= endsAt) return;
    this.hold(holdMs);
    this.isProlonged = true;
  }

  close(): void {
    this.silence.cancel();
    this.endSuspicion();
    this.evidence.watch(undefined);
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
