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
  /** The packets so far that took a slow path because the contender was still warming up. */
  coldPackets?(): Promise<number>;
  /** The total run time of its BPF programs while the kernel's BPF statistics were on. */
  programNanoseconds?(): number;
  /** Removes what would outlive the network. Also called after a start that failed. */
  stop?(): Promise<void>;
}
