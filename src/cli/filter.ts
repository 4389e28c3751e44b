// The filters of every `show`. They read the JSON of a view, so that a new view needs no code for them.
import { parseAddress, parsePrefix, prefixContains } from '../net/address.js';
import { OperatorError } from '../util/errors.js';

export const FILTER_HELP = `
Filters, all of which must hold:
  WORD           some value contains it, in any case
  FIELD=VALUE    FIELD is a heading or a JSON key. VALUE is text, in which * is
                 anything, an address, a prefix, a range as 5-9, or a list: a,b
  FIELD!=VALUE   the opposite
  FIELD=         it has no value; FIELD!= asks for one
  FIELD>N        also <, >= and <=; quote these from the shell`;

type Leaf = string | number | boolean;
type Fields = Readonly<Record<string, unknown>>;
type Test = (leaf: Leaf) => boolean;

/** A table's columns, which a filter can name as well as the JSON keys. */
export type Headings = Readonly<Record<string, (row: never) => unknown>>;

export interface Filter {
  /** Absent for a bare word. */
  readonly field?: string;
  readonly holds: (leaves: readonly Leaf[]) => boolean;
}

/** How tables write the source of a (*,G), which has none. */
const ANY_SOURCE = '*';

const COMPARISONS: Readonly<Record<string, (value: number, bound: number) => boolean>> = {
  '<': (value, bound) => value < bound,
  '<=': (value, bound) => value <= bound,
  '>': (value, bound) => value > bound,
  '>=': (value, bound) => value >= bound,
};

const isFields = (value: unknown): value is Fields => typeof value === 'object' && value !== null;
const isRows = (value: unknown): value is Fields[] => Array.isArray(value) && isFields(value[0]);
const lowerCase = (leaf: Leaf): string => String(leaf).toLowerCase();

function leavesOf(value: unknown): Leaf[] {
  if (isFields(value)) return Object.values(value).flatMap(leavesOf);
  return value === undefined || value === null || value === '' ? [] : [value as Leaf];
}

function wildcardTest(pattern: string): Test {
  const pieces = pattern.split('*').map((piece) => piece.replace(/[^\w\s]/g, '\\$&'));
  const expression = new RegExp(`^${pieces.join('.*')}$`, 'is');
  return (leaf) =>
    expression.test(String(leaf)) || (typeof leaf === 'boolean' && expression.test(leaf ? 'yes' : 'no'));
}

function valueTest(wanted: string): Test {
  const isLike = wildcardTest(wanted);
  const prefix = parsePrefix(wanted);
  if (prefix) {
    const only = parseAddress(wanted);
    return (leaf) => {
      const found = typeof leaf === 'string' ? parsePrefix(leaf) : undefined;
      if (!found || only !== undefined) return found !== undefined && found.address === only;
      return found.length >= prefix.length && prefixContains(prefix, found.address);
    };
  }
  const [, first, last] = /^(\d+)-(\d+)$/.exec(wanted) ?? [];
  return (leaf) =>
    (typeof leaf === 'number' && leaf >= Number(first) && leaf <= Number(last)) || isLike(leaf);
}

export function parseFilter(text: string): Filter {
  const [, field, operator = '', value = ''] = /^([^!=<>]*)(!=|[<>=]=?)(.*)$/s.exec(text) ?? [];
  if (field === undefined) {
    const word = parseAddress(text) ?? text.toLowerCase();
    return { holds: (leaves) => leaves.some((leaf) => lowerCase(leaf).includes(word)) };
  }
  if (field.trim() === '')
    throw new OperatorError(`the filter "${text}" has no field; write one as state=up`);
  const compare = COMPARISONS[operator];
  if (compare) {
    const bound = Number(value.trim() || NaN);
    if (Number.isNaN(bound)) throw new OperatorError(`the filter "${text}" needs a number after ${operator}`);
    return {
      field,
      holds: (leaves) => leaves.some((leaf) => typeof leaf === 'number' && compare(leaf, bound)),
    };
  }
  const tests = value.split(',').map((each) => valueTest(each.trim()));
  const equals = (leaves: readonly Leaf[]): boolean =>
    value === '' ? leaves.length === 0 : leaves.some((leaf) => tests.some((test) => test(leaf)));
  return { field, holds: (leaves) => equals(leaves) !== (operator === '!=') };
}

