// The section on listed routers. docs/internals/scale.md describes the method.
import { formatTable } from '../../../src/cli/table.js';
import { formatSpread, spreadOf } from '../figures.js';
import { type Change, CHANGES, measureRouters } from './measure.js';

const ROUTERS = 1000;
const TARGET_MS = 10;

export interface RoutersOptions {
  /** Labs for each case, and changes in each lab. */
  readonly repeats: number;
  readonly changes: number;
  readonly signal: AbortSignal;
}

export async function routersSection({ repeats, changes, signal }: RoutersOptions): Promise<object> {
  const sample = `${changes} changes in each of ${repeats} labs`;
  console.log(`\nFrom a kernel route to the BIFT, with ${ROUTERS} routers: median and range of ${sample}\n`);
  const series = [true, false].flatMap((isAdjacent) =>
    CHANGES.map((change) => ({ routers: ROUTERS, change, isAdjacent, runs: [] as Change[] })),
  );
  for (let round = 0; round < repeats; round++)
    for (const each of series) each.runs.push(...(await measureRouters(each, changes, signal)));
  const rows = series.map(({ runs, ...each }) => ({
    ...each,
    ms: spreadOf(runs.map(({ ms }) => ms)),
    targetMs: TARGET_MS,
    stallMs: spreadOf(runs.map(({ stallMs }) => stallMs)),
  }));
  console.log(
    formatTable(rows, {
      'Next hops': (row) => (row.isAdjacent ? 'listed' : 'without BIER'),
      Change: (row) => row.change,
      Milliseconds: (row) => formatSpread(row.ms),
      Target: (row) => row.targetMs,
      'Stall ms': (row) => formatSpread(row.stallMs),
      Met: (row) => row.ms.median <= row.targetMs,
    }),
  );
  return { routers: rows };
}
