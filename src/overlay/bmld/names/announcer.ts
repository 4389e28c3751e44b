// The root's side, for one VPN under one outer source or label: tells the leaves its name until they answer,
// and knows which of them may be sent its data.
import type { Address } from '../../../net/address.js';
import type { Clock } from '../../../util/clock.js';
import type { NodeIdentity } from '../extensions.js';
import type { Answer } from './messages.js';
import { SHORT_PATIENCE_MS, type VpnSettings } from './settings.js';

/** `unnamed`: it sends BMLD without names. `silent`: it was waited for in vain. Neither can be protected. */
export const OPEN_STANDINGS = ['agreed', 'unnamed', 'silent'] as const;
export type OpenStanding = (typeof OPEN_STANDINGS)[number];
type Standing = OpenStanding | 'waiting' | 'refused';

const PAUSES_MS = [50, 150, 300, 500, 1000, 1000, 2000];
export const POLL_MS = 5000;

/** Of a router that has spoken of names. `left`: it has stopped or been unreachable since, so another may be in its place. */
export const PRESENCES = ['present', 'left'] as const;
export type Presence = (typeof PRESENCES)[number];
/** Its daemon may be down for any time while its old tables still forward. */
const SPEAKER_PATIENCE_MS: Readonly<Record<Presence, number>> = { present: Infinity, left: 60_000 };

export interface AnnouncerHost {
  readonly clock: Clock;
  /** The BFR-ids of the sub-domain that are known to speak of names. */
  readonly speakers: Map<number, Presence>;
  /** Whether flows of the daemon before may still be forwarded. */
  hasAdoptedFlows(): boolean;
  servedChanged(bfrId: number): void;
}

interface Leaf {
  standing: Standing;
  /** Announcements since its last answer, and the pauses after them. */
  round: number;
  waitedMs: number;
  dueAt: number;
  /** Stands for the last announcement, until that is answered. */
  unanswered?: object;
  answer?: Answer & { readonly prefix: Address };
}

export interface DueAnnouncements {
  readonly withheld: number[];
  readonly others: number[];
  /** Starts the pauses, so that a busy daemon does not give up on a leaf that it has not asked yet. */
  readonly sent: () => void;
}

export class Announcer {
  /** The listeners whose BMLD joins count. */
  readonly served = new Set<number>();
  private readonly leaves = new Map<number, Leaf>();
  private targets: ReadonlySet<number> = new Set();

  constructor(
    public settings: VpnSettings,
    private readonly host: AnnouncerHost,
  ) {}

  get size(): number {
    return this.targets.size;
  }

  get nextDeadline(): number {
    let next = Infinity;
    for (const bfrId of this.targets) next = Math.min(next, this.leafOf(bfrId).dueAt);
    return next;
  }

  /** Those of the static flows' BFR-ids that get their data. */
  get admitted(): number[] {
    return [...this.settings.staticBfrIds].filter((bfrId) => !this.isWithheld(bfrId));
  }

  /** Whether a static flow waits for an answer that is likely to come at once. */
  get isAboutToAdmit(): boolean {
    return [...this.settings.staticBfrIds].some((bfrId) => {
      const leaf = this.targets.has(bfrId) && this.isWithheld(bfrId) ? this.leafOf(bfrId) : undefined;
      return leaf?.standing === 'waiting' && leaf.waitedMs <= SHORT_PATIENCE_MS;
    });
  }

  get open(): [number, OpenStanding][] {
    return [...this.leaves].flatMap(([bfrId, { standing }]): [number, OpenStanding][] =>
      standing === 'waiting' || standing === 'refused' ? [] : [[bfrId, standing]],
    );
  }

  get refusals(): { bfrId: number; prefix: Address; takenFor: string }[] {
    return [...this.leaves].flatMap(([bfrId, { standing, answer }]) =>
      standing === 'refused' && answer?.takenFor !== undefined
        ? { bfrId, prefix: answer.prefix, takenFor: answer.takenFor }
        : [],
    );
  }

  /** For a leaf that is being sent this VPN's data already. It is asked all the same. */
  keepOpen(bfrId: number, standing: OpenStanding): void {
    if (this.leafOf(bfrId).standing === 'waiting') this.setStanding(bfrId, standing);
  }

  /** Also after a change of `settings`. */
  setReachable(reachable: ReadonlySet<number>): void {
    const { nodes, staticBfrIds } = this.settings;
    const before = this.targets;
    this.targets = new Set(
      [...reachable].filter((bfrId) => nodes === 'all' || nodes.has(bfrId) || staticBfrIds.has(bfrId)),
    );
    for (const bfrId of this.targets) if (!before.has(bfrId)) this.ask(bfrId);
    // It may come back with another configuration, and without what it was told.
    for (const bfrId of before) if (!this.targets.has(bfrId)) this.doubt(bfrId);
  }

