import type { IsisInterfaceConfig, IsisLevel } from '../../config/sections/isis.js';
import { type Address, familyOf, isLinkLocal, type Mac } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Link } from '../../net/link.js';
import type { PeerMonitor } from '../../net/liveness.js';
import { RateLimit } from '../../util/rate-limit.js';
import { type Adjacency, type ReceivedHello, isSuppressed, type RefusedHello } from './adjacency.js';
import type { Context } from './context.js';
import { commonLevels, formatLevels, gatewayOf, routingProblem } from './diagnosis.js';
import { authenticationFailure, authenticationSize, seal } from './packet/authentication.js';
import { TLV } from './packet/code-points.js';
import { encodeFrame, maxPduSize } from './packet/frame.js';
import {
  type AdjacencyState,
  encodeHelloContent,
  type HelloContent,
  type RestartSignal,
  padding,
} from './packet/hello.js';
import type { NodeId } from './packet/ids.js';
import { HEADER_SIZE, type Hello } from './packet/pdu.js';
import { sizeOfTlvs } from './packet/tlv.js';

/** What a graceful restart keeps of a circuit: the last hello of each neighbour that is up, in hexadecimal. */
export interface CircuitCheckpoint {
  readonly name: string;
  readonly id: number;
  readonly hellos: readonly { readonly mac: Mac; readonly pdu: string }[];
}

export interface CircuitListener {
  /** Something changed that this router's LSPs or routes depend on. */
  changed(circuit: Circuit): void;
  /** The LSDBs need to be synchronized: a neighbour came up, or the DIS changed. */
  synchronize(circuit: Circuit, level: IsisLevel): void;
  /** A neighbour is restarting, and needs the whole LSDB. */
  helpRestart(circuit: Circuit, level: IsisLevel): void;
  /** The RR and SA flags for the circuit's next hello (RFC 5306 §3.2). */
  restartSignal(circuit: Circuit): RestartSignal;
  /** A neighbour has set RA for this router. */
  restartAcknowledged(circuit: Circuit, levels: readonly IsisLevel[]): void;
}

const NO_SIGNAL: RestartSignal = { requests: false, suppresses: false };
const MAX_REFUSALS = 64;
const TRIGGERED_HELLOS_PER_SECOND = 50;

/** One interface's hellos and adjacencies. The subclasses have the rules of each kind of network. */
export abstract class Circuit<H extends Hello = Hello> {
  private readonly adjacenciesByKey = new Map<string, Adjacency<H>>();
  private readonly refusalsByKey = new Map<string, RefusedHello>();
  private readonly helloAlarm: Alarm;
  private readonly triggeredHellos: RateLimit;
  private readonly bfd: PeerMonitor | undefined;
  private leastHoldingTime = 0;
  /** By adjacency, the hellos with RR that have not been acknowledged yet. */
  private readonly restartRequests = new Map<string, ReceivedHello>();

  /** `id` is the extended circuit id, or on a LAN the number of this router's pseudonode. */
  constructor(
    protected readonly context: Context,
    public config: IsisInterfaceConfig,
    readonly link: Link,
    readonly id: number,
    protected readonly listener: CircuitListener,
  ) {
    this.helloAlarm = new Alarm(context.clock, () => this.sendDueHellos());
    this.triggeredHellos = new RateLimit(context.clock, TRIGGERED_HELLOS_PER_SECOND);
    this.bfd = context.monitorPeers?.(link.name, {
      failed: (peer) => {
        for (const each of this.adjacencies()) if (each.address === peer) this.remove(each, 'BFD failed');
      },
      // This hello brings the neighbour's side of the adjacency up, and its answer brings up this side.
      usable: () => this.triggerHello(),
    });
  }

  /** The node that this router's LSP lists for the circuit. */
  abstract neighborNode(level: IsisLevel): NodeId | undefined;
  abstract isDis(level: IsisLevel): boolean;
  /** The adjacency that is up with the sender of a frame. */
  abstract sender(level: IsisLevel, mac: Mac): Adjacency<H> | undefined;
  protected abstract destination(level: IsisLevel): Mac;
  protected abstract hellos(holdingTime: number, restart: RestartSignal): H[];
  /** The key of the adjacency that a hello belongs to. */
  protected abstract keyOf(hello: ReceivedHello): string;
  /** Returns the reason if the hello is refused. */
  protected abstract accept(hello: ReceivedHello<H>, levels: readonly IsisLevel[]): string | undefined;

