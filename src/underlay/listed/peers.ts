// Which listed routers run bierd. A route does not tell, since it stays when only the daemon stops. So each router
// sends hellos to every other. A hello counts only if it repeats the receiver's nonce, which no one off the path knows.
import { isDeepStrictEqual } from 'node:util';
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { RateLimit } from '../../util/rate-limit.js';
import { intervalFor, type ListedHost, MESSAGES_PER_SECOND, type Timers } from './host.js';
import type { Description, Hello } from './messages.js';

/** Hellos go out in batches at least this far apart. */
const MIN_TICK_MS = 50;
const TICKS_PER_INTERVAL = 4;
/** A daemon that has crashed leaves its programs forwarding, and has 25 s to start again. */
const CRASH_HOLD_MS = 27_000;
/** The longest hold time that is believed. */
const MAX_HOLD_MS = 3_600_000;

/**
 * `silent`: no hello has ever come. It is taken to be running, since a firewall may drop the hellos alone.
 * `refused`: silent, and its kernel says that nothing has the port.
 * `stopped`: it said so. `lost`: its hold time ran out.
 */
export type PeerState = 'silent' | 'up' | 'refused' | 'stopped' | 'lost';

export interface Peer {
  readonly prefix: Address;
  state: PeerState;
  description?: Description;
  /** False while only its answers to probes have come. */
  hasSentHellos?: boolean;
  /** When the state last changed. */
  since: number;
  /** It has announced a restart, and has not been heard since. */
  isRestarting?: boolean;
  /** Set while it is up, and its kernel says that its daemon has gone. */
  crashedUntil?: number;
}

export type KnownPeer = Pick<Peer, 'prefix' | 'state' | 'description' | 'hasSentHellos'>;

interface Session extends Peer {
  readonly mine: number;
  /** 0 until a hello has repeated `mine`. */
  yours: number;
  helloUntil: number;
  answerUntil: number;
}

export interface PeersListener {
  description(): Description;
  /** Its state or its description. */
  changed(peer: Peer): void;
  count(counter: 'unknown-sender' | 'rate-limit'): void;
}

export class Peers {
  private sessions = new Map<Address, Session>();
  /** The last router that sent a hello and is not listed. */
  stranger: { prefix: Address; until: number } | undefined;
  private round: Session[] = [];
  /** How far the round has come, in sessions. */
  private position = 0;
  private tickedAt: number;
  private readonly alarm: Alarm;
  /** For hellos out of turn. The first is for those that anyone can cause. */
  private readonly replies: RateLimit;
  private readonly greetings: RateLimit;

  constructor(
    private readonly host: ListedHost,
    private timers: Timers,
    private readonly listener: PeersListener,
  ) {
    this.tickedAt = host.clock.now();
    this.alarm = new Alarm(host.clock, () => this.tick());
    this.replies = new RateLimit(host.clock, 5 * MESSAGES_PER_SECOND, 20 * MESSAGES_PER_SECOND);
    this.greetings = new RateLimit(host.clock, MESSAGES_PER_SECOND);
  }

  get holdMs(): number {
    return Math.ceil(this.intervalMs * this.timers.multiplier);
  }

  get(prefix: Address): Peer | undefined {
    return this.sessions.get(prefix);
  }

  all(): Peer[] {
    return this.round;
  }

  /** What a message to the router has to repeat; 0 without a session. */
  nonceOf(prefix: Address): number {
    return this.sessions.get(prefix)?.yours ?? 0;
  }

  isFrom(prefix: Address, nonce: number): boolean {
    return this.sessions.get(prefix)?.mine === nonce;
  }

  configure(prefixes: Iterable<Address>, timers: Timers): void {
    const [before, holdMs] = [this.sessions, this.holdMs];
    const since = this.host.clock.now();
    const open = (prefix: Address): Session => {
      return {
        prefix,
        state: 'silent',
        since,
        mine: this.host.nonce(),
        yours: 0,
        helloUntil: 0,
        answerUntil: 0,
      };
    };
    this.timers = timers;
    this.sessions = new Map(Array.from(prefixes, (prefix) => [prefix, before.get(prefix) ?? open(prefix)]));
    this.round = [...this.sessions.values()];
    // The others must have the longer hold time before the hellos slow down.
    if (this.holdMs > holdMs) this.announce();
    this.alarm.ringWithin(0);
  }

  /** After a restart, what was known of a router holds for one hold time. */
  adopt({ prefix, ...known }: KnownPeer): void {
    const session = this.sessions.get(prefix);
    const helloUntil = this.host.clock.now() + this.holdMs;
    if (session) Object.assign(session, { ...known, helloUntil });
  }

