// The table that the benchmark prints.
import { type Cell, formatTable } from '../../src/cli/table.js';
import type { ContenderName } from './contenders/index.js';
import type { Figure } from './figures.js';
import type { TransitRow } from './transit.js';

const LEGEND = `Millions of input packets a second: the median, and half the interquartile range.
wall: the router's core was saturated, and this is the rate at the sinks.
cpu:  it was not, and this is packets per second of its CPU time.`;

export function formatFigure({ median, lowerQuartile, upperQuartile, method }: Figure): string {
  const spread = (100 * (upperQuartile - lowerQuartile)) / 2 / median;
  return `${(median / 1e6).toFixed(3)} ±${spread.toFixed(0)}% ${method}`;
}

function lossNotes({ fanOut, details }: TransitRow): string[] {
  return Object.entries(details)
    .filter(([, { lostCopies }]) => lostCopies > 0)
    .map(([name, { lostCopies }]) => `${name} lost ${lostCopies} copies at fan-out ${fanOut}.`);
}

export function formatTransit(rows: readonly TransitRow[], contenders: readonly ContenderName[]): string {
  const columns: Record<string, (row: TransitRow) => Cell> = { 'Fan-out': (row) => row.fanOut };
  for (const name of contenders)
    columns[name] = ({ details }) => details[name] && formatFigure(details[name]);
  const baselines = contenders.includes('bierd') ? contenders.filter((name) => name !== 'bierd') : [];
  for (const name of baselines) {
    columns[`bierd/${name}`] = (row) => row.bierd && row[name] && (row.bierd / row[name]).toFixed(2);
  }
  return [formatTable(rows, columns), '', LEGEND, ...rows.flatMap(lossNotes)].join('\n');
}
