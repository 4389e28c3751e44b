// The root's side, for all instances: an Announcer for each VPN, for as long as its outer source or label stays.
import type { Clock } from '../../../util/clock.js';
import { sameList } from '../../../util/lists.js';
import type { NodeIdentity } from '../extensions.js';
import { Announcer, type OpenState, type Presence } from './announcer.js';
import type { NamesCheckpoint } from './checkpoint.js';
import type { Announcement, Answer } from './messages.js';
import { describeSelector, type Mismatch } from './mismatch.js';
import type { NameSettings, VpnSettings } from './settings.js';

export interface OwnNamesHost {
  readonly clock: Clock;
  /** Whether flows adopted from the previous daemon may still be forwarded. */
  hasAdoptedFlows(): boolean;
  limitStaticFlows(instance: string, bfrIds: ReadonlySet<number> | undefined): void;
  /** `served` has changed for one listener, or for any. */
  servedChanged(instance: string, bfrId?: number): void;
  /** Must write BMLD's rows for the changes to `served` before it returns. */
  writeRows(instance: string): void;
}

interface Due {
  readonly messages: { subDomain: number; bfrIds: readonly number[]; message: Announcement }[];
  readonly sent: () => void;
}

export class OwnNames {
  private settings: NameSettings | undefined;
  /** By instance, and by the VPN's name. */
  private readonly announcers = new Map<string, Announcer>();
  private byVpn = new Map<string, Announcer>();
  /** By instance, as last given to `limitStaticFlows`. */
  private readonly limits = new Map<string, readonly number[]>();
  /** Instances that send nothing between `prepare` and `configure`. */
  private readonly changing = new Set<string>();
  /** By sub-domain. */
  private readonly speakers = new Map<number, Map<number, Presence>>();
  private reachable: ReadonlyMap<number, ReadonlySet<number>> = new Map();
  private readonly restored: Map<string, [number, OpenState][]>;

  constructor(
    checkpoint: NamesCheckpoint | undefined,
    private readonly host: OwnNamesHost,
  ) {
    for (const [subDomain, speakers] of checkpoint?.speakers ?? []) {
      for (const [bfrId, presence] of speakers)
        this.speakersOf(subDomain).set(bfrId, host.hasAdoptedFlows() ? presence : 'left');
    }
    this.restored = new Map(checkpoint?.open);
  }

  get size(): number {
    return this.all.reduce((sum, { size }) => sum + size, 0);
  }

  get nextDeadline(): number {
    return this.all.reduce((next, { nextDeadline }) => Math.min(next, nextDeadline), Infinity);
  }

  get isAboutToAdmit(): boolean {
    return this.all.some(({ isAboutToAdmit }) => isAboutToAdmit);
  }

  get checkpoint(): Omit<NamesCheckpoint, 'heard'> {
    return {
      open: this.all.map(({ settings, open }) => [settings.key, open]),
      speakers: Array.from(this.speakers, ([subDomain, speakers]) => [subDomain, [...speakers]]),
    };
  }

  get mismatches(): Mismatch[] {
    return this.all.flatMap(({ settings, refusals }) =>
      refusals.map((refusal) => this.mismatchOf(settings, refusal)),
    );
  }

  prepare({ vpns }: NameSettings): void {
    for (const [instance, before] of this.settings?.vpns ?? []) {
      const after = vpns.get(instance);
      if (after?.key === before.key) continue;
      if (this.announcers.delete(instance)) {
        this.byVpn.delete(before.vpn);
        this.host.servedChanged(instance);
        this.host.writeRows(instance);
      }
      if (!before.isAnnounced && !after?.isAnnounced) continue;
      this.changing.add(instance);
      this.limit(instance, []);
    }
  }

  /** Call `setReachable` and `publish` next. */
  configure(settings: NameSettings): void {
    this.prepare(settings);
    this.changing.clear();
    const before = this.settings;
    this.settings = settings;
    for (const [instance, vpn] of settings.vpns) {
      if (!vpn.isAnnounced || !settings.subDomains.has(vpn.subDomain)) {
        this.announcers.delete(instance);
        continue;
      }
      const announcer = this.announcers.get(instance) ?? this.start(vpn);
      announcer.settings = vpn;
      const old = before?.vpns.get(instance);
      if (old?.key === vpn.key && !old.holdsFlows && vpn.holdsFlows)
        for (const bfrId of old.staticBfrIds) announcer.keepOpen(bfrId, 'silent');
    }
    this.byVpn = new Map(this.all.map((announcer) => [announcer.settings.vpn, announcer]));
  }

  setReachable(reachable: ReadonlyMap<number, ReadonlySet<number>>): void {
    for (const [subDomain, speakers] of this.speakers) {
      const [before, now] = [this.reachable.get(subDomain), reachable.get(subDomain)];
      for (const bfrId of speakers.keys())
        if (before?.has(bfrId) && !now?.has(bfrId)) speakers.set(bfrId, 'left');
    }
    this.reachable = reachable;
    for (const each of this.all) each.setReachable(reachable.get(each.settings.subDomain) ?? new Set());
  }

