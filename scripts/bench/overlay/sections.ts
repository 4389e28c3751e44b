// The sections on the overlays. docs/internals/scale.md describes the method.
import { formatTable } from '../../../src/cli/table.js';
import { STALL_TARGET_MS } from '../control/stalls.js';
import { formatSpread as format, type Spread, spreadOf } from '../figures.js';
import { LISTENERS, measureBmld } from './bmld.js';
import type { BulkRun } from './bulk.js';
import { measureJoins, OVERLAYS } from './joins.js';
import { measureMvpn } from './mvpn.js';
import { measureRpf, type TableCase } from './rpf.js';

const JOINS = 51;
const JOIN_TARGET_MS = 10;
const BMLD = { groups: 1000, seconds: 2 };
const MVPN = { flows: 100_000, seconds: 10, megabytes: 1000 };
const RPF_TARGET_MS = 100;
const RPF_TABLES: readonly TableCase[] = [
  { routes: 500, through: 'access' },
  { routes: 30_000, through: 'access' },
  { routes: 1_000_000, through: 'access' },
  { routes: 1_000_000, through: 'core' },
];

export interface OverlayOptions {
  /** Labs for each figure of `bmld` and `mvpn`. */
  readonly repeats: number;
  /** Shares of the full size. */
  readonly sizes: readonly number[];
  readonly signal: AbortSignal;
}

interface BulkCase {
  readonly name: string;
  readonly targets: { readonly seconds: number; readonly megabytes?: number };
  measure(): Promise<BulkRun>;
}

async function joins({ signal }: OverlayOptions): Promise<object> {
  console.log(`\nFrom an IGMP join to the first packet, across 4 routers: median and range of ${JOINS}\n`);
  const rows = [];
  for (const overlay of OVERLAYS) {
    const { joinsMs, stallMs } = await measureJoins(overlay, JOINS, signal);
    rows.push({ overlay, ms: spreadOf(joinsMs), targetMs: JOIN_TARGET_MS, stallMs: Math.round(stallMs) });
  }
  console.log(
    formatTable(rows, {
      Overlay: (row) => row.overlay,
      Milliseconds: (row) => format(row.ms),
      Target: (row) => row.targetMs,
      'Stall ms': (row) => row.stallMs,
      Met: (row) => row.ms.median <= row.targetMs && row.stallMs <= STALL_TARGET_MS,
    }),
  );
  return { joins: rows };
}

async function bulk(title: string, cases: readonly BulkCase[], repeats: number): Promise<object[]> {
  console.log(`\n${title}: median and range of ${repeats}\n`);
  const series = cases.map((each) => ({ each, runs: [] as BulkRun[] }));
  for (let round = 0; round < repeats; round++) {
    for (const { each, runs } of series) runs.push(await each.measure());
  }
  const rows = series.map(({ each: { name, targets }, runs }) => {
    const figure = (key: keyof BulkRun): Spread => spreadOf(runs.flatMap((run) => run[key] ?? []));
    return {
      name,
      targets,
      seconds: figure('seconds'),
      cpuSeconds: figure('cpuSeconds'),
      megabytes: figure('megabytes'),
      stallMs: figure('stallMs'),
      clearingStallMs: runs[0]?.clearingStallMs === undefined ? undefined : figure('clearingStallMs'),
    };
  });
  console.log(
    formatTable(rows, {
      Case: (row) => row.name,
      Seconds: (row) => format(row.seconds),
      Target: (row) => row.targets.seconds,
      'CPU s': (row) => format(row.cpuSeconds),
      'Peak MB': (row) => format(row.megabytes),
      'Stall ms': (row) => format(row.stallMs),
      'Stall ms, session down': (row) => row.clearingStallMs && format(row.clearingStallMs),
      Met: ({ seconds, megabytes, stallMs, targets }) =>
        seconds.median <= targets.seconds &&
        megabytes.median <= (targets.megabytes ?? Infinity) &&
        stallMs.median <= STALL_TARGET_MS,
    }),
  );
  return rows;
}

async function bmld({ sizes, repeats, signal }: OverlayOptions): Promise<object> {
  const cases = sizes.map((size): BulkCase => {
    const groups = Math.ceil(size * BMLD.groups);
    const name = `${LISTENERS} listeners, ${groups} groups each`;
    return { name, targets: { seconds: BMLD.seconds }, measure: () => measureBmld(groups, signal) };
  });
  return { bmld: await bulk('From BMLD reports to exact BitStrings', cases, repeats) };
}

async function mvpn({ sizes, repeats, signal }: OverlayOptions): Promise<object> {
  const cases = (['root', 'leaf'] as const).flatMap((role) =>
    sizes.map((size): BulkCase => {
      const flows = Math.ceil(size * MVPN.flows);
      const targets = { seconds: MVPN.seconds, megabytes: MVPN.megabytes };
      return { name: `${role}, ${flows} flows`, targets, measure: () => measureMvpn(role, flows, signal) };
    }),
  );
  return { mvpn: await bulk('From a BGP session to MVPN forwarding', cases, repeats) };
}

async function rpf({ sizes, signal }: OverlayOptions): Promise<object> {
  console.log("\nFrom a source's host route to its first packet, beside other routes: median and range\n");
  const rows = [];
  for (const { routes: most, through } of RPF_TABLES) {
    const table = { routes: Math.ceil(most * Math.max(...sizes)), through };
    const { routesMs, ...usage } = await measureRpf(table, signal);
    rows.push({ ...table, ms: spreadOf(routesMs), targetMs: RPF_TARGET_MS, ...usage });
  }
  console.log(
    formatTable(rows, {
      Routes: (row) => row.routes,
      Through: (row) => row.through,
      Milliseconds: (row) => format(row.ms),
      Target: (row) => row.targetMs,
      'CPU s, filling': (row) => row.cpuSeconds.toFixed(1),
      'Peak MB': (row) => Math.round(row.megabytes),
      'Stall ms': (row) => Math.round(row.stallMs),
      Met: (row) => row.ms.median <= row.targetMs && row.stallMs <= STALL_TARGET_MS,
    }),
  );
  return { rpf: rows };
}

export const OVERLAY_SECTIONS = { joins, bmld, mvpn, rpf };