/** `bfr-id` names `bfrId`, `bfrIds` and the heading `BFR-ids`; `up` names `Up (s)`. */
function namer(field: string): (key: string) => boolean {
  const bare = (name: string): string => name.toLowerCase().replace(/\(.*\)|[^a-z\d]/g, '');
  const name = bare(field);
  return (key) => [name, `${name}s`, `${name}es`].includes(bare(key));
}

/** The key path of every field in the rows, nested fields included. */
function pathsIn(rows: readonly Fields[]): string[][] {
  const inner = new Map<string, Fields[]>();
  for (const row of rows) {
    for (const [key, value] of Object.entries(row)) {
      const list = inner.get(key) ?? inner.set(key, []).get(key);
      if (isRows(value)) for (const each of value) list?.push(each);
      else if (isFields(value) && !Array.isArray(value)) list?.push(value);
    }
  }
  return [...inner].flatMap(([key, list]) => [[key], ...pathsIn(list).map((path) => [key, ...path])]);
}

/** Returns the row with its inner lists reduced to the matching entries, or undefined if nothing matches. */
function narrow(row: Fields, paths: readonly string[][], filter: Filter): Fields | undefined {
  const own = paths.flatMap(([key = '', ...rest]) => (rest.length === 0 ? [key] : []));
  const ownLeaves = own.flatMap((key) => leavesOf(row[key]));
  if (ownLeaves.length > 0 || own.length === paths.length) return filter.holds(ownLeaves) ? row : undefined;

  const narrowed: Record<string, unknown> = {};
  let [hasEntries, hasMatch] = [false, false];
  for (const key of new Set(paths.flatMap(([key = '', ...rest]) => (rest.length > 0 ? [key] : [])))) {
    const value = row[key];
    const rests = paths.filter((path) => path[0] === key && path.length > 1).map((path) => path.slice(1));
    const entries = [value].flat().filter(isFields);
    const kept = entries.flatMap((entry) => narrow(entry, rests, filter) ?? []);
    narrowed[key] = Array.isArray(value) ? kept : kept[0];
    hasEntries ||= entries.length > 0;
    hasMatch ||= kept.length > 0;
  }
  return (hasEntries ? hasMatch : filter.holds([])) ? { ...row, ...narrowed } : undefined;
}

/**
 * Compiles one filter. A field that no row has is refused, because a typo would otherwise look like an empty
 * table.
 */
function stepOf(
  filter: Filter,
  allPaths: readonly string[][],
  headings: Headings,
): (row: Fields) => Fields | undefined {
  if (filter.field === undefined) return (row) => (filter.holds(leavesOf(row)) ? row : undefined);
  const names = namer(filter.field);
  const named = allPaths.filter((path) => names(path.at(-1) ?? ''));
  // `group` means each `group` in a list of `groups`, not the list.
  const paths = named.filter((path) => !named.some((other) => other.slice(0, -1).join() === path.join()));
  const cells = Object.entries(headings).flatMap(([heading, cellOf]) => (names(heading) ? [cellOf] : []));
  if (cells.length > 0) {
    // A cell may be formatted differently from its JSON value, as `2,5-9` for BFR-ids. Either form may match.
    const keys = paths.flatMap((path) => (path.length === 1 ? path : []));
    return (row) => {
      const values = [...cells.map((cellOf) => cellOf(row as never)), ...keys.map((key) => row[key])];
      const leaves = leavesOf(
        values.filter((value) => value !== ANY_SOURCE && (Array.isArray(value) || !isFields(value))),
      );
      return filter.holds(leaves) ? row : undefined;
    };
  }
  if (paths.length > 0) return (row) => narrow(row, paths, filter);
  const known = [...new Set(allPaths.map((path) => path.at(-1)))].join(', ');
  throw new OperatorError(`no row has a field "${filter.field}"; the rows have ${known}`);
}

export function filterRows<Row>(
  rows: readonly Row[],
  filters: readonly Filter[],
  headings: Headings = {},
): readonly Row[] {
  if (filters.length === 0 || rows.length === 0) return rows;
  let kept = rows as readonly Fields[];
  const paths = pathsIn(kept);
  for (const step of filters.map((filter) => stepOf(filter, paths, headings))) {
    kept = kept.map(step).filter(isFields);
  }
  return kept as readonly Row[];
}
