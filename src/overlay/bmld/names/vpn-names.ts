// Keeps the data of BMLD and of static flows in its VPN. A root announces the VPN's name with its outer source or
// label, and sends to a leaf only once the leaf has answered. A leaf answers only once its data plane holds the name,
// and from then on drops the root's data whenever it would enter another VPN. So isolation does not depend on how
// soon either side learns of a change.
import { isDeepStrictEqual } from 'node:util';
import type { Root } from '../../../bier/flows.js';
import type { RootName } from '../../../bier/root-names.js';
import type { Address } from '../../../net/address.js';
import { Alarm } from '../../../util/alarm.js';
import type { Clock, Random } from '../../../util/clock.js';
import type { IpPacket } from '../../../net/ip-packet.js';
import type { Log } from '../../../util/log.js';
import { RateLimit } from '../../../util/rate-limit.js';
import { CatchUp } from '../catch-up.js';
import type { NodeIdentity } from '../extensions.js';
import { POLL_MS } from './announcer.js';
import { HeardNames, isMismatch, type HeardName } from './heard-names.js';
import type { NamesCheckpoint } from './checkpoint.js';
import { decodeNamePacket, encodeNamePacket } from './messages.js';
import type { Announcement, Answer, NameMessage } from './messages.js';
import { describeSelector, MISMATCH_MESSAGES, type Mismatch } from './mismatch.js';
import { OwnNames, type OwnNamesHost } from './own-names.js';
import { Pacer } from './pacer.js';
import type { NameSettings } from './settings.js';
import { StartGuard } from './start-guard.js';

export type NameCounter = 'sent' | 'received' | 'unexpected-message' | 'mismatch' | 'limit';

export interface VpnNamesHost extends OwnNamesHost {
  readonly random: Random;
  readonly log: Log;
  /** How many names of other routers are kept. */
  readonly limit: number;
  count(counter: NameCounter): void;
  roots(): readonly Root[];
  setRootNames(names: readonly RootName[]): void;
  afterWritten(listener: () => void): void;
  saveCheckpoint(): void;
  /** Sends with the outer source or label of `instance`, if it has one in that sub-domain. */
  send(packet: Buffer, subDomain: number, bfrIds: readonly number[], instance: string | undefined): void;
  /** Has BMLD exchange its state with that router again, since their messages may have been dropped until now. */
  catchUp(instance: string, bfrId: number): void;
}

interface Outgoing {
  readonly subDomain: number;
  readonly bfrIds: readonly number[];
  readonly message: NameMessage;
}

/** Each turn walks all names and leaves, so turns are spaced by 1 ms for this many entries. */
const ENTRIES_PER_MS = 100;
const LOG_LINES_PER_SECOND = 10;
const LOG_BURST = 100;
const NOBODY: ReadonlySet<number> = new Set();

/** One instance's BMLD, as VpnNames' host reaches it. */
export interface NamedInstance {
  receive(packet: Buffer, source: Address | undefined): void;
  servedChanged(bfrId?: number): void;
  writeRows(): void;
  catchUpWith(bfrId: number): void;
}

export class VpnNames {
  private readonly own: OwnNames;
  private readonly heard: HeardNames;
  private readonly guard: StartGuard;
  private readonly incarnation: number;
  private reachable: ReadonlyMap<number, ReadonlySet<number>> = new Map();
  /** By sub-domain: the routers that have been, or are being, sent this daemon's hello. */
  private readonly greetings = new Map<number, { greeted: ReadonlySet<number>; catchUp: CatchUp }>();
  private instancesByVpn = new Map<string, string>();
  private readonly outbox = new Map<string, Outgoing>();
  private published: readonly RootName[] = [];
  private areRowsStale = true;
  private hasRefusedNames = false;
  private nextTurnAt = 0;
  private readonly waiters: (() => void)[] = [];
  private readonly alarms: Readonly<Record<'turn' | 'poll', Alarm>>;
  private readonly pacer: Pacer;
  private readonly logLimit: RateLimit;
  private readonly clock: Clock;

