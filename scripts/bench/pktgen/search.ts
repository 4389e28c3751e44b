// The throughput test of RFC 2544 §26.1: the highest rate at which no frame is lost.
import { encapsulationOverhead } from '../../../src/bier/header.js';

export const BSL = 256;
/** The preamble and the gap between frames. */
const WIRE_OVERHEAD = 20;

export interface Trial {
  readonly askedPerSecond: number;
  /** What the generator reached. */
  readonly packetsPerSecond: number;
  readonly expected: number;
  readonly received: number;
}

export interface Throughput {
  readonly packetsPerSecond: number;
  readonly shareOfLineRate: number;
  /** Unless it is `router`, the router may be faster than the figure. */
  readonly limitedBy: 'router' | 'link' | 'generator';
  readonly trials: readonly Trial[];
}

/** The input rate at which the copies fill the router's output link. `frameBytes` includes the FCS. */
export function lineRate(megabits: number, frameBytes: number, fanOut: number): number {
  return (megabits * 1e6) / (8 * fanOut * (frameBytes + encapsulationOverhead(BSL) + WIRE_OVERHEAD));
}

/** A stray frame fails a trial too, since it could stand in for a lost one. */
const isLossless = ({ expected, received }: Trial): boolean => received === expected;

/** Halves the interval until it is narrower than `resolution` of the line rate. */
export async function findThroughput(
  line: number,
  resolution: number,
  attempt: (packetsPerSecond: number) => Promise<Trial>,
): Promise<Throughput> {
  const trials: Trial[] = [];
  let [low, high] = [0, line];
  for (let rate = line; high - low > resolution * line; rate = (low + high) / 2) {
    const trial = await attempt(rate);
    trials.push(trial);
    if (isLossless(trial)) low = rate;
    else high = rate;
  }
  const best = Math.max(0, ...trials.filter(isLossless).map((trial) => trial.packetsPerSecond));
  const atLineRate = best >= (1 - resolution) * line ? 'link' : 'generator';
  return {
    packetsPerSecond: best,
    shareOfLineRate: best / line,
    limitedBy: trials.every(isLossless) ? atLineRate : 'router',
    trials,
  };
}
