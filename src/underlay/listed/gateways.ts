// Which next hops are listed routers. A route names only a gateway, which may be link-local or, as 169.254.0.1, no
// address of the neighbour at all. So a probe goes to the gateway's MAC, in a frame that no router forwards. An answer
// also proves that the link carries more than IP, which a cloud's does not. There, and on a port without Ethernet, the
// probe goes in UDP.
import type { Address, Mac } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { RateLimit } from '../../util/rate-limit.js';
import { intervalFor, type ListedHost, MESSAGES_PER_SECOND, type Timers } from './host.js';
import type { Answer, Description } from './messages.js';

export const MAX_GATEWAYS = 8192;
/** A gateway that does not answer is probed less and less often. */
const BACKOFF_MS = { first: 10, last: 30_000 };
/** How long a new gateway counts as undecided. */
const FIRST_ANSWER_MS = 200;
const MIN_TICK_MS = 10;

/** The listed router that answers at a gateway. */
export interface Adjacency {
  readonly prefix: Address;
  /** False if only IP reaches it. */
  readonly carriesFrames: boolean;
}

export interface KnownGateway extends Adjacency {
  readonly port: string;
  readonly address: Address;
}

export interface GatewayState {
  adjacency?: Adjacency;
  /** Set until the first answer in a frame, or until that is overdue. */
  undecidedUntil?: number;
}

interface Gateway extends GatewayState {
  readonly port: string;
  readonly address: Address;
  token: number;
  isUsed: boolean;
  probeAt: number;
  backoffMs: number;
  mac?: Mac;
  answerUntil: number;
  frameUntil: number;
}

export interface GatewaysListener {
  answered(description: Description, holdMs: number): void;
  isRestarting(prefix: Address): boolean;
  changed(): void;
}

const keyOf = (port: string, address: Address): string => `${port} ${address}`;

export class Gateways {
  private readonly gateways = new Map<string, Gateway>();
  private readonly byToken = new Map<number, Gateway>();
  private readonly alarm: Alarm;
  private readonly probes: RateLimit;
  private dueAt = Infinity;

  constructor(
    private readonly host: ListedHost,
    public timers: Timers,
    private readonly listener: GatewaysListener,
  ) {
    this.alarm = new Alarm(host.clock, () => this.tick());
    this.probes = new RateLimit(host.clock, 2 * MESSAGES_PER_SECOND);
  }

  at(port: string, address: Address): GatewayState | undefined {
    return this.gateways.get(keyOf(port, address));
  }

  known(): KnownGateway[] {
    return [...this.gateways.values()].flatMap(({ port, address, adjacency }) =>
      adjacency ? { port, address, ...adjacency } : [],
    );
  }

  /** The gateways of the routes. Another is kept while it answers, since a route may come back to it. */
  use(used: Iterable<{ readonly port: string; readonly address: Address }>): void {
    for (const gateway of this.gateways.values()) gateway.isUsed = false;
    for (const { port, address } of used) {
      const gateway = this.gateways.get(keyOf(port, address)) ?? this.add(port, address);
      if (gateway) gateway.isUsed = true;
    }
    for (const gateway of this.gateways.values())
      if (!gateway.isUsed && !gateway.adjacency) this.remove(gateway);
  }

  /** After a restart, an adjacency holds for one hold time. */
  adopt({ port, address, ...adjacency }: KnownGateway): void {
    const gateway = this.add(port, address);
    const answerUntil = this.host.clock.now() + this.holdMs;
    const frameUntil = adjacency.carriesFrames ? answerUntil : 0;
    if (gateway) Object.assign(gateway, { adjacency, answerUntil, frameUntil, undecidedUntil: undefined });
  }

  /** Probes the silent gateways again, of one port or of all: a router may have started there. */
  retry(port?: string): void {
    const now = this.host.clock.now();
    for (const gateway of this.gateways.values()) {
      if (gateway.adjacency || gateway.port !== (port ?? gateway.port)) continue;
      // No sooner than an interval after the last probe, once the quick ones are over.
      const lastAt = gateway.probeAt - gateway.backoffMs;
      gateway.probeAt = Math.min(gateway.probeAt, Math.max(now, lastAt + this.intervalMs));
      gateway.backoffMs = gateway.probeAt - lastAt;
      this.ringBy(gateway.probeAt);
    }
  }

  forget(prefix: Address): void {
    for (const gateway of this.gateways.values())
      if (gateway.adjacency?.prefix === prefix) this.unbind(gateway);
  }

  /** False if no probe of this port has the token. */
  receive(port: string, { token, description }: Answer, isFrame: boolean): boolean {
    const gateway = this.byToken.get(token);
    if (gateway?.port !== port) return false;
    const now = this.host.clock.now();
    if (gateway.adjacency?.prefix !== description.prefix) gateway.frameUntil = 0;
    gateway.answerUntil = now + this.holdMs;
    if (isFrame) gateway.frameUntil = gateway.answerUntil;
    this.bind(gateway, { prefix: description.prefix, carriesFrames: gateway.frameUntil > now });
    this.listener.answered(description, this.holdMs);
    return true;
  }