  /** Call `configure` next. */
  constructor(
    private settings: NameSettings,
    checkpoint: NamesCheckpoint | undefined,
    private readonly host: VpnNamesHost,
  ) {
    const clock = (this.clock = host.clock);
    this.incarnation = Math.floor(host.random() * 2 ** 32);
    this.pacer = new Pacer(clock);
    this.logLimit = new RateLimit(clock, LOG_LINES_PER_SECOND, LOG_BURST);
    this.alarms = { turn: new Alarm(clock, () => this.turn()), poll: new Alarm(clock, () => this.poll()) };
    this.own = new OwnNames(checkpoint, host);
    this.heard = new HeardNames(settings, {
      clock,
      limit: host.limit,
      judged: (name, before) => this.judged(name, before),
    });
    const isColdStart = !host.hasAdoptedFlows();
    for (const name of checkpoint?.heard ?? []) this.heard.restore(name, isColdStart);
    this.guard = new StartGuard(clock, () => this.rowsChanged());
    if (isColdStart) this.guard.start(settings);
  }

  get checkpoint(): NamesCheckpoint {
    return { heard: this.heard.checkpoint, ...this.own.checkpoint };
  }

  get mismatches(): Mismatch[] {
    return [...this.heard.mismatches.map((name) => this.mismatchOf(name)), ...this.own.mismatches];
  }

  /** Stops sending in the VPNs whose outer source, label or name is about to change. */
  prepare(settings: NameSettings): void {
    this.own.prepare(settings);
  }

  /** `reachable` has the BFR-ids of each sub-domain. The data plane is told before this returns. */
  configure(settings: NameSettings, reachable: ReadonlyMap<number, ReadonlySet<number>>): void {
    for (const [subDomain, { bfrId }] of this.settings.subDomains) {
      // Under another BFR-id, this router is new to the roots.
      if (settings.subDomains.get(subDomain)?.bfrId !== bfrId) this.greet(subDomain, NOBODY);
    }
    this.settings = settings;
    this.instancesByVpn = new Map(Array.from(settings.vpns.values(), ({ vpn, instance }) => [vpn, instance]));
    this.own.configure(settings);
    this.setReachable(reachable);
    this.rootsChanged();
    this.areRowsStale = true;
    this.publish();
  }

  setReachable(reachable: ReadonlyMap<number, ReadonlySet<number>>): void {
    const { subDomains, vpns } = this.settings;
    this.reachable = new Map([...reachable].filter(([subDomain]) => subDomains.has(subDomain)));
    this.own.setReachable(this.reachable);
    this.guard.follow(this.settings, (subDomain) => Boolean(this.reachable.get(subDomain)?.size));
    // A router with neither BMLD nor a VPN of static flows only answers.
    const active = [...vpns.values()].filter((vpn) => vpn.isAnnounced || vpn.guardedRoots.length > 0);
    const greeting = new Set(active.map(({ subDomain }) => subDomain));
    for (const subDomain of new Set([...greeting, ...this.greetings.keys()]))
      this.greet(subDomain, (greeting.has(subDomain) && this.reachable.get(subDomain)) || NOBODY);
    this.turnSoon();
  }

  rootsChanged(): void {
    this.heard.configure(this.settings, this.host.roots());
  }

  /** Calls back once no static flow waits for an answer that is about to come. */
  whenReady(listener: () => void): void {
    if (this.isReady) listener();
    else this.waiters.push(listener);
  }

  /** The listeners whose joins count. */
  served(instance: string): ReadonlySet<number> {
    return this.own.served(instance);
  }

  /** Called for every BMLD message that an instance accepts. `source` is its outer source, if it has one. */
  hearBmld(instance: string, sender: NodeIdentity, isNamed: boolean, source: Address | undefined): void {
    if (this.own.hearBmld(instance, sender, isNamed)) this.turnSoon();
    if (isNamed) return;
    if (this.heard.forget(sender)) this.rowsChanged();
    const selector = source ?? this.settings.vpns.get(instance)?.selector ?? null;
    this.guard.hearUnnamed(instance, () => this.heard.rootsOf({ selector, sender }));
  }

