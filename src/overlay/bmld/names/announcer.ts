// The root's side, for one VPN under one outer source or label: announces the VPN's name to each leaf until it
// answers, and tracks which leaves may be sent data.
import type { Address } from '../../../net/address.js';
import type { Clock } from '../../../util/clock.js';
import type { NodeIdentity } from '../extensions.js';
import type { Answer } from './messages.js';
import { SHORT_TIMEOUT_MS, type VpnSettings } from './settings.js';

/**
 * The states in which a leaf is not withheld. `unnamed`: it sends BMLD without names. `silent`: it did not answer in
 * time. Neither of those two can be protected from a mismatch.
 */
export const OPEN_STATES = ['agreed', 'unnamed', 'silent'] as const;
export type OpenState = (typeof OPEN_STATES)[number];
type LeafState = OpenState | 'waiting' | 'refused';

const PAUSES_MS = [50, 150, 300, 500, 1000, 1000, 2000];
export const POLL_MS = 5000;

/**
 * The state of a speaker: a router that has sent VPN names. `left`: it has stopped or been unreachable since, so
 * another router may have its BFR-id.
 */
export const PRESENCES = ['present', 'left'] as const;
export type Presence = (typeof PRESENCES)[number];
/** How long to wait for a speaker's answer. Its daemon may be down for any time while its old tables still forward. */
const SPEAKER_TIMEOUT_MS: Readonly<Record<Presence, number>> = { present: Infinity, left: 60_000 };

export interface AnnouncerHost {
  readonly clock: Clock;
  /** The sub-domain's speakers, by BFR-id. */
  readonly speakers: Map<number, Presence>;
  /** Whether flows adopted from the previous daemon may still be forwarded. */
  hasAdoptedFlows(): boolean;
  servedChanged(bfrId: number): void;
}

interface Leaf {
  state: LeafState;
  /** The number of announcements since the leaf's last answer, and the sum of the pauses after them. */
  round: number;
  waitedMs: number;
  dueAt: number;
  /** A token for the last announcement, until that is answered. */
  unanswered?: object;
  answer?: Answer & { readonly prefix: Address };
}

export interface DueAnnouncements {
  readonly withheld: number[];
  readonly others: number[];
  /**
   * Starts the retry timers. They run from the sending, so that a busy daemon does not give up on a leaf that it has
   * not asked yet.
   */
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

  /** The BFR-ids of static flows that may be sent data. */
  get admitted(): number[] {
    return [...this.settings.staticBfrIds].filter((bfrId) => !this.isWithheld(bfrId));
  }

  /** Whether a static flow waits for an answer that is likely to come at once. */
  get isAboutToAdmit(): boolean {
    return [...this.settings.staticBfrIds].some((bfrId) => {
      const leaf = this.targets.has(bfrId) && this.isWithheld(bfrId) ? this.leafOf(bfrId) : undefined;
      return leaf?.state === 'waiting' && leaf.waitedMs <= SHORT_TIMEOUT_MS;
    });
  }

  get open(): [number, OpenState][] {
    return [...this.leaves].flatMap(([bfrId, { state }]): [number, OpenState][] =>
      state === 'waiting' || state === 'refused' ? [] : [[bfrId, state]],
    );
  }

  get refusals(): { bfrId: number; prefix: Address; takenFor: string }[] {
    return [...this.leaves].flatMap(([bfrId, { state, answer }]) =>
      state === 'refused' && answer?.takenFor !== undefined
        ? { bfrId, prefix: answer.prefix, takenFor: answer.takenFor }
        : [],
    );
  }

  /** For a leaf that already receives this VPN's data: does not withhold it while it is being asked. */
  keepOpen(bfrId: number, state: OpenState): void {
    if (this.leafOf(bfrId).state === 'waiting') this.setState(bfrId, state);
  }

  /** Must also be called after a change of `settings`. */
  setReachable(reachable: ReadonlySet<number>): void {
    const { nodes, staticBfrIds } = this.settings;
    const before = this.targets;
    this.targets = new Set(
      [...reachable].filter((bfrId) => nodes === 'all' || nodes.has(bfrId) || staticBfrIds.has(bfrId)),
    );
    for (const bfrId of this.targets) if (!before.has(bfrId)) this.ask(bfrId);
    // An unreachable leaf may return with another configuration, and without the names that it was told.
    for (const bfrId of before) if (!this.targets.has(bfrId)) this.awaitNewAnswer(bfrId);
  }