  /** Whether this router is the one that sends its LSDB to a restarting neighbour. */
  protected abstract isHelper(level: IsisLevel): boolean;

  /** Why no hellos are sent. */
  get problem(): string | undefined {
    if (!this.link.state.up) return 'the interface is down';
    const kind = this.context.family === 6 ? 'IPv6 link-local' : 'IPv4';
    return this.ownAddress() ? undefined : `the interface has no ${kind} address`;
  }

  get maxPduSize(): number {
    return maxPduSize(this.link.state.mtu);
  }

  adjacencies(): Adjacency<H>[] {
    return [...this.adjacenciesByKey.values()];
  }

  upAt(level: IsisLevel): Adjacency<H>[] {
    return this.adjacencies().filter(({ state, levels }) => state === 'up' && levels.includes(level));
  }

  /** If both sides run BFD, an adjacency comes up only after its session (RFC 6213 §3.2, RFC 5882 §4.1). */
  awaitsBfd({ state, hello, address, isRestored }: Adjacency): boolean {
    if (state === 'up' || isRestored || !this.config.bfd || !this.bfd || address === undefined) return false;
    const isMutual = hello.content.bfd?.some(
      ({ topology, protocol }) => topology === this.context.topology && protocol === this.context.protocol,
    );
    return isMutual === true && !this.bfd.isUsable(address);
  }

  refusals(): RefusedHello[] {
    for (const [key, { until }] of this.refusalsByKey) {
      if (until <= this.context.clock.now()) this.refusalsByKey.delete(key);
    }
    return [...this.refusalsByKey.values()];
  }

  /** Call at the start, and when the link or the settings have changed. */
  refresh(): void {
    const { problem } = this;
    if (problem) for (const adjacency of this.adjacencies()) this.remove(adjacency, problem);
    this.changed();
  }

  receiveHello(hello: ReceivedHello, bytes: Buffer): void {
    const failure = authenticationFailure(hello.pdu, bytes, this.config.keys);
    if (failure) {
      this.context.count('isis-authentication-failed');
      return this.refuse(hello, `authentication mismatch: its hellos have ${failure}`);
    }
    const levels = commonLevels(hello, this.config, this.context);
    // commonLevels has checked the kind of hello.
    const reason = typeof levels === 'string' ? levels : this.applyHello(hello as ReceivedHello<H>, levels);
    if (reason === undefined) return void this.refusalsByKey.delete(this.keyOf(hello));

    const adjacency = this.adjacencyFor(hello);
    if (typeof levels === 'string' && adjacency?.systemId === hello.pdu.source)
      this.remove(adjacency, reason);
    this.context.count('isis-hello-refused');
    this.refuse(hello, reason);
  }

  checkpoint(): CircuitCheckpoint {
    const up = this.adjacencies().filter(({ state }) => state === 'up');
    const hellos = up.map(({ hello: { mac, pdu } }) => {
      const tlvs = pdu.tlvs.filter(({ type }) => type !== TLV.padding && type !== TLV.authentication);
      return { mac, pdu: seal({ ...pdu, tlvs }, []).toString('hex') };
    });
    return { name: this.link.name, id: this.id, hellos };
  }

  /** Brings up an adjacency from the checkpoint, unless the settings no longer allow it. */
  restore(hello: ReceivedHello): void {
    const levels = commonLevels(hello, this.config, this.context);
    if (typeof levels === 'string' || this.problem) return;
    // The adjacency never went down, so it does not wait for BFD.
    this.add(hello as ReceivedHello<H>, levels).isRestored = true;
    this.update(hello as ReceivedHello<H>, levels, 'up', true);
    const adjacency = this.adjacencyFor(hello);
    if (adjacency) adjacency.isRestored = true;
  }

  /** Before a planned restart: asks the neighbours to wait, however short the hold time is otherwise. */
  announceAbsence(seconds: number): void {
    this.leastHoldingTime = seconds;
    this.sendDueHellos();
  }

  triggerHello(): void {
    if (this.helloAlarm.deadline <= this.context.clock.now()) return;
    this.helloAlarm.ringWithin(this.triggeredHellos.take() ? 0 : 1000 / TRIGGERED_HELLOS_PER_SECOND);
  }

  send(level: IsisLevel, pdu: Buffer): void {
    this.link.send(encodeFrame({ destination: this.destination(level), source: this.link.state.mac, pdu }));
  }

