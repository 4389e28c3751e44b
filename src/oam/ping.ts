// Ping: requests at a fixed interval, one for each set, and statistics for each target.
import type { Address } from '../net/address.js';
import { MAPPING_FLAG, meaningOf } from './code-points.js';
import type { RouterName } from './directory.js';
import { mappingsOf } from './router.js';
import { describeProbes, type Probes, receiveReplies, type Run, setsOf } from './run.js';
import type { Reply } from './session.js';
import type { BitSet } from './tlvs.js';

/** The most rounds that wait for replies. At this limit, the next is sent when the oldest has timed out. */
const MAX_OPEN_ROUNDS = 1024;
/** The same kind of limit, on the targets of all open rounds together. */
const MAX_AWAITED_REPLIES = 1 << 20;

export interface PingTarget extends RouterName {
  readonly bfrId: number;
  /** `php`: the target is silent, but asked for penultimate hop popping, and so need not answer. */
  readonly status: 'reached' | 'php' | 'lost';
  readonly php: boolean;
  readonly sent: number;
  readonly received: number;
  readonly duplicates: number;
  readonly lossPercent: number;
  readonly rttMs?: { readonly min: number; readonly average: number; readonly max: number };
}

export interface PingResult extends Probes {
  readonly targets: readonly PingTarget[];
}

export interface PingReply {
  readonly type: 'reply';
  readonly round: number;
  readonly address: Address;
  readonly name?: string;
  /** Absent if the reply reports a fault. */
  readonly bfrId?: number;
  readonly returnCode: number;
  readonly meaning: string;
  readonly rttMs: number;
  readonly php: boolean;
  readonly duplicate: boolean;
}

export type PingEvent =
  | ({
      readonly type: 'start';
      readonly bfrIds: readonly number[];
      readonly unrouted: readonly number[];
    } & Probes)
  | PingReply
  | { readonly type: 'timeout'; readonly round: number; readonly bfrIds: readonly number[] }
  | { readonly type: 'result'; readonly result: PingResult };

interface TargetState {
  address?: Address;
  php: boolean;
  sent: number;
  received: number;
  duplicates: number;
  min: number;
  max: number;
  sum: number;
}

interface Round {
  readonly number: number;
  readonly sequences: readonly number[];
  readonly deadline: number;
  readonly silent: Set<number>;
}

export class Ping {
  private readonly sets: readonly BitSet[];
  private readonly states = new Map<number, TargetState>();
  private readonly unrouted: ReadonlySet<number>;
  /** Oldest first. A round that all targets have answered stays until it times out, to detect duplicates. */
  private readonly rounds: Round[] = [];
  private readonly roundOf = new Map<number, Round>();

  constructor(
    private readonly run: Run,
    private readonly count: number,
    private readonly intervalMs: number,
  ) {
    this.sets = setsOf(run).filter(({ set }) => set <= run.length.maxSi);
    for (const bfrId of run.targets) {
      const { address, php = false } = run.directory.bfer(bfrId) ?? {};
      this.states.set(bfrId, {
        address,
        php,
        sent: 0,
        received: 0,
        duplicates: 0,
        min: Infinity,
        max: 0,
        sum: 0,
      });
    }
    this.unrouted = new Set(this.readOwnBift());
  }

  async *events(): AsyncGenerator<PingEvent> {
    const { session, targets } = this.run;
    const { clock } = session.host;
    const probes = describeProbes(this.run, false);
    yield { type: 'start', ...probes, bfrIds: targets, unrouted: [...this.unrouted] };
    let [sent, nextAt] = [0, clock.now()];
    while (
      !session.signal.aborted &&
      (sent < this.count || this.rounds.some(({ silent }) => silent.size > 0))
    ) {
      if (sent < this.count && this.makeRoom() && clock.now() >= nextAt) {
        nextAt = clock.now() + this.intervalMs;
        await this.sendRound(++sent);
      }
      const sendAt = sent < this.count && this.makeRoom() ? nextAt : Infinity;
      const replies = await receiveReplies(this.run, Math.min(sendAt, this.rounds[0]?.deadline ?? Infinity));
      // A slow reader must not turn replies that wait for it into timeouts.
      const now = clock.now();
      for (const reply of replies) yield* this.take(reply);
      while (this.rounds[0] && this.rounds[0].deadline <= now) yield* this.closeOldest();
    }
    yield {
      type: 'result',
      result: { ...probes, targets: Array.from(this.states, (entry) => this.summarize(...entry)) },
    };
  }

