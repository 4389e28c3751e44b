import { type Address, compareAddresses } from '../../net/address.js';
import { TIMERS } from './constants.js';
import type { PimInterface } from './interface.js';
import type { Assert } from './messages.js';

export type Metric = Pick<Assert, 'sharedTree' | 'preference' | 'metric'>;

/** What an AssertCancel carries (RFC 7761 §4.6.4). */
const INFINITE: Metric = { sharedTree: true, preference: 0x7fff_ffff, metric: 0xffff_ffff };

function compareMetrics(a: Metric, b: Metric): number {
  return Number(a.sharedTree) - Number(b.sharedTree) || a.preference - b.preference || a.metric - b.metric;
}

export interface AssertMetric extends Metric {
  readonly address: Address;
}

/** §4.6.3. An infinite metric beats nothing, and any other beats it. */
function beats(assertMetric: AssertMetric | undefined, rival: AssertMetric | undefined): boolean {
  if (!assertMetric || compareMetrics(assertMetric, INFINITE) === 0) return false;
  return (
    !rival ||
    (compareMetrics(assertMetric, rival) || compareAddresses(rival.address, assertMetric.address)) < 0
  );
}

/** The inputs of the Assert state machine, for one tree on one interface. */
export interface AssertInputs {
  /** CouldAssert. */
  readonly couldAssert: boolean;
  /** AssertTrackingDesired. */
  readonly isTracked: boolean;
  /** my_assert_metric; undefined is infinite. */
  readonly assertMetric: AssertMetric | undefined;
}

type State =
  | { readonly winner?: undefined; readonly deadline: number; readonly sentAt: number }
  | {
      readonly winner: AssertMetric;
      readonly deadline: number;
      readonly generationId: number | undefined;
      data?: { packets: number; checkAt: number };
    };

/** Who forwards one (S,G) or (*,G) on each link where that has been contested (§4.6.1 and §4.6.2). */
export class Asserts {
  private readonly states = new Map<PimInterface, State>();

  constructor(
    private readonly group: Address,
    private readonly source: Address | undefined,
  ) {}

  get isEmpty(): boolean {
    return this.states.size === 0;
  }

  has(on: PimInterface): boolean {
    return this.states.has(on);
  }

  won(on: PimInterface): boolean {
    return this.has(on) && !this.lostTo(on);
  }

  lostTo(on: PimInterface): Address | undefined {
    return this.states.get(on)?.winner?.address;
  }

  /** A router that joins through the loser needs it to forward again. */
  forgetLoss(on: PimInterface): void {
    if (this.lostTo(on)) this.states.delete(on);
  }

  /** Forgets a lost Assert if `count` does not change for TIMERS.assertSilence. Returns the next deadline. */
  requireData(on: PimInterface, now: number, count: () => number): number {
    const state = this.states.get(on);
    if (!state?.winner) return Infinity;
    if (state.data && now < state.data.checkAt) return state.data.checkAt;
    const packets = count();
    if (packets === state.data?.packets) {
      this.states.delete(on);
      return Infinity;
    }
    state.data = { packets, checkAt: now + TIMERS.assertSilence };
    return state.data.checkAt;
  }

  /** Another router has sent a packet onto a link where this one forwards it too. */
  seeData(on: PimInterface, { couldAssert, assertMetric }: AssertInputs, now: number, sender: Address): void {
    const state = this.states.get(on);
    if (!couldAssert || !assertMetric || state?.winner) return;
    if (!state || now >= state.sentAt + TIMERS.assertRepeat) this.win(on, assertMetric, now, sender);
  }

  receive(
    on: PimInterface,
    theirs: AssertMetric,
    { couldAssert, isTracked, assertMetric }: AssertInputs,
    now: number,
  ): void {
    const winner = this.states.get(on)?.winner;
    const isForThisTree = theirs.sharedTree === (this.source === undefined);
    const isAcceptable = isForThisTree && beats(theirs, assertMetric);
    if (winner?.address === theirs.address) {
      if (isAcceptable) this.lose(on, theirs, now);
      else this.states.delete(on);
    } else if (winner) {
      if (isAcceptable && beats(theirs, winner)) this.lose(on, theirs, now);
    } else if (isAcceptable) {
      if (isTracked) this.lose(on, theirs, now);
    } else if (couldAssert && assertMetric && beats(assertMetric, theirs)) {
      this.win(on, assertMetric, now);
    }
  }

  /** Runs the timers, ends states whose reason has gone, and returns the next deadline. */
  review(now: number, inputsOn: (on: PimInterface) => AssertInputs): number {
    let next = Infinity;
    for (const [on, state] of this.states) {
      const { couldAssert, isTracked, assertMetric } = inputsOn(on);
      if (state.winner) {
        const neighbor = on.neighbors.get(state.winner.address);
        const isThere = neighbor !== undefined && neighbor.generationId === state.generationId;
        if (!isThere || !isTracked || state.deadline <= now || beats(assertMetric, state.winner))
          this.states.delete(on);
      } else if (!couldAssert || !assertMetric) {
        this.states.delete(on);
        this.send(on, INFINITE, this.source);
      } else if (state.deadline <= now) {
        this.win(on, assertMetric, now);
      }
      next = Math.min(next, this.states.get(on)?.deadline ?? Infinity);
    }
    return next;
  }

  private win(on: PimInterface, assertMetric: AssertMetric, now: number, source = this.source): void {
    this.states.set(on, { deadline: now + TIMERS.assert - TIMERS.assertOverride, sentAt: now });
    this.send(on, assertMetric, source);
  }

  private lose(on: PimInterface, winner: AssertMetric, now: number): void {
    const generationId = on.neighbors.get(winner.address)?.generationId;
    on.noteAssertWinner(winner.address);
    const former = this.states.get(on);
    const data = former?.winner && former.data;
    this.states.set(on, { winner, deadline: now + TIMERS.assert, generationId, data });
  }

  private send(on: PimInterface, { sharedTree, preference, metric }: Metric, source?: Address): void {
    on.send({ type: 'assert', group: this.group, source, sharedTree, preference, metric });
  }
}