  /** A last hello that names no neighbour takes the adjacencies down at once. */
  stop(): void {
    for (const { hold } of this.adjacencies()) hold.cancel();
    this.adjacenciesByKey.clear();
    this.watchNeighbors();
    this.helloAlarm.cancel();
    if (!this.problem) this.sendHellos(1, NO_SIGNAL);
  }

  protected adjacencyFor(hello: ReceivedHello): Adjacency<H> | undefined {
    return this.adjacencyByKey(this.keyOf(hello));
  }

  protected adjacencyByKey(key: string): Adjacency<H> | undefined {
    return this.adjacenciesByKey.get(key);
  }

  /**
   * Applies a hello, creating the adjacency if needed. `hasChanged`: a field that only the subclass reads has
   * changed.
   */
  protected update(
    hello: ReceivedHello<H>,
    levels: readonly IsisLevel[],
    state: AdjacencyState,
    hasChanged: boolean,
  ): void {
    const adjacency = this.adjacencyFor(hello) ?? this.add(hello, levels);
    const address = routingProblem(hello, this.context, this.link.state)
      ? undefined
      : gatewayOf(hello, this.context, this.link.state);
    const nextHop = isSuppressed(hello) ? undefined : address;
    const before = { ...adjacency };
    if (state === 'up' && this.awaitsBfd({ ...before, hello, address })) state = 'initializing';
    Object.assign(adjacency, { hello, state, address, nextHop, isRestored: false, isRestarting: false });
    adjacency.hold.restart(1000 * hello.pdu.holdingTime);
    if (state !== before.state) adjacency.since = this.context.clock.now();
    // A pseudonode also lists the neighbours that cannot be next hops in this topology (RFC 5120 §3).
    const isListedAlike = isSuppressed(hello) === isSuppressed(before.hello);
    const hasMoved = address !== before.address || nextHop !== before.nextHop;
    if (state !== before.state || hasMoved || !isListedAlike || hasChanged) this.changed();

    if (before.state === 'up' && state !== 'up') this.logDown(adjacency, 'it no longer hears this router');
    if (before.state !== 'up' && state === 'up') {
      this.context.log.info(this.describe(adjacency), 'IS-IS adjacency up');
      for (const level of levels) this.listener.synchronize(this, level);
    }
  }

  protected remove(adjacency: Adjacency<H>, reason: string): void {
    adjacency.hold.cancel();
    this.adjacenciesByKey.delete(this.keyOf(adjacency.hello));
    if (adjacency.state === 'up') this.logDown(adjacency, reason);
    this.changed();
  }

  /** The hello is scheduled first, so that the neighbour is up before LSPs reach it. */
  protected changed(): void {
    this.triggerHello();
    this.watchNeighbors();
    this.listener.changed(this);
  }

  protected helloTlvs(own: Pick<HelloContent, 'neighbors' | 'threeWay' | 'restart'>): Hello['tlvs'] {
    const { settings, topology } = this.context;
    const address = this.ownAddress();
    return encodeHelloContent({
      ...own,
      areas: settings.areas,
      protocols: [this.context.protocol],
      topologies: settings.multiTopology ? [topology] : [],
      addresses: address ? [address] : [],
      bfd: this.config.bfd && [{ topology, protocol: this.context.protocol }],
    });
  }

  private watchNeighbors(): void {
    const [timers, local] = [this.config.bfd, this.ownAddress()];
    // Suppressed neighbours are watched too: a starting router may wait for BFD before it comes up (RFC 6213 §3.2).
    const peers = this.adjacencies().flatMap(({ address }) => address ?? []);
    this.bfd?.watch(timers && local ? peers.map((peer) => ({ local, peer, timers })) : []);
  }

  /** RFC 5306 §3.2.1: an adjacency that is up outlasts the neighbour's restart, but for one hold time only. */
  private applyHello(hello: ReceivedHello<H>, levels: readonly IsisLevel[]): string | undefined {
    const { requests, acknowledges } = hello.content.restart ?? {};
    const { settings } = this.context;
    const known = this.adjacencyFor(hello);
    const isKept = requests && known?.state === 'up' && known.systemId === hello.pdu.source;
    const reason = isKept ? this.holdForRestart(known, hello) : this.accept(hello, levels);
    if (reason !== undefined) return reason;
    if (acknowledges && (acknowledges.neighbor ?? settings.systemId) === settings.systemId) {
      this.listener.restartAcknowledged(this, levels);
    }
    if (!requests || !this.adjacencyFor(hello)) return undefined;
    this.restartRequests.set(this.keyOf(hello), hello);
    this.triggerHello();
    return undefined;
  }

