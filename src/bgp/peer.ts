// One configured neighbour: making and taking connections, and keeping one of them (RFC 4271 §6.8, §8).
import { isDeepStrictEqual } from 'node:util';
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import { addressBytes } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import { ByteWriter } from '../net/bytes.js';
import { encodeNotification } from './codec/message.js';
import { notification, type Reason } from './codec/notification.js';
import type { Open } from './codec/open.js';
import type { Core } from './core.js';
import { policyProblem } from './domain-edge.js';
import { Exchange } from './exchange.js';
import { afiOf, FAMILIES, type BgpFamily } from './families.js';
import { Retention } from './retention.js';
import { Session } from './session.js';
import type { Attempt, Connection } from './transport.js';

const FIRST_RETRY_MS = 1000;
const LAST_RETRY_MS = 30_000;
/** After a session that lasted this long, the retry interval starts again from FIRST_RETRY_MS. */
const STABLE_MS = 30_000;
const CONNECT_TIMEOUT_MS = 10_000;
const PREFIX_LIMIT_PAUSE_MS = 300_000;
/** When memory is short, only sessions with at least this many routes are ended. */
export const LARGE_SESSION_ROUTES = 100_000;
const DIVERTED = "the route to the neighbour was learnt on a VPN's access port";

/** A change to any of these settings resets the session. */
const SESSION_KEYS = [
  'as',
  'port',
  'localAddress',
  'password',
  'holdSeconds',
  'families',
  'routeReflectorClient',
  'gracefulRestart',
  'vpn',
] as const;

type Direction = 'outgoing' | 'incoming';
export type PeerState = 'idle' | 'connect' | 'active' | 'open-sent' | 'open-confirm' | 'established';

function reject(connection: Connection): void {
  connection.write(encodeNotification(notification('connection rejected')));
  connection.close();
}

export class Peer {
  exchange: Exchange | undefined;
  lastError: string | undefined;
  timesEstablished = 0;
  /** Why the last established session ended. */
  private lastLoss: string | undefined;
  readonly retention: Retention;
  private readonly sessions = new Map<Session, Direction>();
  private attempt: Attempt | undefined;
  private retryMs = FIRST_RETRY_MS;
  private readonly retryTimer: Alarm;
  /** The Idle state: no connections are made or accepted. */
  private isIdle = false;
  private cost: number | undefined;

  constructor(
    private readonly core: Core,
    public neighbor: BgpNeighborConfig,
  ) {
    this.cost = core.transport.costTo(neighbor.address);
    this.retention = new Retention(core.clock);
    this.retryTimer = new Alarm(core.clock, () => this.connect());
    this.retryTimer.ringWithin(0);
    this.logPolicy();
  }

  get state(): PeerState {
    const states = Array.from(this.sessions.keys(), ({ state }) => state);
    const furthest = (['established', 'open-confirm', 'open-sent'] as const).find((state) =>
      states.includes(state),
    );
    return furthest ?? (this.isIdle ? 'idle' : this.attempt ? 'connect' : 'active');
  }

  /** The neighbour has made one of the connections. */
  get hasCalled(): boolean {
    return [...this.sessions.values()].includes('incoming');
  }

  /** Such a route would let a customer's router impersonate a neighbour that receives the routes of every VPN. */
  private get isDiverted(): boolean {
    return this.neighbor.bierDomain && this.core.guard?.isDiverted(this.neighbor.address) === true;
  }

  accept(connection: Connection): void {
    if (this.isIdle || this.isDiverted) return reject(connection);
    // A peer that has restarted answers the KEEPALIVE with a TCP reset, so the new connection wins even without RFC
    // 4724.
    this.exchange?.session.keepAlive();
    // On an unnumbered interface, a second router must not take the session from the first.
    const current = this.exchange?.session.connection;
    if (current && current.remoteAddress !== connection.remoteAddress) return reject(connection);
    const stale = [...this.sessions].filter(
      ([{ state }, direction]) => direction === 'incoming' && state !== 'established',
    );
    this.open(connection, 'incoming');
    for (const [session] of stale) session.close(notification('connection collision'));
  }

