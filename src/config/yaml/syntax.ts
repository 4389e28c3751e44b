import { parseEvents, YAMLException, type Event } from 'js-yaml';
import { SyntaxProblem } from '../problems.js';

const MAX_DEPTH = 32;

const CHECK_LAYOUT = 'check the indentation, brackets and quotes here and on the line above';

/** Replacements for the parser's messages that do not tell an operator what to do. */
const EXPLANATIONS: readonly (readonly [reason: RegExp, message: string])[] = [
  [/^tab characters/, 'a tab is used as indentation; indent with spaces'],
  [
    /^bad indentation|document separator is expected/,
    'this does not fit here; put each key on its own line, aligned with its siblings, and quote a value that has ": " in it or starts with a symbol',
  ],
  [/multiline key|expected ':' after/, 'expected "key: value"; put a colon and a space after the key'],
  [
    /^deficient indentation|^unexpected end/,
    'a bracket or quote is still open here; close it, or indent the lines that continue it',
  ],
  [
    /^name of an (alias|anchor)/,
    'a lone * or & is YAML syntax; quote it, or leave the key out to mean "any"',
  ],
  [/^nesting exceeded/, `nested more than ${MAX_DEPTH} deep; close or remove some levels`],
];

/**
 * YAML forbids a closing bracket in its key's column, where people often put it. Indenting it keeps line
 * numbers.
 */
export function indentClosingBrackets(text: string): string {
  return text.replace(/\n( *[\]}])/g, '\n $1');
}

/**
 * YAML takes the last colon of `2001:db8::` for the end of a key, and a no-break space pasted from a web page
 * for a letter. Both are masked, for the parser only: offsets do not change, and values come from the
 * original text.
 */
function maskForParser(text: string): string {
  return text.replace(/(?<!:)::(?=[\s,\]}]|$)/g, ':_').replaceAll('\u00a0', ' ');
}

/** The offset of the last line above `offset` that is neither blank nor a comment. */
function lineAbove(text: string, offset: number): number {
  for (let end = text.lastIndexOf('\n', offset - 1); end > 0;) {
    const start = text.lastIndexOf('\n', end - 1) + 1;
    const column = text.slice(start, end).search(/\S/);
    if (column >= 0 && text[start + column] !== '#') return start + column;
    end = start - 1;
  }
  return offset;
}

function explain({ reason, mark }: YAMLException, text: string): SyntaxProblem {
  const offset = Math.min(mark?.position ?? 0, text.length);
  if (text.startsWith('```', offset))
    return new SyntaxProblem(offset, 'this is a Markdown fence; remove the line');
  const message = EXPLANATIONS.find(([pattern]) => pattern.test(reason))?.[1];
  // A key without its colon is noticed only at the next key.
  const start = reason.includes('multiline key') ? lineAbove(text, offset) : offset;
  return new SyntaxProblem(start, message ?? `${reason.slice(0, 80)}; ${CHECK_LAYOUT}`);
}

/** The file as a flat list of events, which point into `text`. Throws a SyntaxProblem. */
export function parseSyntax(text: string): Event[] {
  try {
    return parseEvents(maskForParser(text), { maxDepth: MAX_DEPTH });
  } catch (error) {
    throw error instanceof YAMLException ? explain(error, text) : error;
  }
}