  /** Marks the targets that are PHP leaves, and returns the targets that have no BIFT entry. */
  private readOwnBift(): number[] {
    const { router, entropy, targets, subDomain } = this.run;
    const routed = new Set([subDomain.bfrId]);
    for (const { flags, egress } of this.sets.flatMap((bits) => mappingsOf(router, bits, entropy))) {
      for (const bfrId of egress?.bfrIds ?? []) {
        routed.add(bfrId);
        const state = this.states.get(bfrId);
        if (state && flags & MAPPING_FLAG.popped) state.php = true;
      }
    }
    return targets.filter((bfrId) => !routed.has(bfrId));
  }

  /** False if another round has to wait. */
  private makeRoom(): boolean {
    const most = Math.min(MAX_OPEN_ROUNDS, Math.floor(MAX_AWAITED_REPLIES / this.run.targets.length));
    if (this.rounds.length >= most && this.rounds[0]?.silent.size === 0) this.closeOldest();
    return this.rounds.length < most;
  }

  private async sendRound(number: number): Promise<void> {
    const { session, targets, entropy, size, maxTtl: ttl, timeoutMs } = this.run;
    const sequences: number[] = [];
    for (const bits of this.sets) sequences.push(await session.send({ bits, ttl, entropy, size }));
    const round = {
      number,
      sequences,
      deadline: session.host.clock.now() + timeoutMs,
      silent: new Set(targets),
    };
    this.rounds.push(round);
    for (const sequence of sequences) this.roundOf.set(sequence, round);
    for (const state of this.states.values()) state.sent++;
  }

  private closeOldest(): PingEvent[] {
    const round = this.rounds.shift();
    for (const sequence of round?.sequences ?? []) {
      this.run.session.forget(sequence);
      this.roundOf.delete(sequence);
    }
    const bfrIds = [...(round?.silent ?? [])].filter((bfrId) => !this.isSilentPhpLeaf(bfrId));
    return round && bfrIds.length > 0 ? [{ type: 'timeout', round: round.number, bfrIds }] : [];
  }

  private take({ sequence, from: address, bfrId, returnCode, rttMs, wasPopped: php }: Reply): PingReply[] {
    const round = this.roundOf.get(sequence);
    const state = this.states.get(bfrId ?? 0);
    if (!round || (bfrId !== undefined && !state)) return [];
    const duplicate = bfrId !== undefined && !round.silent.delete(bfrId);
    if (state && duplicate) state.duplicates++;
    else if (state) {
      Object.assign(state, { address, min: Math.min(state.min, rttMs), max: Math.max(state.max, rttMs) });
      state.php ||= php;
      state.received++;
      state.sum += rttMs;
    }
    const [name, meaning] = [this.run.directory.nameOf(address), meaningOf(returnCode)];
    return [
      {
        type: 'reply',
        round: round.number,
        address,
        name,
        bfrId,
        returnCode,
        meaning,
        rttMs,
        php,
        duplicate,
      },
    ];
  }

  /** A PHP leaf need not take part in OAM (draft-ietf-bier-php-07 §2), but one that has been cut off is lost. */
  private isSilentPhpLeaf(bfrId: number): boolean {
    const state = this.states.get(bfrId);
    return state?.php === true && state.received === 0 && !this.unrouted.has(bfrId);
  }

  private summarize(
    bfrId: number,
    { address, php, sent, received, duplicates, min, max, sum }: TargetState,
  ): PingTarget {
    return {
      bfrId,
      address,
      name: address && this.run.directory.nameOf(address),
      status: received > 0 ? 'reached' : this.isSilentPhpLeaf(bfrId) ? 'php' : 'lost',
      php,
      sent,
      received,
      duplicates,
      lossPercent: sent > 0 ? Math.round((1000 * (sent - received)) / sent) / 10 : 0,
      rttMs: received > 0 ? { min, average: Math.round((1000 * sum) / received) / 1000, max } : undefined,
    };
  }
}