  /** `restart` resets the session, for a change to the speaker's own settings. */
  reconfigure(neighbor: BgpNeighborConfig, restart: boolean): void {
    const old = this.neighbor;
    if (!restart && isDeepStrictEqual(old, neighbor)) return;
    this.neighbor = neighbor;
    if (policyProblem(old) !== policyProblem(neighbor)) this.logPolicy();
    if (restart || SESSION_KEYS.some((key) => !isDeepStrictEqual(old[key], neighbor[key]))) {
      this.stop('configuration change');
    }
    this.exchange?.reconfigure(neighbor);
    this.retention.adjRibIn?.reconfigure(neighbor);
    const { adjRibIn, open } = this.exchange ?? {};
    if (adjRibIn?.exceeds(neighbor.maxPrefixes)) this.enforceLimit(open?.families[0]);
    else this.retryNow();
  }

  routesChanged(): void {
    const before = this.cost;
    this.cost = this.core.transport.costTo(this.neighbor.address);
    if (before === undefined && this.cost !== undefined) this.callNow();
    if (this.isDiverted) for (const session of this.sessions.keys()) session.abandon(DIVERTED);
    // With the link to an external peer gone, there is no point in waiting out the hold time.
    if (before === 0 && this.cost !== 0 && this.neighbor.as !== this.core.config.as) this.linkLost();
  }

  linkLost(): void {
    for (const session of this.sessions.keys()) session.close(notification('administrative reset'));
    this.lastError = this.lastLoss = 'the link to the neighbour went down';
    this.retention.drop();
  }

  /** A way to the neighbour has appeared. */
  callNow(): void {
    if (!this.isIdle) this.retryNow();
  }

  stop(reason: Reason, data?: Buffer): void {
    this.isIdle = true;
    this.retryTimer.cancel();
    this.cancelAttempt();
    for (const session of this.sessions.keys()) session.close(notification(reason, data));
    this.retention.drop();
  }

  private logPolicy(): void {
    const problem = policyProblem(this.neighbor);
    if (problem)
      this.core.log.warn(
        { neighbor: this.neighbor.address, problem },
        'routes are held back by a missing policy',
      );
  }

  private retryNow(): void {
    this.retryMs = FIRST_RETRY_MS;
    this.retryTimer.restart(0);
  }

  private retryLater(): void {
    if (this.isIdle || this.sessions.size > 0 || this.attempt) return;
    this.retryTimer.restart(this.retryMs * (1 - this.core.random() / 4));
    this.retryMs = Math.min(2 * this.retryMs, LAST_RETRY_MS);
  }

  private cancelAttempt(): void {
    this.attempt?.cancel();
    this.attempt = undefined;
  }

  private connect(): void {
    this.isIdle = false;
    if (this.attempt && this.sessions.size === 0)
      this.lastError = 'no answer; check the route and the password';
    this.cancelAttempt();
    if (this.neighbor.passive || this.sessions.size > 0) return;
    if (this.isDiverted) {
      this.lastError = DIVERTED;
      return this.retryLater();
    }
    this.retryTimer.restart(CONNECT_TIMEOUT_MS);
    this.attempt = this.core.transport.connect(this.neighbor, (result) => {
      this.attempt = undefined;
      if (!(result instanceof Error)) return this.open(result, 'outgoing');
      this.lastError = result.message;
      this.retryLater();
    });
  }