  close(): void {
    this.alarm.cancel();
  }

  private get intervalMs(): number {
    return intervalFor(this.timers, this.gateways.size);
  }

  private get holdMs(): number {
    return this.intervalMs * this.timers.multiplier;
  }

  private add(port: string, address: Address): Gateway | undefined {
    if (this.gateways.size >= MAX_GATEWAYS) return undefined;
    const now = this.host.clock.now();
    const gateway: Gateway = {
      port,
      address,
      token: this.host.nonce(),
      undecidedUntil: now + FIRST_ANSWER_MS,
      isUsed: false,
      probeAt: now,
      backoffMs: 0,
      answerUntil: 0,
      frameUntil: 0,
    };
    this.enter(gateway);
    this.ringBy(now);
    return gateway;
  }

  private enter(gateway: Gateway): void {
    this.gateways.set(keyOf(gateway.port, gateway.address), gateway);
    this.byToken.set(gateway.token, gateway);
  }

  private remove({ port, address, token }: Gateway): void {
    this.gateways.delete(keyOf(port, address));
    this.byToken.delete(token);
  }

  private bind(gateway: Gateway, adjacency: Adjacency): void {
    const { port, address, adjacency: before } = gateway;
    if (before?.prefix === adjacency.prefix && before.carriesFrames === adjacency.carriesFrames) return;
    gateway.adjacency = adjacency;
    if (adjacency.carriesFrames) gateway.undecidedUntil = undefined;
    gateway.probeAt = Math.min(gateway.probeAt, this.host.clock.now() + this.intervalMs);
    this.ringBy(gateway.probeAt);
    this.host.log.info({ interface: port, gateway: address, ...adjacency }, 'a next hop is a BIER router');
    this.listener.changed();
  }

  private unbind(gateway: Gateway): void {
    const { port, address, adjacency } = gateway;
    this.remove(gateway);
    // With a new token, so that an answer that is still under way does not count.
    Object.assign(gateway, { adjacency: undefined, frameUntil: 0, backoffMs: 0, token: this.host.nonce() });
    if (gateway.isUsed) this.enter(gateway);
    const fields = { interface: port, gateway: address, prefix: adjacency?.prefix };
    this.host.log.info(fields, 'a next hop is no longer a BIER router');
    this.listener.changed();
  }

  private probe(gateway: Gateway, now: number): void {
    const { port, address, token, adjacency } = gateway;
    const mac = this.host.macOf(port, address);
    // Another machine has taken the address.
    if (adjacency && mac && gateway.mac && mac !== gateway.mac) this.unbind(gateway);
    gateway.mac = mac ?? gateway.mac;
    if (gateway.mac) this.host.sendFrame(port, gateway.mac, { type: 'probe', token });
    if (!gateway.adjacency?.carriesFrames) this.host.sendOnLink(port, address, { type: 'probe', token });
    const backoffMs = Math.min(Math.max(2 * gateway.backoffMs, BACKOFF_MS.first), BACKOFF_MS.last);
    gateway.backoffMs = gateway.adjacency ? this.intervalMs : backoffMs;
    gateway.probeAt = now + gateway.backoffMs;
  }

  private expire(gateway: Gateway, now: number): void {
    const { adjacency } = gateway;
    if (now >= (gateway.undecidedUntil ?? Infinity)) {
      gateway.undecidedUntil = undefined;
      this.listener.changed();
    }
    if (!adjacency) return;
    if (this.listener.isRestarting(adjacency.prefix)) {
      gateway.answerUntil = now + this.holdMs;
      if (adjacency.carriesFrames) gateway.frameUntil = gateway.answerUntil;
    } else if (now > gateway.answerUntil) this.unbind(gateway);
  }

  private ringBy(dueAt: number): void {
    this.dueAt = Math.min(this.dueAt, dueAt);
    this.alarm.ringBy(dueAt);
  }

  private tick(): void {
    const now = this.host.clock.now();
    // After a stall of this daemon, no probes went out, so their answers cannot be missed.
    const stallMs = now - this.dueAt;
    this.dueAt = Infinity;
    let next = Infinity;
    for (const gateway of [...this.gateways.values()]) {
      if (stallMs > this.timers.intervalMs) gateway.answerUntil += stallMs;
      this.expire(gateway, now);
      // An adjacency does not wait for the gateways that are being tried.
      if (now >= gateway.probeAt && (gateway.adjacency ?? this.probes.take())) this.probe(gateway, now);
      next = Math.min(next, gateway.probeAt, gateway.undecidedUntil ?? Infinity);
    }
    this.ringBy(Math.max(next, now + MIN_TICK_MS));
  }
}
