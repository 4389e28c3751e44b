// One role at each fan-out, beside the kernel's other ways to copy packets.
import { compare, type RunOptions } from './compare.js';
import type { ContenderName } from './contenders/index.js';
import type { Figure } from './figures.js';
import type { Shape } from './workload.js';

export interface TransitOptions extends RunOptions {
  readonly fanOuts: readonly number[];
  readonly contenders: readonly ContenderName[];
}

type ByContender<T> = Partial<Record<ContenderName, T>>;

/** Each contender's median in input packets per second, and what is behind it. */
export interface TransitRow extends ByContender<number> {
  readonly fanOut: number;
  readonly details: ByContender<Figure>;
}

export async function measureTransit(
  options: TransitOptions,
  shape: Partial<Shape> = {},
): Promise<TransitRow[]> {
  const lanes = options.contenders.map((contender) => ({ name: contender, contender, shape }));
  return (await compare(lanes, options.fanOuts, options)).map(({ fanOut, details }) => {
    const medians = Object.entries(details).map(([name, { median }]) => [name, median] as const);
    return { fanOut, ...Object.fromEntries(medians), details };
  });
}
