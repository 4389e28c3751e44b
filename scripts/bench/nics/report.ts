// The table of the section `nics`.
import { formatTable } from '../../../src/cli/table.js';
import type { Figure, Quartiles } from '../figures.js';
import { formatFigure, formatSpread } from '../report.js';

export interface NicsRow {
  readonly case: string;
  readonly title: string;
  readonly fanOut: number;
  readonly target?: number;
  readonly ratio?: Quartiles;
  readonly lane?: Figure;
  readonly baseline?: Figure;
  /** Why the row has no figures. */
  readonly refusal?: string;
}

/** Below this share of busy time, a rate by the clock is not the router's limit. */
const STARVED = 0.95;

const LEGEND = `Millions of input packets a second, by the clock (wall) or by the router's CPU time (cpu).
A ratio is the median of the rounds' ratios, and a spread is half the interquartile range.
Hooks: how many of bierd's ports are on each, for the rate and then for its baseline.`;

function formatHooks(figure: Figure | undefined): string {
  const hooks = Object.values(figure?.hooks ?? {});
  const counts = [...new Set(hooks)].map((hook) => `${hooks.filter((each) => each === hook).length} ${hook}`);
  return counts.join(' + ') || '-';
}

function notesOf(row: NicsRow): string[] {
  if (row.refusal) return [`${row.case} was refused: ${row.refusal}`];
  const lost = {
    [row.case]: row.lane?.lostCopies,
    [`The baseline of ${row.case}`]: row.baseline?.lostCopies,
  };
  const losses = Object.entries(lost).flatMap(([name, copies]) =>
    copies ? `${name} lost ${copies} copies at fan-out ${row.fanOut}.` : [],
  );
  const isStarved = row.baseline?.method === 'wall' && row.baseline.busy < STARVED;
  return isStarved
    ? [...losses, `The baseline of ${row.case} did not fill its core, so the ratio is too high.`]
    : losses;
}

export function formatNics(rows: readonly NicsRow[]): string {
  const table = formatTable(rows, {
    Case: (row) => row.case,
    Compares: (row) => row.title,
    'Fan-out': (row) => row.fanOut,
    Rate: ({ lane }) => lane && formatFigure(lane),
    Baseline: ({ baseline }) => baseline && formatFigure(baseline),
    Ratio: ({ ratio }) => ratio?.median.toFixed(3),
    Spread: ({ ratio }) => ratio && formatSpread(ratio),
    Target: ({ target }) => target?.toFixed(2),
    Met: ({ ratio, target }) => (ratio && target ? ratio.median >= target : undefined),
    Hooks: ({ lane, baseline }) => `${formatHooks(lane)} / ${formatHooks(baseline)}`,
  });
  return [table, '', LEGEND, ...rows.flatMap(notesOf)].join('\n');
}