  /** Takes a packet for NAMES_GROUP. Throws MalformedError. */
  receive(packet: IpPacket): void {
    this.host.count('received');
    const decoded = decodeNamePacket(packet);
    if (!decoded) return this.host.count('unexpected-message');
    const { sender, message } = decoded;
    if (!this.settings.subDomains.has(sender.subDomain)) return this.host.count('unexpected-message');
    this.own.hearSpeaker(sender);
    if (message.kind === 'announce') this.hearAnnouncement(sender, message);
    else if (message.kind === 'answer') this.hearAnswer(sender, message);
    else if (message.kind === 'hello') this.own.hearHello(sender, message.incarnation);
    else if (message.kind === 'goodbye') this.hearGoodbye(sender);
    else if (this.heard.forget(sender, message)) this.rowsChanged();
    this.turnSoon();
  }

  /** Says goodbye to the roots and leaves. The data plane keeps the names, since it forwards for a moment longer. */
  stop(): void {
    for (const subDomain of this.settings.subDomains.keys())
      this.send({ subDomain, bfrIds: this.own.speakersIn(subDomain), message: { kind: 'goodbye' } });
    for (const each of Object.values(this.alarms)) each.cancel();
    for (const { catchUp } of this.greetings.values()) catchUp.stop();
    this.guard.stop();
    this.pacer.stop();
  }

  private get isReady(): boolean {
    return !this.guard.isAboutToEnd && !this.own.isAboutToAdmit;
  }

  private greet(subDomain: number, bfrIds: ReadonlySet<number>): void {
    const message = { kind: 'hello', incarnation: this.incarnation } as const;
    const greeting = this.greetings.get(subDomain) ?? {
      greeted: NOBODY,
      catchUp: new CatchUp(this.clock, (newcomers) => {
        this.queue(`hello ${subDomain}`, { subDomain, bfrIds: [...newcomers], message });
      }),
    };
    greeting.catchUp.add([...bfrIds].filter((bfrId) => !greeting.greeted.has(bfrId)));
    this.greetings.set(subDomain, { ...greeting, greeted: bfrIds });
  }

  private hearAnnouncement(sender: NodeIdentity, announcement: Announcement): void {
    const heard = this.heard.hear(sender, announcement);
    if (!heard) {
      this.hasRefusedNames = true;
      return this.host.count('limit');
    }
    if (heard.hasChanged) this.rowsChanged();
    this.answer(heard.name);
  }

  private hearGoodbye(sender: NodeIdentity): void {
    this.own.hearGoodbye(sender);
    this.heard.hearGoodbye(sender);
    this.alarms.poll.ringWithin(POLL_MS);
  }

  private hearAnswer(sender: NodeIdentity, answer: Answer): void {
    const outcome = this.own.hearAnswer(sender, answer);
    if (typeof outcome === 'object') this.report(outcome);
    // The leaf still drops the selector's packets under the old name, although they may be another VPN's by now. The
    // name is withdrawn unless adopted flows may still carry the old VPN's data.
    if (outcome === 'unknown' && answer.takenFor !== undefined && !this.host.hasAdoptedFlows())
      this.reply(sender, { kind: 'withdraw', selector: answer.selector, vpn: answer.vpn });
  }

  private judged(name: HeardName, before: Pick<HeardName, 'takenFor'> | undefined): void {
    this.rowsChanged();
    this.answer(name);
    const instance = this.instancesByVpn.get(name.vpn);
    if (isMismatch(name)) {
      this.report(this.mismatchOf(name));
      this.alarms.poll.ringWithin(POLL_MS);
    } else if (before && name.takenFor !== undefined && instance !== undefined) {
      this.host.catchUp(instance, name.sender.bfrId);
    }
  }

  private answer(name: HeardName): void {
    const { sender, selector, vpn } = name;
    const takenFor = isMismatch(name) ? name.takenFor : undefined;
    this.reply(sender, { kind: 'answer', incarnation: this.incarnation, selector, vpn, takenFor });
  }