  /** Returns whether the answer differs from the leaf's last. */
  hearAnswer({ bfrId, prefix }: NodeIdentity, answer: Answer): boolean {
    if (!this.targets.has(bfrId)) return false;
    const leaf = this.leafOf(bfrId);
    const state = answer.takenFor === undefined ? 'agreed' : 'refused';
    const isNews = state !== leaf.state || answer.takenFor !== leaf.answer?.takenFor;
    this.setState(bfrId, state);
    Object.assign(leaf, { answer: { ...answer, prefix }, unanswered: undefined, round: PAUSES_MS.length });
    // A leaf that refuses is told at once that it is withheld. It is then polled, in case a later agreement is lost.
    leaf.dueAt = state === 'agreed' ? Infinity : this.host.clock.now() + (isNews ? 0 : POLL_MS);
    return isNews;
  }

  hearHello(bfrId: number, incarnation: number): void {
    const leaf = this.leaves.get(bfrId);
    if (leaf?.state === 'waiting' || leaf?.answer?.incarnation !== incarnation) this.ask(bfrId);
  }

  hearGoodbye({ bfrId, prefix }: NodeIdentity): void {
    if (this.leaves.get(bfrId)?.answer?.prefix !== prefix) return;
    this.awaitNewAnswer(bfrId);
    this.ask(bfrId);
  }

  /**
   * Called for every BMLD message of this instance. Returns whether there is something to announce, admit or
   * checkpoint.
   */
  hearBmld(bfrId: number, isNamed: boolean): boolean {
    const leaf = this.leafOf(bfrId);
    if (isNamed) {
      if (leaf.state === 'agreed' || leaf.unanswered || leaf.dueAt < Infinity) return false;
      this.ask(bfrId);
      return true;
    }
    if (this.served.has(bfrId)) return false;
    this.setState(bfrId, 'unnamed');
    Object.assign(leaf, { dueAt: Infinity, unanswered: undefined });
    // A leaf without static flows needs no checkpoint: after a restart, its reports show again that it sends no
    // names.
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
      // The last announcement before the timeout must not promise that the leaf is withheld.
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
    const state = this.leaves.get(bfrId)?.state ?? 'waiting';
    return state === 'refused' || (state === 'waiting' && this.settings.holdsFlows);
  }

  private hasWaitedEnough(bfrId: number): boolean {
    const { state, waitedMs } = this.leafOf(bfrId);
    const presence = this.host.speakers.get(bfrId);
    const timeoutMs = presence ? SPEAKER_TIMEOUT_MS[presence] : this.settings.timeoutMs;
    return state === 'waiting' && waitedMs >= timeoutMs;
  }

  private giveUp(bfrId: number): void {
    this.host.speakers.delete(bfrId);
    this.setState(bfrId, 'silent');
  }

  private takePause(bfrId: number): number {
    const leaf = this.leafOf(bfrId);
    const { state } = leaf;
    const hasFlows = this.settings.staticBfrIds.has(bfrId);
    const isPolled = state === 'waiting' || state === 'refused' || (state === 'silent' && hasFlows);
    const usualMs = PAUSES_MS[leaf.round++] ?? (isPolled ? POLL_MS : Infinity);
    // A leaf that announces no VPN itself may send no hello when it is back, so it is polled more often.
    const pauseMs = state === 'waiting' && hasFlows ? Math.min(usualMs, SHORT_TIMEOUT_MS) : usualMs;
    leaf.waitedMs += pauseMs;
    return pauseMs;
  }

  private ask(bfrId: number): void {
    Object.assign(this.leafOf(bfrId), { round: 0, waitedMs: 0, dueAt: 0 });
  }

  private awaitNewAnswer(bfrId: number): void {
    if (this.leaves.get(bfrId)?.answer) this.setState(bfrId, 'waiting');
  }

  private setState(bfrId: number, state: LeafState): void {
    this.leafOf(bfrId).state = state;
    const isServed = state === 'agreed' || state === 'unnamed';
    if (isServed === this.served.has(bfrId)) return;
    if (isServed) this.served.add(bfrId);
    else this.served.delete(bfrId);
    this.host.servedChanged(bfrId);
  }

  private leafOf(bfrId: number): Leaf {
    const known = this.leaves.get(bfrId);
    if (known) return known;
    const leaf: Leaf = { state: 'waiting', round: 0, waitedMs: 0, dueAt: Infinity };
    this.leaves.set(bfrId, leaf);
    return leaf;
  }
}
