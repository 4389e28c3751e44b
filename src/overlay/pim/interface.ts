import {
  familyOf,
  isLinkLocal,
  multicastMac,
  type Address,
  type Family,
  type Mac,
} from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { encodeIpFrame } from '../../net/ip-packet.js';
import type { Link } from '../../net/link.js';
import { RateLimit } from '../../util/rate-limit.js';
import type { BfdTimers, PeerMonitor } from '../../net/liveness.js';
import { AssertWinners } from './assert-winners.js';
import { holdTimeOf, PIM_LIMITS, TIMERS, type PimCounter } from './constants.js';
import { encodePim } from './encode.js';
import {
  ALL_PIM_ROUTERS,
  HOLD_FOR_EVER,
  PIM_PROTOCOL,
  type Endpoints,
  type Hello,
  type PimMessage,
} from './messages.js';
import { effectivePruneDelay, electDr, OWN_PRUNE_DELAY, type Neighbor } from './neighbors.js';
import { Outbox } from './outbox.js';
import type { PimEnvironment } from './types.js';
import { WaitingHellos, type HeardHello } from './waiting-hellos.js';

const UNICAST_TTL = 64;
const MAX_PACKET_BYTES = 9000;

export interface InterfaceSettings {
  readonly drPriority: number;
  readonly helloInterval: number;
  readonly bfd?: BfdTimers;
}

/** PIM on one link, for one family: Hellos, neighbours and the DR (RFC 7761 §4.3). */
export class PimInterface {
  readonly neighbors = new Map<Address, Neighbor>();
  readonly outbox = new Outbox();
  /** The source of Hellos. Without one PIM is silent here, and this router serves the link's hosts. */
  address: Address | undefined;
  dr: Address | undefined;
  /** The DR among the routers that are known to forward. Any host can send a Hello, and forwards nothing. */
  actingDr: Address | undefined;
  /**
   * The last neighbour to be alone on the link. It is the next hop of RPF routes that name none, and a stray Hello
   * must not change that.
   */
  soleNeighbor: Address | undefined;
  private secondaries: readonly Address[] = [];
  private pruneDelay = OWN_PRUNE_DELAY;
  private generationId = 0;
  private leastHoldTime = 0;
  /** Some router on the link may not know this one yet, and would ignore what it sends. */
  private owesHello = false;
  private readonly neighborChanges: RateLimit;
  private readonly waitingHellos: WaitingHellos;
  private readonly assertWinners: AssertWinners;
  private readonly helloAlarm: Alarm;
  private readonly expiryAlarm: Alarm;
  private readonly handoverAlarm: Alarm;
  private readonly bfd: PeerMonitor | undefined;

  /** `changed` is called when the neighbours, the DR or the address have changed. */
  constructor(
    readonly link: Link,
    readonly family: Family,
    private settings: InterfaceSettings,
    private readonly environment: PimEnvironment,
    private readonly changed: () => void,
  ) {
    const { neighborChangesPerSecond, neighborChangeBurst } = PIM_LIMITS;
    this.neighborChanges = new RateLimit(environment.clock, neighborChangesPerSecond, neighborChangeBurst);
    const { clock } = environment;
    this.waitingHellos = new WaitingHellos(clock, (heard) => !this.admit(heard));
    this.assertWinners = new AssertWinners(
      { clock, watchData: (...watch) => environment.watchData(link.name, ...watch) },
      family,
      changed,
    );
    this.helloAlarm = new Alarm(environment.clock, () => this.sendHello());
    this.expiryAlarm = new Alarm(environment.clock, () => this.expireNeighbors());
    this.handoverAlarm = new Alarm(environment.clock, changed);
    this.bfd = environment.monitorPeers?.(link.name, {
      failed: (peer) => this.neighbors.has(peer) && this.dropNeighbor(peer, 'BFD failed'),
    });
    this.followLink();
  }

  /** Whether this router does the DR's work. */
  get isDr(): boolean {
    return this.actingDr === this.address;
  }

  /** Another router may still be serving the hosts. */
  get isTakingOver(): boolean {
    return this.handoverAlarm.deadline < Infinity;
  }

  get drPriority(): number {
    return this.settings.drPriority;
  }

  /** An address that routers beyond the link can reply to. */
  get routableAddress(): Address | undefined {
    return this.ownAddresses().find((address) => !isLinkLocal(address));
  }

  /** How long a prune waits for another router's join; with one neighbour there is none to wait for (§4.5.1). */
  get pruneWait(): number {
    return this.neighbors.size > 1 ? this.pruneDelay.propagationMs + this.pruneDelay.overrideMs : 0;
  }

  /**
   * t_override, capped at the default: an earlier join does no harm, and a neighbour could otherwise ask for a
   * minute.
   */
  overrideDelay(): number {
    return this.environment.random() * Math.min(this.pruneDelay.overrideMs, TIMERS.overrideInterval);
  }

