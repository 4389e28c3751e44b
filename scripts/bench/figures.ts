// From timed runs to one figure.

/** By interface. */
export type PortHooks = Readonly<Record<string, 'xdp' | 'tc'>>;

export interface Run {
  /** Input packets that reached every one of their sinks. */
  readonly packets: number;
  /** The sum of each sink's shortfall against the sink that received most. */
  readonly lostCopies: number;
  readonly wallSeconds: number;
  /** Used by the router's core. */
  readonly cpuSeconds: number;
  readonly programNanoseconds: number;
}

export interface Quartiles {
  readonly median: number;
  readonly lowerQuartile: number;
  readonly upperQuartile: number;
}

/** Rates are input packets per second. */
export interface Figure extends Quartiles {
  /** Whether the rate is per second of wall-clock time, or of the router core's CPU time. */
  readonly method: 'wall' | 'cpu';
  readonly rates: readonly number[];
  readonly cpuNanosecondsPerPacket: number;
  /** 0 unless the kernel was timing BPF programs. */
  readonly programNanosecondsPerPacket: number;
  /** The share of the time that the router's core worked. */
  readonly busy: number;
  readonly lostCopies: number;
  /** Only for bierd. */
  readonly hooks?: PortHooks;
}

/** Below this share of busy time, the router was waiting for the generator or for its core. */
const SATURATED = 0.98;

export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const position = share * (sorted.length - 1);
  const below = sorted[Math.floor(position)] ?? NaN;
  const above = sorted[Math.ceil(position)] ?? NaN;
  return below + (above - below) * (position % 1);
}

function quartilesOf(values: readonly number[], decimals: number): Quartiles {
  const at = (share: number): number => Number(quantile(values, share).toFixed(decimals));
  return { median: at(0.5), lowerQuartile: at(0.25), upperQuartile: at(0.75) };
}

/** The ratio is taken round by round, so that the machine's drift cancels. */
export function ratioOf(figure: Figure, baseline: Figure): Quartiles {
  const ratios = figure.rates.map((rate, round) => rate / (baseline.rates[round] ?? NaN));
  return quartilesOf(ratios, 3);
}

export function figureOf(runs: readonly Run[], forced?: Figure['method']): Figure {
  const medianOf = (value: (run: Run) => number): number => quantile(runs.map(value), 0.5);
  const busy = medianOf((run) => run.cpuSeconds / run.wallSeconds);
  const method = forced ?? (busy >= SATURATED ? 'wall' : 'cpu');
  const rates = runs.map((run) => Math.round(run.packets / run[`${method}Seconds`]));
  return {
    method,
    ...quartilesOf(rates, 0),
    rates,
    cpuNanosecondsPerPacket: Math.round(medianOf((run) => (1e9 * run.cpuSeconds) / run.packets)),
    programNanosecondsPerPacket: Math.round(medianOf((run) => run.programNanoseconds / run.packets)),
    busy: Number(busy.toFixed(3)),
    lostCopies: runs.reduce((sum, run) => sum + run.lostCopies, 0),
  };
}

export interface Spread {
  readonly median: number;
  readonly least: number;
  readonly most: number;
  readonly values: readonly number[];
}

export function spreadOf(exact: readonly number[]): Spread {
  const round = (value: number): number => Number(value.toPrecision(3));
  const values = exact.map(round);
  return {
    median: round(quantile(exact, 0.5)),
    least: Math.min(...values),
    most: Math.max(...values),
    values,
  };
}

export const formatSpread = ({ median, least, most }: Spread): string => `${median} (${least}-${most})`;