  /** A refusal is repeated, since a root that no longer has the name says so only when it hears one. */
  private poll(): void {
    const isReachable = ({ subDomain, bfrId }: NodeIdentity): boolean =>
      this.host.hasAdoptedFlows() || (this.reachable.get(subDomain)?.has(bfrId) ?? false);
    if (this.heard.forgetGone(isReachable)) this.rowsChanged();
    for (const name of this.heard.mismatches) this.answer(name);
    if (this.heard.isUnsettled) this.alarms.poll.ringWithin(POLL_MS);
  }

  private mismatchOf({ sender, selector, vpn, takenFor = vpn }: HeardName): Mismatch {
    const { bfrId, prefix } = sender;
    const instance = this.instancesByVpn.get(takenFor) ?? takenFor;
    const root = describeSelector(selector, sender);
    return { instance, role: 'root', bfrId, prefix, root, localVpn: takenFor, remoteVpn: vpn };
  }

  private report({ role, ...fields }: Mismatch): void {
    this.host.count('mismatch');
    if (this.logLimit.take()) this.host.log.error(fields, MISMATCH_MESSAGES[role]);
  }

  private reply({ subDomain, bfrId }: NodeIdentity, message: NameMessage & { vpn: string }): void {
    const key = [message.kind, subDomain, bfrId, message.vpn].join(' ');
    this.queue(key, { subDomain, bfrIds: [bfrId], message });
  }

  private queue(key: string, outgoing: Outgoing): void {
    if (this.outbox.size > this.host.limit && !this.outbox.has(key)) return this.host.count('limit');
    this.outbox.set(key, outgoing);
    this.turnSoon();
  }

  private rowsChanged(): void {
    this.areRowsStale = true;
    this.turnSoon();
  }

  private turnSoon(): void {
    this.alarms.turn.ringBy(Math.max(this.nextTurnAt, this.clock.now()));
  }

  private publish(): void {
    this.own.publish();
    this.host.saveCheckpoint();
    if (!this.areRowsStale) return;
    this.areRowsStale = false;
    const named = this.heard.rows((instance) => this.guard.guards(instance));
    const guarded = this.guard.rows.filter(({ prefix }) => prefix.length < 128 || !named.has(prefix.address));
    const rows = [...named.values(), ...guarded];
    if (!isDeepStrictEqual(rows, this.published)) this.host.setRootNames((this.published = rows));
  }

  /** Sends what is due. Each message describes the data plane's state, so it waits until the tables are written. */
  private turn(): void {
    if (this.hasRefusedNames && this.heard.size < this.host.limit) {
      this.hasRefusedNames = false;
      for (const { greeted, catchUp } of this.greetings.values()) catchUp.add([...greeted]);
    }
    const due = this.own.takeDue();
    const messages = [...due.messages, ...this.outbox.values()];
    this.outbox.clear();
    this.publish();
    this.nextTurnAt = this.clock.now() + Math.floor((this.heard.size + this.own.size) / ENTRIES_PER_MS);
    if (this.isReady) for (const waiter of this.waiters.splice(0)) waiter();
    const goOn = (): void => this.alarms.turn.ringBy(Math.max(this.nextTurnAt, this.own.nextDeadline));
    if (messages.length === 0) return goOn();
    this.host.afterWritten(() => {
      for (const message of messages) this.pacer.add(message.bfrIds.length, () => this.send(message));
      this.pacer.add(0, () => {
        due.sent();
        goOn();
      });
    });
  }

  private send({ subDomain, bfrIds, message }: Outgoing): void {
    const { prefix, subDomains } = this.settings;
    const bfrId = subDomains.get(subDomain)?.bfrId;
    const reachable = bfrIds.filter((each) => this.reachable.get(subDomain)?.has(each));
    if (bfrId === undefined || reachable.length === 0) return;
    const instance = 'vpn' in message ? this.instancesByVpn.get(message.vpn) : undefined;
    this.host.count('sent');
    this.host.send(encodeNamePacket({ subDomain, bfrId, prefix }, message), subDomain, reachable, instance);
  }
}
