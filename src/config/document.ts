// Reads a YAML file against a zod schema. Scalars reach the schema as text, so YAML's guesses at types
// (65000:1, 010, no) never apply; build schemas from fields.ts, whose fields convert the text.
import type { z } from 'zod';
import { decodeText, readBytes } from './file.js';
import { validate } from './issues.js';
import { locatedError, SyntaxProblem } from './problems.js';
import { indentClosingBrackets } from './yaml/syntax.js';
import { offsetOf, parseTree, type Tree } from './yaml/tree.js';

function readTree(text: string, fileName: string): Tree {
  try {
    const tree = parseTree(text);
    if (tree.value === null)
      throw new SyntaxProblem(0, 'the file has no settings; start from one in examples/');
    return tree;
  } catch (error) {
    throw error instanceof SyntaxProblem ? locatedError(fileName, text, [error]) : error;
  }
}

/** Throws a ConfigError with a line per problem: `FILE:LINE:COLUMN: key.path: what is wrong; the remedy`. */
export function parseDocument<T>(bytes: Buffer, fileName: string, schema: z.ZodType<T>): T {
  const text = indentClosingBrackets(decodeText(bytes, fileName));
  const tree = readTree(text, fileName);
  const result = validate(schema, tree.value);
  if (!result.problems) return result.value;
  const located = result.problems.map((problem) => ({ ...problem, offset: offsetOf(tree, problem.path) }));
  throw locatedError(fileName, text, located);
}

export function loadDocument<T>(path: string, schema: z.ZodType<T>): T {
  return parseDocument(readBytes(path), path, schema);
}
