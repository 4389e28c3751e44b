// The table that the benchmark prints.
import { type Cell, formatTable } from '../../src/cli/table.js';
import type { ContenderName } from './contenders/index.js';
import { type Figure, type Quartiles, ratioOf } from './figures.js';
import type { TransitRow } from './transit.js';

const LEGEND = `Millions of input packets a second: the median, and half the interquartile range.
wall: the router's core was saturated, and this is the rate at the sinks.
cpu:  it was not, and this is packets per second of its CPU time.
A ratio is the median of the rounds' ratios.`;

export function formatSpread({ median, lowerQuartile, upperQuartile }: Quartiles): string {
  return `±${((100 * (upperQuartile - lowerQuartile)) / 2 / median).toFixed(0)}%`;
}

export function formatFigure(figure: Figure): string {
  return `${(figure.median / 1e6).toFixed(3)} ${formatSpread(figure)} ${figure.method}`;
}

export function formatRatio(figure: Figure, baseline: Figure): string {
  const ratio = ratioOf(figure, baseline);
  return `${ratio.median.toFixed(2)} ${formatSpread(ratio)}`;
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
    columns[`bierd/${name}`] = ({ details }) =>
      details.bierd && details[name] && formatRatio(details.bierd, details[name]);
  }
  return [formatTable(rows, columns), '', LEGEND, ...rows.flatMap(lossNotes)].join('\n');
}