  /** Brings the static flows in line with the answers. */
  publish(): void {
    const vpns = this.settings?.vpns;
    for (const instance of this.limits.keys()) {
      if (vpns?.get(instance)?.isAnnounced || this.changing.has(instance)) continue;
      this.limits.delete(instance);
      this.host.limitStaticFlows(instance, undefined);
    }
    for (const [instance, { isAnnounced }] of vpns ?? []) {
      if (isAnnounced) this.limit(instance, this.announcers.get(instance)?.admitted ?? []);
    }
  }

  served(instance: string): ReadonlySet<number> {
    return this.announcers.get(instance)?.served ?? new Set();
  }

  hearSpeaker({ subDomain, bfrId }: NodeIdentity): void {
    this.speakersOf(subDomain).set(bfrId, 'present');
  }

  /** The BFR-ids of the routers that have sent VPN names. */
  speakersIn(subDomain: number): number[] {
    return [...this.speakersOf(subDomain).keys()];
  }

  /** See Announcer.hearBmld. */
  hearBmld(instance: string, sender: NodeIdentity, isNamed: boolean): boolean {
    if (isNamed) this.hearSpeaker(sender);
    else this.speakers.get(sender.subDomain)?.delete(sender.bfrId);
    return this.announcers.get(instance)?.hearBmld(sender.bfrId, isNamed) ?? false;
  }

  hearHello({ subDomain, bfrId }: NodeIdentity, incarnation: number): void {
    for (const each of this.all)
      if (each.settings.subDomain === subDomain) each.hearHello(bfrId, incarnation);
  }

  hearGoodbye(sender: NodeIdentity): void {
    this.speakersOf(sender.subDomain).set(sender.bfrId, 'left');
    for (const each of this.all) if (each.settings.subDomain === sender.subDomain) each.hearGoodbye(sender);
  }

  /** Returns a new mismatch, or `unknown` for an answer about a name that this router does not announce. */
  hearAnswer(sender: NodeIdentity, answer: Answer): Mismatch | 'unknown' | undefined {
    const announcer = this.byVpn.get(answer.vpn);
    if (announcer?.settings.selector !== answer.selector) return 'unknown';
    const { settings } = announcer;
    if (settings.subDomain !== sender.subDomain) return 'unknown';
    const { takenFor } = answer;
    if (!announcer.hearAnswer(sender, answer) || takenFor === undefined) return undefined;
    this.host.writeRows(settings.instance);
    return this.mismatchOf(settings, { ...sender, takenFor });
  }

  takeDue(): Due {
    const due = this.all.map((announcer) => ({ settings: announcer.settings, ...announcer.takeDue() }));
    const messages = due.flatMap(({ settings: { subDomain, selector, vpn }, withheld, others }) =>
      [withheld, others].flatMap((bfrIds) => {
        const message = { kind: 'announce', selector, vpn, isWithheld: bfrIds === withheld } as const;
        return bfrIds.length > 0 ? { subDomain, bfrIds, message } : [];
      }),
    );
    return { messages, sent: () => due.forEach(({ sent }) => sent()) };
  }

  private get all(): Announcer[] {
    return [...this.announcers.values()];
  }

  private start(vpn: VpnSettings): Announcer {
    const { host } = this;
    const announcer = new Announcer(vpn, {
      clock: host.clock,
      speakers: this.speakersOf(vpn.subDomain),
      hasAdoptedFlows: () => host.hasAdoptedFlows(),
      servedChanged: (bfrId) => host.servedChanged(vpn.instance, bfrId),
    });
    this.announcers.set(vpn.instance, announcer);
    const restored = host.hasAdoptedFlows() ? this.restored.get(vpn.key) : undefined;
    for (const [bfrId, state] of restored ?? []) announcer.keepOpen(bfrId, state);
    this.restored.delete(vpn.key);
    return announcer;
  }

  private limit(instance: string, bfrIds: readonly number[]): void {
    if (this.limits.has(instance) && sameList(bfrIds, this.limits.get(instance))) return;
    this.limits.set(instance, bfrIds);
    this.host.limitStaticFlows(instance, new Set(bfrIds));
  }

  private speakersOf(subDomain: number): Map<number, Presence> {
    const speakers = this.speakers.get(subDomain) ?? new Map<number, Presence>();
    this.speakers.set(subDomain, speakers);
    return speakers;
  }

  private mismatchOf(
    { instance, vpn, subDomain, selector }: VpnSettings,
    { bfrId, prefix, takenFor }: Announcer['refusals'][number],
  ): Mismatch {
    const ownBfrId = this.settings?.subDomains.get(subDomain)?.bfrId ?? 0;
    const root = describeSelector(selector, { subDomain, bfrId: ownBfrId, prefix });
    return { instance, role: 'leaf', bfrId, prefix, root, localVpn: vpn, remoteVpn: takenFor };
  }
}