  owns(address: Address): boolean {
    return address === this.address || this.secondaries.includes(address);
  }

  /** NBR(I, A). Of two neighbours that list one address, the last to be heard has it (§4.3.4). */
  neighborAt(address: Address): Neighbor | undefined {
    return (
      this.neighbors.get(address) ??
      [...this.neighbors.values()].findLast((neighbor) => neighbor.addresses.includes(address))
    );
  }

  configure(settings: InterfaceSettings): void {
    const { drPriority, helloInterval } = this.settings;
    this.settings = settings;
    this.watchNeighbors();
    if (settings.drPriority === drPriority && settings.helloInterval === helloInterval) return;
    this.sendHello();
    this.elect();
  }

  /** Returns whether this router's addresses on the link have changed. */
  followLink(): boolean {
    const addresses = this.link.state.up ? this.ownAddresses() : [];
    const usable = addresses.filter((address) => this.family === 4 || isLinkLocal(address));
    const primary = usable.find((address) => address === this.address) ?? usable[0];
    const secondaries = addresses.filter((address) => address !== primary);
    if (primary === this.address && secondaries.join() === this.secondaries.join()) return false;
    this.secondaries = secondaries;
    if (primary !== this.address) {
      if (this.link.state.up) this.sayGoodbye();
      // This router's first Hello and the answers to it may each be delayed.
      if (this.address === undefined) this.handoverAlarm.restart(2 * TIMERS.triggeredHello);
      this.address = primary;
      this.generationId = Math.floor(this.environment.random() * 2 ** 32);
    }
    if (primary === undefined) this.forgetNeighbors();
    else this.triggerHello();
    this.elect();
    return true;
  }

  receiveHello(address: Address, mac: Mac, hello: Hello): void {
    this.waitingHellos.delete(address);
    if (hello.holdTime === 0) {
      if (this.neighbors.has(address)) this.dropNeighbor(address, 'said goodbye');
      return;
    }
    const at = this.environment.clock.now();
    const hold = hello.holdTime === undefined ? TIMERS.defaultHelloHold : 1000 * hello.holdTime;
    const expires = hello.holdTime === HOLD_FOR_EVER ? Infinity : at + hold;
    const addresses = hello.addresses.slice(0, PIM_LIMITS.secondaryAddresses);
    const heard = { address, mac, hello: { ...hello, addresses }, at, expires };
    const refusal = this.admit(heard);
    if (!refusal) return;
    this.environment.count(refusal);
    this.waitingHellos.add(heard);
  }

  /** Sends a Hello at once, for a router that does not know this one. */
  greet(): void {
    this.sendHello();
  }

  followForwarders(): void {
    const [actingDr, winners] = [this.actingDr, this.assertWinners.size];
    this.chooseActingDr();
    if (actingDr !== this.actingDr || winners !== this.assertWinners.size) this.changed();
  }

  hasForwarded(neighbor: Address): boolean {
    return this.assertWinners.has(this.neighbors.get(neighbor)?.mac ?? '');
  }

  noteAssertWinner(neighbor: Address): void {
    const mac = this.neighbors.get(neighbor)?.mac;
    if (mac !== undefined) this.assertWinners.claim(mac);
  }

  loseRouter(mac: Mac): void {
    for (const neighbor of this.neighbors.values()) {
      if (neighbor.mac === mac) this.dropNeighbor(neighbor.address, 'heartbeat lost');
    }
  }

  /** To every PIM router on the link. */
  send(message: PimMessage): void {
    if (this.owesHello) this.sendHello();
    this.multicast(message);
  }

  unicast(message: PimMessage, endpoints: Endpoints, nextHop: Mac): void {
    this.transmit(message, endpoints, nextHop, UNICAST_TTL);
  }

  flush(holdTime: number): void {
    const mtu = Math.min(this.link.state.mtu, MAX_PACKET_BYTES);
    for (const message of this.outbox.take(mtu, holdTime)) this.send(message);
  }

  /** Before a planned restart: asks the neighbours to wait, however short the hold time is otherwise. */
  announceAbsence(seconds: number): void {
    this.leastHoldTime = seconds;
    this.sendHello();
  }

  sayGoodbye(): void {
    this.multicast({ type: 'hello', holdTime: 0, generationId: this.generationId, addresses: [] });
  }

  close(): void {
    this.link.listen(undefined);
    this.helloAlarm.cancel();
    this.expiryAlarm.cancel();
    this.handoverAlarm.cancel();
    this.forgetNeighbors();
    this.address = this.dr = undefined;
    this.chooseActingDr();
    this.watchNeighbors();
  }

