// Measures several lanes, each a contender with a workload, at each fan-out. Their runs are interleaved, so
// that a slow spell of the machine affects all lanes alike.
import type { Contender } from './contenders/contender.js';
import { CONTENDERS, type ContenderName } from './contenders/index.js';
import type { Figure, Run } from './figures.js';
import { Network } from './network.js';
import { type Measuring, Rig } from './rig.js';
import { type Shape, USUAL_SHAPE, Workload } from './workload.js';

export interface Lane extends Measuring {
  readonly contender: ContenderName;
  readonly shape?: Partial<Shape>;
}

export interface RunOptions {
  readonly runs: number;
  readonly seconds: number;
  readonly routerCpu: number;
  readonly signal: AbortSignal;
}

export interface Comparison {
  readonly fanOut: number;
  /** By lane. */
  readonly details: Readonly<Record<string, Figure>>;
}

async function measureFanOut(rigs: readonly Rig[], fanOut: number, options: RunOptions): Promise<Comparison> {
  for (const rig of rigs) await rig.prepare(fanOut, options.signal);
  const series = rigs.map((rig) => ({ rig, runs: [] as Run[] }));
  for (let round = 0; round < options.runs; round++) {
    for (const { rig, runs } of round % 2 === 0 ? series : series.toReversed()) {
      options.signal.throwIfAborted();
      runs.push(await rig.run(fanOut, options.seconds));
    }
  }
  return {
    fanOut,
    details: Object.fromEntries(series.map(({ rig, runs }) => [rig.name, rig.figureOf(runs)])),
  };
}

export async function compare(
  lanes: readonly Lane[],
  fanOuts: readonly number[],
  options: RunOptions,
): Promise<Comparison[]> {
  const contenders: Contender[] = [];
  const networks: Network[] = [];
  try {
    const rigs: Rig[] = [];
    for (const lane of lanes) {
      options.signal.throwIfAborted();
      const workload = new Workload({ ...USUAL_SHAPE, ...lane.shape }, fanOuts);
      const network = new Network(workload.neighbors, workload.shape);
      networks.push(network);
      await network.build();
      const contender = CONTENDERS[lane.contender](network, workload);
      contenders.push(contender);
      await contender.start?.(options.signal);
      rigs.push(new Rig(lane, contender, network, workload, options.routerCpu));
    }
    const rows: Comparison[] = [];
    for (const fanOut of fanOuts) rows.push(await measureFanOut(rigs, fanOut, options));
    return rows;
  } finally {
    // One that fails must not leave the others running.
    const stops = contenders.map(async (contender) => contender.stop?.());
    await Promise.allSettled(stops);
    for (const network of networks) await network.remove();
    await Promise.all(stops);
  }
}
