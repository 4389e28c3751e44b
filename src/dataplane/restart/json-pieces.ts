// The tables of a large domain take tens of milliseconds to turn into JSON, so that is done piece by piece.
import type { Birt } from '../../bier/routes.js';

const ROWS_PER_PIECE = 32;

/** Arrays and Maps come in several pieces. A Map becomes an array of pairs. */
export function* jsonPieces(value: unknown): Generator<string> {
  const rows: unknown = value instanceof Map ? [...value] : value;
  if (!Array.isArray(rows)) {
    yield JSON.stringify(rows);
    return;
  }
  yield '[';
  for (let at = 0; at < rows.length; at += ROWS_PER_PIECE)
    yield (at > 0 ? ',' : '') + JSON.stringify(rows.slice(at, at + ROWS_PER_PIECE)).slice(1, -1);
  yield ']';
}

export function* birtPieces(tables: readonly Birt[]): Generator<string> {
  yield '[';
  for (const [index, { routes, ...rest }] of tables.entries()) {
    yield `${index > 0 ? ',' : ''}${JSON.stringify(rest).slice(0, -1)},"routes":`;
    yield* jsonPieces(routes);
    yield '}';
  }
  yield ']';
}