  private holdForRestart(adjacency: Adjacency<H>, hello: ReceivedHello<H>): undefined {
    if (!adjacency.isRestarting) {
      adjacency.hold.restart(1000 * hello.pdu.holdingTime);
      this.context.log.info(this.describe(adjacency), 'IS-IS neighbour is restarting');
    }
    adjacency.isRestarting = true;
    adjacency.isRestored = false;
    // The neighbour's circuit id may be new. On a LAN its hello is not kept, so that the DIS stays (§3.3.1).
    if (hello.pdu.kind === 'p2p-hello') adjacency.hello = hello;
  }

  private add(hello: ReceivedHello<H>, levels: readonly IsisLevel[]): Adjacency<H> {
    const { clock } = this.context;
    const hold = new Alarm(clock, () => this.remove(adjacency, 'the hold time passed'));
    const systemId = hello.pdu.source;
    const adjacency: Adjacency<H> = { systemId, levels, state: 'down', since: clock.now(), hello, hold };
    this.adjacenciesByKey.set(this.keyOf(hello), adjacency);
    return adjacency;
  }

  private refuse(hello: ReceivedHello, reason: string): void {
    const key = this.keyOf(hello);
    const isFull = this.refusals().length >= MAX_REFUSALS;
    const known = this.refusalsByKey.get(key);
    if (!known && isFull) return;
    const until = this.context.clock.now() + 1000 * hello.pdu.holdingTime;
    this.refusalsByKey.set(key, { hello, reason, until });
    if (known?.reason === reason) return;
    this.context.warn(
      { interface: this.link.name, neighbor: hello.pdu.source, reason },
      'IS-IS hello refused',
    );
  }

  private sendDueHellos(): void {
    if (this.problem) return;
    const { helloInterval, helloMultiplier } = this.config;
    this.helloAlarm.ringWithin(this.context.jitter(helloInterval));
    const holdingTime = Math.max(this.leastHoldingTime, Math.ceil((helloInterval * helloMultiplier) / 1000));
    const { requests, suppresses } = this.listener.restartSignal(this);
    const restarted = [...this.restartRequests.values()].flatMap((hello) => this.adjacencyFor(hello) ?? []);
    this.restartRequests.clear();
    if (requests || restarted.length === 0) this.sendHellos(holdingTime, { requests, suppresses });
    for (const { systemId: neighbor, hold, levels } of restarted) {
      const remainingTime = Math.floor(Math.max(0, hold.deadline - this.context.clock.now()) / 1000);
      const acknowledges = { remainingTime, neighbor };
      this.sendHellos(holdingTime, { requests: false, suppresses, acknowledges }, levels);
      for (const level of levels) if (this.isHelper(level)) this.listener.helpRestart(this, level);
    }
  }

  private sendHellos(holdingTime: number, restart: RestartSignal, levels = this.config.levels): void {
    const { keys, helloPadding } = this.config;
    for (const hello of this.hellos(holdingTime, restart)) {
      if (hello.kind === 'lan-hello' && !levels.includes(hello.level)) continue;
      const size = HEADER_SIZE[hello.kind] + authenticationSize(keys) + sizeOfTlvs(hello.tlvs);
      const tlvs = [...hello.tlvs, ...padding(helloPadding ? this.maxPduSize - size : 0)];
      this.send(hello.kind === 'lan-hello' ? hello.level : 2, seal({ ...hello, tlvs }, keys));
    }
  }

  private ownAddress(): Address | undefined {
    const addresses = this.link.state.addresses.map(({ address }) => address);
    const { family } = this.context;
    return addresses.find(
      (address) => familyOf(address) === family && (family === 4 || isLinkLocal(address)),
    );
  }

  private describe({ systemId, levels }: Adjacency<H>): Record<string, unknown> {
    return { interface: this.link.name, neighbor: systemId, levels: formatLevels(levels) };
  }

  private logDown(adjacency: Adjacency<H>, reason: string): void {
    this.context.log.info({ ...this.describe(adjacency), reason }, 'IS-IS adjacency down');
  }
}