  private open(connection: Connection, direction: Direction): void {
    const session: Session = new Session(
      this.core,
      this.neighbor,
      connection,
      {
        opened: (open) => this.resolveCollision(session, open),
        established: (open) => this.establish(session, open),
        update: (body) => {
          this.enforceLimit(this.exchange?.adjRibIn.update(body));
          this.guardMemory();
        },
        refresh: (family) => this.exchange?.adjRibsOut.get(family)?.resend(),
        drained: () => this.exchange?.wake(),
        closed: (reason, hadNotification) => this.forget(session, reason, hadNotification),
      },
      this.core.hasRestarted || this.timesEstablished > 0,
    );
    this.sessions.set(session, direction);
  }

  /**
   * Keeps the connection opened by the higher BGP identifier, or by the higher AS if those are equal (RFC 6286 §2.3).
   * The first OPEN decides: waiting for the second would let one end establish the connection that the other is about
   * to close.
   */
  private resolveCollision(session: Session, { routerId, as }: Open): void {
    const rival = [...this.sessions.keys()].find(
      (other) => other !== session && !this.mayReplace(session, other),
    );
    if (!rival) return;
    const { config } = this.core;
    const order = addressBytes(config.routerId).compare(addressBytes(routerId)) || config.as - as;
    const stays =
      rival.state !== 'established' && this.sessions.get(session) === (order > 0 ? 'outgoing' : 'incoming');
    (stays ? rival : session).close(notification('connection collision'));
  }

  /**
   * RFC 4724 §4.2: a new connection means that the neighbour has restarted. The old session ends only once the new
   * one is established, which does not happen after a mere connection collision.
   */
  private mayReplace(session: Session, old: Session): boolean {
    if (old !== this.exchange?.session || this.sessions.get(session) !== 'incoming') return false;
    return Boolean(this.exchange.open.gracefulRestart?.families.length);
  }

  private establish(session: Session, open: Open): void {
    this.exchange?.session.abandon('the neighbour has restarted');
    this.cancelAttempt();
    this.timesEstablished++;
    this.lastError = this.lastLoss;
    this.exchange = new Exchange(this.core, this.neighbor, session, open, this.retention.resume(open));
    this.core.sessionsChanged?.();
    this.core.log.info({ neighbor: this.neighbor.address, families: open.families }, 'session established');
  }

  private forget(session: Session, reason: string, hadNotification: boolean): void {
    const { core, exchange } = this;
    const fields = { neighbor: this.neighbor.address, reason };
    this.sessions.delete(session);
    if (exchange?.session === session) {
      this.exchange = undefined;
      exchange.close();
      const { adjRibIn, open } = exchange;
      if (open.gracefulRestart && !hadNotification) this.retention.keep(adjRibIn, open.gracefulRestart);
      else adjRibIn.close();
      core.sessionsChanged?.();
      if (core.clock.now() - exchange.since >= STABLE_MS) this.retryMs = FIRST_RETRY_MS;
      core.log.warn(fields, 'session down');
      this.lastError = this.lastLoss = reason;
    } else if (this.sessions.size === 0) {
      if (reason !== this.lastError) core.log.info(fields, 'session not established');
      this.lastError = reason;
    }
    this.retryLater();
  }

  /** Full tables from a few neighbours may each be within `max-prefixes`, and together exhaust the heap. */
  private guardMemory(): void {
    if ((this.exchange?.adjRibIn.received ?? 0) < LARGE_SESSION_ROUTES || !this.core.isShortOfMemory?.())
      return;
    this.core.count('bgp-memory-limit');
    this.stop('out of resources');
    this.retryTimer.restart(PREFIX_LIMIT_PAUSE_MS);
  }

  /** RFC 4486 §4. */
  private enforceLimit(exceeded: BgpFamily | undefined): void {
    if (!exceeded) return;
    const { version, safi } = FAMILIES[exceeded];
    this.core.count('bgp-prefix-limit');
    this.stop(
      'prefix limit reached',
      new ByteWriter().u16(afiOf(version)).u8(safi).u32(this.neighbor.maxPrefixes).finish(),
    );
    this.retryTimer.restart(PREFIX_LIMIT_PAUSE_MS);
  }
}
