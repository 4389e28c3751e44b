import { OperatorError } from '../../../src/util/errors.js';
import type { PortHooks } from '../figures.js';
import type { SinkHook } from '../sinks.js';
import type { Neighbor } from '../traffic.js';

/** The contender declines a workload that it cannot do on this machine. */
export class Unsupported extends OperatorError {}

/** One way to forward from a network's input to its ports. */
export interface Contender {
  /** Read once it has started. */
  readonly sinkHook: SinkHook;
  /** Whether copies are masked and addressed as BIER requires; otherwise they equal the input. */
  readonly speaksBier: boolean;
  /** The process that holds its BPF maps, if not this one. */
  readonly pid?: number;
  /** For a contender that chooses them. */
  hooks?(): PortHooks;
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
