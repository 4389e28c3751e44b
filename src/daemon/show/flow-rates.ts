// Rates need two readings. The first is taken in the background, so that `show flows` answers at once.
import { flowId, type FlowName } from '../../bier/flows.js';
import type { Traffic } from '../../dataplane/types.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { startSlice } from '../../util/slices.js';

/** Each flow costs a system call, so a large table is read in batches, and its rates span a longer time. */
const FLOWS_PER_BATCH = 256;
const BATCH_MS = 250;
const MIN_ROUND_MS = 1000;

export interface Rate {
  readonly packetsPerSecond: number;
  readonly bitsPerSecond: number;
}

export interface FlowMeters {
  flows(): Iterable<FlowName>;
  flowTraffic(name: FlowName): Traffic;
}

interface Reading extends Traffic {
  readonly at: number;
}

interface Round {
  readonly startedAt: number;
  /** Only of flows that have had traffic. */
  readonly readings: Map<string, Reading>;
}

export class FlowRates {
  private readonly alarm: Alarm;
  private unread: FlowName[] = [];
  /** The flows of the current batch that are still to be read. */
  private batch: FlowName[] = [];
  private current: Round | undefined;
  private previous: Round | undefined;

  constructor(
    private readonly meters: FlowMeters,
    private readonly clock: Clock,
  ) {
    this.alarm = new Alarm(clock, () => this.readSlice());
  }

  start(): void {
    if (!this.current) this.readSlice();
  }

  close(): void {
    this.alarm.cancel();
  }

  /** The average between the last whole round and `traffic`, which has just been read. */
  rateOf(name: FlowName, traffic: Traffic): Rate {
    const round = this.previous;
    if (!round || traffic.packets === 0) return { packetsPerSecond: 0, bitsPerSecond: 0 };
    const reading = round.readings.get(flowId(name));
    // A flow that was deleted and added again counts from zero.
    const isContinued = reading && reading.packets <= traffic.packets && reading.bytes <= traffic.bytes;
    const before = isContinued ? reading : { at: round.startedAt, packets: 0, bytes: 0 };
    const seconds = (this.clock.now() - before.at) / 1000;
    return {
      packetsPerSecond: Math.round((10 * (traffic.packets - before.packets)) / seconds) / 10,
      bitsPerSecond: Math.round((8 * (traffic.bytes - before.bytes)) / seconds),
    };
  }

  private readSlice(): void {
    const at = this.clock.now();
    if (!this.current || this.unread.length + this.batch.length === 0) {
      this.previous = this.current;
      this.current = { startedAt: at, readings: new Map() };
      this.unread = [...this.meters.flows()];
    }
    if (this.batch.length === 0) this.batch = this.unread.splice(-FLOWS_PER_BATCH);
    const isOver = startSlice(this.clock);
    for (let flow; (flow = this.batch.pop());) {
      const traffic = this.meters.flowTraffic(flow);
      if (traffic.packets > 0) this.current.readings.set(flowId(flow), { ...traffic, at });
      if (isOver() && this.batch.length > 0) return this.alarm.ringWithin(0);
    }
    const nextRound = this.unread.length === 0 ? this.current.startedAt + MIN_ROUND_MS : 0;
    this.alarm.ringBy(Math.max(at + BATCH_MS, nextRound));
  }
}
