import { z } from 'zod';
import { MAX_COLLECTED, quote, type Problem, type Report } from './problems.js';

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const replace = (row[j] ?? 0) + (a[i] === b[j] ? 0 : 1);
      next.push(Math.min(replace, (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    }
    row = next;
  }
  return row[b.length] ?? 0;
}

/** The known name that `written` is most likely a misspelling of. */
export function closestName(written: string, known: readonly string[]): string | undefined {
  const bare = (name: string): string => name.slice(0, 64).toLowerCase().replace(/[-_ ]/g, '');
  const word = bare(written);
  const allowed = word.length < 3 ? 0 : word.length < 5 ? 1 : 2;
  const [best] = known
    .map((name) => ({ name, distance: editDistance(word, bare(name)) }))
    .sort((a, b) => a.distance - b.distance);
  if (best && best.distance <= allowed) return best.name;
  const sameLetters = (name: string): boolean => [...bare(name)].sort().join() === [...word].sort().join();
  return known.find((name) => sameLetters(name) || (word.length > 3 && bare(name).includes(word)));
}

function unknownKey(key: string, known: readonly string[]): string {
  if (/^\d[\d-]*$/.test(key)) return 'unknown key; if it continues a list, put the whole list in [ ]';
  if (known.includes(key.split(':')[0] ?? '')) return 'unknown key; put a space after the colon';
  const closest = closestName(key, known);
  return `unknown key; ${closest ? `did you mean ${quote(closest)}?` : `the keys here are ${known.join(', ')}`}`;
}

/** The message for a value that is absent or not of the `expected` kind, as in "an IPv6 address". */
export function mismatch(input: unknown, expected: string): string {
  if (input === undefined) return `is required; add it, with ${expected}`;
  if (input === null) return `has no value; write ${expected}`;
  if (typeof input === 'string') return `${quote(input)} is not valid here; write ${expected}`;
  return `${Array.isArray(input) ? 'a list' : 'a mapping'} is not valid here; write ${expected}`;
}

function describe(issue: z.core.$ZodRawIssue): string | undefined {
  const known = issue.inst instanceof z.ZodObject ? Object.keys(issue.inst.shape) : [];
  switch (issue.code) {
    case 'unrecognized_keys':
      // zod has one issue for all unknown keys of a mapping. `problemsOf` splits this message again, a line per
      // key.
      return issue.keys
        .slice(0, MAX_COLLECTED)
        .map((key) => unknownKey(key, known))
        .join('\n');
    case 'invalid_type':
      if (known.length > 0) return mismatch(issue.input, `"key: value" pairs (${known.join(', ')})`);
      if (issue.expected === 'array') return mismatch(issue.input, 'a list, as [a, b]');
      return mismatch(issue.input, issue.expected === 'string' ? 'text' : '"key: value" pairs');
    case 'invalid_value':
      return mismatch(issue.input, `one of ${issue.values.map(String).join(', ')}`);
    default:
      return undefined;
  }
}

function problemsOf(issue: z.core.$ZodIssue): Problem[] {
  if (issue.code === 'invalid_key') return issue.issues.map(({ message }) => ({ path: issue.path, message }));
  if (issue.code !== 'unrecognized_keys') return [{ path: issue.path, message: issue.message }];
  return issue.message.split('\n').map((message, index) => {
    return { path: [...issue.path, issue.keys[index] ?? ''], message };
  });
}

export type Validated<T> = { value: T; problems?: undefined } | { problems: Problem[] };

export function validate<T>(schema: z.ZodType<T>, input: unknown): Validated<T> {
  const result = schema.safeParse(input, { error: describe });
  return result.success ? { value: result.data } : { problems: result.error.issues.flatMap(problemsOf) };
}

/** Lets a `transform` or `superRefine` report problems, with paths that start at its own value. */
export function reporter(context: z.core.$RefinementCtx): Report {
  return (path, message) => {
    if (context.issues.length < MAX_COLLECTED) context.addIssue({ code: 'custom', path: [...path], message });
  };
}
