// Finds the neighbour on an unnumbered interface by its Router Advertisements, and lets it find this router likewise.
import type { Address } from '../net/address.js';
import { MalformedError } from '../net/bytes.js';
import type { Link } from '../net/link.js';
import { advertisementFrame, advertiserOf, solicitationFrame } from '../net/router-discovery.js';
import { needsZone } from '../net/zone.js';
import { Alarm } from '../util/alarm.js';
import type { Clock, Random } from '../util/clock.js';
import { RateLimit } from '../util/rate-limit.js';

/** The neighbour's end of a new link may be ready a little later than this one. */
const FIRST_ROUNDS = 3;
const FIRST_INTERVAL_MS = 1000;
/** The least MinRtrAdvInterval (RFC 4861 §6.2.1). */
const INTERVAL_MS = 3000;
/** The greatest MaxRtrAdvInterval (RFC 4861 §6.2.1). */
const OTHER_ADVERTISER_MS = 1_800_000;

export interface DiscoveryHost {
  readonly clock: Clock;
  readonly random: Random;
  isEstablished(): boolean;
  /** How many advertisements other programs of this machine have sent on the link. */
  advertisedByOthers(): number;
  /** The neighbour is worth a call. */
  heard(): void;
  malformed(): void;
}

export class Discovery {
  /** The last router that was heard from. */
  neighbor: Address | undefined;
  private rounds = 0;
  private others = { count: 0, at: -Infinity };
  private readonly alarm: Alarm;
  private readonly answers: RateLimit;

  constructor(
    private readonly link: Link,
    private readonly host: DiscoveryHost,
  ) {
    this.alarm = new Alarm(host.clock, () => this.announce());
    this.answers = new RateLimit(host.clock, 1, FIRST_ROUNDS);
    link.listen({ frame: (frame) => this.receive(frame), stateChanged: () => undefined });
    this.start();
  }

  /** The link has come up. */
  start(): void {
    this.rounds = 0;
    this.alarm.restart(0);
  }

  /** The link has gone down, and another router may be at its far end next. */
  forget(): void {
    this.neighbor = undefined;
  }

  /** To be called when the session may have ended. */
  resume(): void {
    if (this.alarm.deadline === Infinity && !this.host.isEstablished()) this.start();
  }

  calledBy(address: Address): void {
    if (!this.host.isEstablished()) this.neighbor = address;
  }

  stop(): void {
    this.alarm.cancel();
    this.link.listen(undefined);
  }

  private get source(): Address | undefined {
    const { up, addresses } = this.link.state;
    return up ? addresses.find(({ address }) => needsZone(address))?.address : undefined;
  }

  private announce(): void {
    const { source, link, host } = this;
    if (source === undefined || host.isEstablished()) return;
    const isEarly = ++this.rounds <= FIRST_ROUNDS;
    if (isEarly && this.neighbor === undefined) link.send(solicitationFrame(source, link.state.mac));
    this.advertise(source);
    this.alarm.ringWithin(isEarly ? FIRST_INTERVAL_MS : INTERVAL_MS * (1 + host.random() / 3));
  }

  /** Another program's advertisements do as well, and ours would cancel their default route (RFC 4861 §6.3.4). */
  private advertise(source: Address): void {
    const [count, now] = [this.host.advertisedByOthers(), this.host.clock.now()];
    if (count !== this.others.count) this.others = { count, at: count > 0 ? now : -Infinity };
    if (now - this.others.at >= OTHER_ADVERTISER_MS)
      this.link.send(advertisementFrame(source, this.link.state.mac));
  }

  private receive(frame: Buffer): void {
    let from: Address;
    try {
      from = advertiserOf(frame);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      return this.host.malformed();
    }
    const { source } = this;
    if (from === this.neighbor || from === source || this.host.isEstablished()) return;
    this.neighbor = from;
    if (source === undefined || !this.answers.take()) return;
    // FRR refuses the call of a router that it has not heard.
    this.advertise(source);
    this.host.heard();
  }
}
