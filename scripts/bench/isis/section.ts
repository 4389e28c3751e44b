// The section on IS-IS. docs/internals/scale.md describes the method.
import { formatTable } from '../../../src/cli/table.js';
import { STALL_TARGET_MS } from '../control/stalls.js';
import { formatSpread, spreadOf } from '../figures.js';
import { type BierdRun, type Change, measureBierd } from './bierd.js';
import { LINKS_PER_ROUTER } from './domain.js';
import { measureFrr } from './frr.js';

export interface IsisOptions {
  /** The sizes of the domain. */
  readonly routers: readonly number[];
  /** Labs for each size, and LSP changes in each lab. */
  readonly repeats: number;
  readonly changes: number;
  readonly signal: AbortSignal;
}

const targetMsFor = (routers: number): number => (routers <= 1000 ? 20 : 250);

export async function isisSection({ routers, repeats, changes, signal }: IsisOptions): Promise<object> {
  console.log(
    `\nFrom an LSP to the BIFT: median and range of ${changes} changes in each of ${repeats} labs\n`,
  );
  const series = routers.map((size) => ({ size, runs: [] as BierdRun[], frr: [] as number[] }));
  for (let round = 0; round < repeats; round++) {
    for (const { size, runs, frr } of series) {
      runs.push(await measureBierd(size, changes, signal));
      frr.push(...(await measureFrr(size, changes, signal)));
    }
  }
  const rows = series.map(({ size, runs, frr }) => {
    const ofChanges = (key: keyof Change): number[] =>
      runs.flatMap((run) => run.changes.map((each) => each[key]));
    return {
      routers: size,
      links: LINKS_PER_ROUTER * size,
      moved: Math.min(...ofChanges('moved')),
      ms: spreadOf(ofChanges('ms')),
      targetMs: targetMsFor(size),
      spfMs: spreadOf(ofChanges('spfMs')),
      routesMs: spreadOf(ofChanges('routesMs')),
      frrSpfMs: spreadOf(frr),
      stallMs: spreadOf(ofChanges('stallMs')),
      loadSeconds: spreadOf(runs.map((run) => run.loadSeconds)),
      loadStallMs: spreadOf(runs.map((run) => run.loadStallMs)),
      megabytes: spreadOf(runs.map((run) => run.megabytes)),
    };
  });
  console.log(
    formatTable(rows, {
      Routers: (row) => row.routers,
      Moved: (row) => row.moved,
      Milliseconds: (row) => formatSpread(row.ms),
      Target: (row) => row.targetMs,
      'All routes ms': (row) => formatSpread(row.routesMs),
      'SPF ms': (row) => formatSpread(row.spfMs),
      'FRR SPF ms': (row) => formatSpread(row.frrSpfMs),
      'Stall ms': (row) => formatSpread(row.stallMs),
      'First load s': (row) => formatSpread(row.loadSeconds),
      'Its stall ms': (row) => formatSpread(row.loadStallMs),
      'Peak MB': (row) => formatSpread(row.megabytes),
      Met: (row) =>
        row.ms.median <= row.targetMs &&
        row.spfMs.median <= row.frrSpfMs.median &&
        Math.max(row.stallMs.median, row.loadStallMs.median) <= STALL_TARGET_MS,
    }),
  );
  return { isis: rows };
}