  /** Sends a hello now to a router that has no session, as when a route to it has appeared. */
  greet(prefix: Address): void {
    const session = this.sessions.get(prefix);
    if (session?.yours === 0 && this.greetings.take()) this.send(session);
  }

  /** Sends a hello to every router that has a session. */
  announce(fields: Partial<Pick<Hello, 'holdMs' | 'isRestarting'>> = {}): void {
    for (const session of this.round) if (session.yours) this.send(session, fields);
  }

  receive(source: Address, { mine, yours, holdMs, isRestarting, description }: Hello): void {
    const session = this.sessions.get(source);
    if (!session)
      this.stranger = { prefix: source, until: this.host.clock.now() + Math.min(holdMs, 10 * this.holdMs) };
    if (!session || description.prefix !== source) return this.listener.count('unknown-sender');
    if (yours !== session.mine) {
      if (holdMs === 0) return;
      return this.replies.take() ? this.send(session, { yours: mine }) : this.listener.count('rate-limit');
    }
    if (holdMs === 0) return this.lose(session, 'stopped');
    const isNew = session.yours !== mine;
    const isFirst = !session.hasSentHellos && session.state === 'up';
    session.hasSentHellos = true;
    session.yours = mine;
    session.helloUntil = this.host.clock.now() + Math.min(holdMs, MAX_HOLD_MS);
    session.isRestarting = isRestarting;
    if (isNew) this.send(session);
    this.hear(session, description);
    if (isFirst) this.listener.changed(session);
  }

  /** The router has answered a probe on a link. */
  answered(description: Description, holdMs: number): void {
    const session = this.sessions.get(description.prefix);
    if (!session) return;
    session.answerUntil = this.host.clock.now() + holdMs;
    this.hear(session, description);
  }

  /** A hello has brought ICMP Port Unreachable. */
  refused(prefix: Address): void {
    const session = this.sessions.get(prefix);
    if (session?.state === 'silent') this.enter(session, 'refused');
    else if (session?.state === 'up') session.crashedUntil ??= this.host.clock.now() + CRASH_HOLD_MS;
  }

  close(): void {
    this.alarm.cancel();
  }

  private get intervalMs(): number {
    return intervalFor(this.timers, this.round.length);
  }

  private hear(session: Session, description: Description): void {
    session.crashedUntil = undefined;
    const isSame = isDeepStrictEqual(session.description, description);
    if (!isSame) session.description = description;
    if (session.state !== 'up') this.enter(session, 'up');
    else if (!isSame) this.listener.changed(session);
  }

  /** Forgets the router's nonce too, so that it loses the session if only its own hellos fail to arrive. */
  private lose(session: Session, state: PeerState): void {
    Object.assign(session, {
      yours: 0,
      helloUntil: 0,
      answerUntil: 0,
      isRestarting: false,
      crashedUntil: undefined,
    });
    if (session.state !== state) this.enter(session, state);
  }

  private enter(session: Session, state: PeerState): void {
    session.state = state;
    session.since = this.host.clock.now();
    this.host.log.info({ router: session.prefix, state }, 'a listed router changed state');
    this.listener.changed(session);
  }

  private send({ prefix, mine, yours }: Session, fields: Partial<Hello> = {}): void {
    if (this.host.hopsTo(prefix).length === 0) return;
    const [holdMs, description] = [this.holdMs, this.listener.description()];
    this.host.sendTo(prefix, {
      type: 'hello',
      mine,
      yours,
      holdMs,
      isRestarting: false,
      description,
      ...fields,
    });
  }

  private tick(): void {
    const { round, intervalMs } = this;
    const now = this.host.clock.now();
    const elapsedMs = now - this.tickedAt;
    this.tickedAt = now;
    const end = this.position + round.length * Math.min(1, elapsedMs / intervalMs);
    for (let index = Math.floor(this.position); index < Math.floor(end); index++) {
      const session = round[index % round.length];
      if (session) this.send(session);
    }
    this.position = end % (round.length || 1);
    const tickMs = Math.max(MIN_TICK_MS, this.timers.intervalMs / TICKS_PER_INTERVAL);
    // After a stall of this daemon, the others' hellos are still in the socket.
    for (const session of elapsedMs > 2 * tickMs ? [] : round)
      if (
        session.state === 'up' &&
        now > Math.max(session.helloUntil, session.answerUntil, session.crashedUntil ?? 0)
      )
        this.lose(session, session.hasSentHellos ? 'lost' : 'silent');
    this.alarm.ringWithin(tickMs);
  }
}
