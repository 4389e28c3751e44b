import { printable } from '../util/text.js';
import { type Filter, filterRows } from './filter.js';

/** Numbers are aligned right. A list is joined with commas. What is absent or empty shows as `-`. */
export type Cell = string | number | boolean | undefined | readonly (string | number)[];

/** Each heading with the cell that it takes from a row. */
export type Columns<Row> = Readonly<Record<string, (row: Row) => Cell>>;

/** One `bierctl show` command. */
export interface ShowCommand<Result = never> {
  /** The daemon's name for the view, as `isis neighbors`. */
  readonly view: string;
  readonly description: string;
  /** Not called for an empty list. Must pass outside text through `printable`, as `formatTable` does. */
  readonly format: (result: Result) => string;
  /** By default the result is a list of rows, or one row. */
  readonly filter?: (result: Result, filters: readonly Filter[]) => unknown;
  /** For the help: filters, each with what it shows. */
  readonly examples?: Readonly<Record<string, string>>;
}

/** A wider cell shifts only the rest of its own line, and does not widen the column. */
const MAX_COLUMN_WIDTH = 48;

function formatCell(cell: Cell): string {
  if (typeof cell === 'boolean') return cell ? 'yes' : 'no';
  return printable(String(cell ?? '')) || '-';
}

export function formatTable<Row>(rows: readonly Row[], columns: Columns<Row>): string {
  const aligned = Object.entries(columns).map(([heading, cellOf]) => {
    const cells = rows.map(cellOf);
    const texts = [heading, ...cells.map(formatCell)];
    const width = texts.reduce(
      (widest, { length }) => Math.max(widest, Math.min(length, MAX_COLUMN_WIDTH)),
      0,
    );
    const numeric = cells.some((cell) => typeof cell === 'number');
    return texts.map((text) => (numeric ? text.padStart(width) : text.padEnd(width)));
  });
  const line = (index: number): string =>
    aligned
      .map((column) => column[index])
      .join('  ')
      .trimEnd();
  return Array.from({ length: rows.length + 1 }, (_, index) => line(index)).join('\n');
}

/** The command for a view that is a list of rows. */
export function tableOf<Row>(
  view: string,
  description: string,
  columns: Columns<Row>,
  examples?: ShowCommand['examples'],
): ShowCommand<readonly Row[]> {
  return {
    view,
    description,
    examples,
    format: (rows) => formatTable(rows, columns),
    filter: (rows, filters) => filterRows(rows, filters, columns),
  };
}