  /** Whether it says something new. */
  hearAnswer({ bfrId, prefix }: NodeIdentity, answer: Answer): boolean {
    if (!this.targets.has(bfrId)) return false;
    const leaf = this.leafOf(bfrId);
    const standing = answer.takenFor === undefined ? 'agreed' : 'refused';
    const isNews = standing !== leaf.standing || answer.takenFor !== leaf.answer?.takenFor;
    this.setStanding(bfrId, standing);
    Object.assign(leaf, { answer: { ...answer, prefix }, unanswered: undefined, round: PAUSES_MS.length });
    // A leaf that refuses is told at once that it gets nothing, and then polled in case its consent is lost.
    leaf.dueAt = standing === 'agreed' ? Infinity : this.host.clock.now() + (isNews ? 0 : POLL_MS);
    return isNews;
  }

  hearHello(bfrId: number, incarnation: number): void {
    const leaf = this.leaves.get(bfrId);
    if (leaf?.standing === 'waiting' || leaf?.answer?.incarnation !== incarnation) this.ask(bfrId);
  }

  hearGoodbye({ bfrId, prefix }: NodeIdentity): void {
    if (this.leaves.get(bfrId)?.answer?.prefix !== prefix) return;
    this.doubt(bfrId);
    this.ask(bfrId);
  }

  /** Any BMLD message of this instance. Whether there is something to announce, admit or saveCheckpoint. */
  hearBmld(bfrId: number, isNamed: boolean): boolean {
    const leaf = this.leafOf(bfrId);
    if (isNamed) {
      if (leaf.standing === 'agreed' || leaf.unanswered || leaf.dueAt < Infinity) return false;
      this.ask(bfrId);
      return true;
    }
    if (this.served.has(bfrId)) return false;
    this.setStanding(bfrId, 'unnamed');
    Object.assign(leaf, { dueAt: Infinity, unanswered: undefined });
    // A restart needs no checkpoint of a mere listener: its joins come with reports that show the same again.
    return this.settings.staticBfrIds.has(bfrId);
  }

  takeDue(): DueAnnouncements {
    const { clock } = this.host;
    const now = clock.now();
    const unanswered = {};
    const pauses = new Map<Leaf, number>();
    const [withheld, others]: [number[], number[]] = [[], []];
    for (const bfrId of this.targets) {
      const leaf = this.leafOf(bfrId);
      if (leaf.dueAt > now) continue;
      if (this.hasWaitedEnough(bfrId)) this.giveUp(bfrId);
      const pauseMs = this.takePause(bfrId);
      pauses.set(leaf, pauseMs);
      Object.assign(leaf, { dueAt: Infinity, unanswered: pauseMs < Infinity ? unanswered : undefined });
      // The last announcement before the wait runs out promises nothing.
      const promises = this.isWithheld(bfrId) && !this.hasWaitedEnough(bfrId) && !this.host.hasAdoptedFlows();
      (promises ? withheld : others).push(bfrId);
    }
    const sent = (): void => {
      for (const [leaf, pauseMs] of pauses) {
        if (leaf.unanswered === unanswered) leaf.dueAt = Math.min(leaf.dueAt, clock.now() + pauseMs);
      }
    };
    return { withheld, others, sent };
  }

  private isWithheld(bfrId: number): boolean {
    const standing = this.leaves.get(bfrId)?.standing ?? 'waiting';
    return standing === 'refused' || (standing === 'waiting' && this.settings.holdsFlows);
  }

  private hasWaitedEnough(bfrId: number): boolean {
    const { standing, waitedMs } = this.leafOf(bfrId);
    const presence = this.host.speakers.get(bfrId);
    const patienceMs = presence ? SPEAKER_PATIENCE_MS[presence] : this.settings.patienceMs;
    return standing === 'waiting' && waitedMs >= patienceMs;
  }

  private giveUp(bfrId: number): void {
    this.host.speakers.delete(bfrId);
    this.setStanding(bfrId, 'silent');
  }

  private takePause(bfrId: number): number {
    const leaf = this.leafOf(bfrId);
    const { standing } = leaf;
    const hasFlows = this.settings.staticBfrIds.has(bfrId);
    const isPolled = standing === 'waiting' || standing === 'refused' || (standing === 'silent' && hasFlows);
    const usualMs = PAUSES_MS[leaf.round++] ?? (isPolled ? POLL_MS : Infinity);
    // A leaf that announces nothing itself does not say when it is back.
    const pauseMs = standing === 'waiting' && hasFlows ? Math.min(usualMs, SHORT_PATIENCE_MS) : usualMs;
    leaf.waitedMs += pauseMs;
    return pauseMs;
  }

  private ask(bfrId: number): void {
    Object.assign(this.leafOf(bfrId), { round: 0, waitedMs: 0, dueAt: 0 });
  }

  private doubt(bfrId: number): void {
    if (this.leaves.get(bfrId)?.answer) this.setStanding(bfrId, 'waiting');
  }

  private setStanding(bfrId: number, standing: Standing): void {
    this.leafOf(bfrId).standing = standing;
    const isServed = standing === 'agreed' || standing === 'unnamed';
    if (isServed === this.served.has(bfrId)) return;
    if (isServed) this.served.add(bfrId);
    else this.served.delete(bfrId);
    this.host.servedChanged(bfrId);
  }

  private leafOf(bfrId: number): Leaf {
    const known = this.leaves.get(bfrId);
    if (known) return known;
    const leaf: Leaf = { standing: 'waiting', round: 0, waitedMs: 0, dueAt: Infinity };
    this.leaves.set(bfrId, leaf);
    return leaf;
  }
}