  /** Adds or refreshes a neighbour. Returns the counter of the limit that prevented it, if any. */
  private admit({ address, mac, hello, at, expires }: HeardHello): PimCounter | undefined {
    const { clock, log } = this.environment;
    const known = this.neighbors.get(address);
    if (!known && this.neighbors.size >= PIM_LIMITS.neighbors && !this.makeRoom())
      return 'pim-neighbor-limit';
    const isNew = !known || known.generationId !== hello.generationId;
    const isChanged =
      isNew ||
      known.mac !== mac ||
      known.drPriority !== hello.drPriority ||
      known.addresses.join() !== hello.addresses.join();
    if (isChanged && !this.neighborChanges.take()) return 'pim-rate-limit';
    const since = isNew ? clock.now() : known.since;
    this.neighbors.delete(address);
    this.neighbors.set(address, { ...hello, address, mac, since, heardAt: at, expires });
    this.expiryAlarm.ringBy(expires);
    this.pruneDelay = effectivePruneDelay([...this.neighbors.values()]);
    if (isNew) {
      log.info(
        { interface: this.link.name, neighbor: address },
        `PIM neighbour ${known ? 'restarted' : 'up'}`,
      );
      this.triggerHello();
    }
    if (isChanged) this.elect();
    return undefined;
  }

  /** Evicts the neighbour that was heard longest ago, if it has been silent for the default hold time. */
  private makeRoom(): boolean {
    const [oldest] = this.neighbors.values();
    if (!oldest || this.environment.clock.now() < oldest.heardAt + TIMERS.defaultHelloHold) return false;
    this.dropNeighbor(oldest.address, 'silent, and the table is full');
    return true;
  }

  private forgetNeighbors(): void {
    this.neighbors.clear();
    this.waitingHellos.clear();
  }

  private watchNeighbors(): void {
    const [timers, local] = [this.settings.bfd, this.address];
    const peers = [...this.neighbors.keys()];
    this.bfd?.watch(timers && local ? peers.map((peer) => ({ local, peer, timers })) : []);
  }

  private ownAddresses(): Address[] {
    const addresses = this.link.state.addresses.map(({ address }) => address);
    return addresses.filter((address) => familyOf(address) === this.family);
  }

  private triggerHello(): void {
    this.owesHello = true;
    this.helloAlarm.ringWithin(this.environment.random() * TIMERS.triggeredHello);
  }

  private sendHello(): void {
    if (this.address === undefined) return;
    this.owesHello = false;
    this.helloAlarm.restart(this.settings.helloInterval);
    this.multicast({
      type: 'hello',
      holdTime: Math.max(this.leastHoldTime, holdTimeOf(this.settings.helloInterval)),
      pruneDelay: OWN_PRUNE_DELAY,
      drPriority: this.settings.drPriority,
      generationId: this.generationId,
      addresses: this.secondaries.slice(0, PIM_LIMITS.secondaryAddresses),
    });
  }

  private multicast(message: PimMessage): void {
    if (this.address === undefined) return;
    const destination = ALL_PIM_ROUTERS[this.family];
    this.transmit(message, { source: this.address, destination }, multicastMac(destination), 1);
  }

  private transmit(message: PimMessage, endpoints: Endpoints, destinationMac: Mac, ttl: number): void {
    const payload = encodePim(message, endpoints);
    const packet = { ...endpoints, protocol: PIM_PROTOCOL, ttl, payload };
    this.link.send(encodeIpFrame(packet, this.link.state.mac, destinationMac));
  }

  private expireNeighbors(): void {
    for (const { address, expires } of this.neighbors.values()) {
      if (expires <= this.environment.clock.now()) this.dropNeighbor(address, 'hold time expired');
      else this.expiryAlarm.ringBy(expires);
    }
  }

  private dropNeighbor(address: Address, reason: string): void {
    this.neighbors.delete(address);
    this.environment.log.info({ interface: this.link.name, neighbor: address, reason }, 'PIM neighbour down');
    this.pruneDelay = effectivePruneDelay([...this.neighbors.values()]);
    this.elect();
  }

  private chooseActingDr(): void {
    const { address, drPriority, actingDr: former, neighbors } = this;
    const known = this.environment.forwardersOn?.(
      this.link.name,
      this.family,
      neighbors.get(this.dr ?? '')?.mac,
    );
    const rivals = [...neighbors.values()].filter(({ mac }) => known?.includes(mac) ?? true);
    this.actingDr = address && electDr({ address, drPriority }, rivals);
    if (this.isDr && neighbors.has(former ?? '')) this.handoverAlarm.restart(TIMERS.handover);
    this.assertWinners.keepOnly(new Set(Array.from(neighbors.values(), ({ mac }) => mac)));
    for (const { mac } of rivals) this.assertWinners.add(mac);
  }

  private elect(): void {
    const { address, drPriority } = this;
    this.dr = address && electDr({ address, drPriority }, [...this.neighbors.values()]);
    if (!this.neighbors.has(this.soleNeighbor ?? '')) {
      this.soleNeighbor = this.neighbors.size === 1 ? [...this.neighbors.keys()][0] : undefined;
    }
    this.chooseActingDr();
    this.watchNeighbors();
    this.changed();
    this.environment.neighborsChanged?.();
  }
}
