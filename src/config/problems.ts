import { OperatorError } from '../util/errors.js';
import { printable } from '../util/text.js';

/** A file that cannot be used. The message has one line per problem. */
export class ConfigError extends OperatorError {}

/** Keys and list indexes, from the top of a document down. */
export type Path = readonly PropertyKey[];

/** Notes a problem with the value at `path`. Messages read `what is wrong; the remedy`. */
export type Report = (path: Path, message: string) => void;

export interface Problem {
  readonly path: Path;
  readonly message: string;
}

export interface LocatedProblem extends Problem {
  /** Index into the file's text. */
  readonly offset: number;
}

/** A problem after which the file cannot be parsed any further. */
export class SyntaxProblem extends Error implements LocatedProblem {
  constructor(
    readonly offset: number,
    message: string,
    readonly path: Path = [],
  ) {
    super(message);
  }
}

const MAX_SHOWN = 20;
const MAX_QUOTED = 60;

/** Collecting stops here, so that a mistake repeated on every line of a large file stays cheap. */
export const MAX_COLLECTED = 100;

function shorten(text: string): string {
  return text.length > MAX_QUOTED ? `${text.slice(0, MAX_QUOTED)}...` : text;
}

/** Text from the file, for use in a message. */
export function quote(text: string): string {
  return `"${printable(shorten(text))}"`;
}

/** As `instances[0].name`. */
export function formatPath(path: Path): string {
  const steps = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${shorten(String(step))}`));
  return steps.join('').replace(/^\./, '');
}

/** As `LINE:COLUMN`, both from 1. */
function position(text: string, offset: number): string {
  let line = 1;
  let lineStart = 0;
  for (let end = text.indexOf('\n'); end >= 0 && end < offset; end = text.indexOf('\n', lineStart)) {
    line++;
    lineStart = end + 1;
  }
  return `${line}:${offset - lineStart + 1}`;
}

/** A problem with the file as a whole. */
export function fileError(fileName: string, message: string): ConfigError {
  return new ConfigError(printable(`${fileName}: ${message}`));
}

export function locatedError(
  fileName: string,
  text: string,
  problems: readonly LocatedProblem[],
): ConfigError {
  const lines = problems
    .toSorted((a, b) => a.offset - b.offset)
    .slice(0, MAX_SHOWN)
    .map(({ offset, path, message }) => {
      const key = path.length > 0 ? `${formatPath(path)}: ` : '';
      return `${fileName}:${position(text, offset)}: ${key}${message}`;
    });
  if (problems.length > MAX_SHOWN) {
    const more = `${problems.length >= MAX_COLLECTED ? 'at least ' : ''}${problems.length - MAX_SHOWN}`;
    lines.push(`${fileName}: and ${more} more`);
  }
  return new ConfigError(lines.map(printable).join('\n'));
}
