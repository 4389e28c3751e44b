import type { SinkHook } from '../sinks.js';
import type { Neighbor } from '../traffic.js';

/** One way to forward from a network's input to its ports. */
export interface Contender {
  readonly sinkHook: SinkHook;
  /** Whether copies are masked and addressed as BIER requires; otherwise they equal the input. */
  readonly speaksBier: boolean;
  start?(signal: AbortSignal): Promise<void> | void;
  /** Tells a contender that cannot read a BitString where the copies go. */
  select?(neighbors: readonly Neighbor[]): Promise<void> | void;
  /** How many packets have taken a slow path that traffic soon makes needless. */
  coldPackets?(): Promise<number>;
  /** What its BPF programs have run for in all, while the kernel kept that count. */
  programNanoseconds?(): number;
  /** Removes what would outlive the network. Also called after a start that failed. */
  stop?(): Promise<void>;
}
