import type { FlowName } from '../../bier/flows.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';

export type TrafficReader = (name: FlowName) => { readonly packets: number; readonly bytes: number };

export interface MeterRules {
  readonly sourceTimeout: number;
  readonly switchToSelective?: { readonly threshold: number; readonly holdDown: number };
}

const SAMPLE_INTERVAL_MS = 1000;
/** With more than 20,000 meters, each is read less often. */
const SAMPLES_PER_TICK = 1000;
const TICK_MS = 50;

/** Derives from a flow's byte count whether it is active, and whether it is over the S-PMSI threshold. */
export class Meter {
  /** The flow has had traffic within the source timeout. */
  isActive = false;
  /** The flow has been over the threshold within the hold-down time. */
  isFast = false;
  private activeAt = -Infinity;
  private fastAt = -Infinity;

  constructor(
    readonly name: FlowName,
    public sampledAt: number,
    private bytes: number,
    private readonly rules: () => MeterRules,
    private readonly onChange: () => void,
  ) {}

  sawPacket(now: number): void {
    this.activeAt = now;
    this.judge(now);
  }

  sample(now: number, bytes: number): void {
    const bitsPerSecond = (8000 * (bytes - this.bytes)) / (now - this.sampledAt);
    if (bitsPerSecond > 0) this.activeAt = now;
    if (bitsPerSecond >= (this.rules().switchToSelective?.threshold ?? Infinity)) this.fastAt = now;
    this.bytes = bytes;
    this.sampledAt = now;
    this.judge(now);
  }

  private judge(now: number): void {
    const { sourceTimeout, switchToSelective } = this.rules();
    const isActive = now - this.activeAt < sourceTimeout;
    const isFast = now - this.fastAt <= (switchToSelective?.holdDown ?? 0);
    if (isActive === this.isActive && isFast === this.isFast) return;
    this.isActive = isActive;
    this.isFast = isFast;
    this.onChange();
  }
}

/** Reads the meters in turn, each once a second, a bounded number at a time. */
export class Meters {
  /** The one read longest ago comes first. */
  private readonly queue = new Set<Meter>();
  private readonly alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly traffic: TrafficReader,
  ) {
    this.alarm = new Alarm(clock, () => this.tick());
  }

  get size(): number {
    return this.queue.size;
  }

  open(name: FlowName, rules: () => MeterRules, onChange: () => void): Meter {
    const meter = new Meter(name, this.clock.now(), this.traffic(name).bytes, rules, onChange);
    this.queue.add(meter);
    this.alarm.ringWithin(SAMPLE_INTERVAL_MS);
    return meter;
  }

  close(meter: Meter): void {
    this.queue.delete(meter);
    if (this.queue.size === 0) this.alarm.cancel();
  }

  private tick(): void {
    const now = this.clock.now();
    let budget = SAMPLES_PER_TICK;
    for (const meter of this.queue) {
      const due = meter.sampledAt + SAMPLE_INTERVAL_MS;
      if (due > now || budget-- === 0) return this.alarm.ringBy(Math.max(due, now + TICK_MS));
      meter.sample(now, this.traffic(meter.name).bytes);
      this.queue.delete(meter);
      this.queue.add(meter);
    }
  }
}
