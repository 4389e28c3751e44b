import { expect, test } from 'vitest';
import { expectProblem, parse, problemsOf, routerFile, times, withInstances } from '../../support/config.js';

const MISFIT =
  'this does not fit here; put each key on its own line, aligned with its siblings, and quote a value that has ": " in it or starts with a symbol';
const OPEN = 'a bracket or quote is still open here; close it, or indent the lines that continue it';
const NO_COLON = 'expected "key: value"; put a colon and a space after the key';
const EMPTY = 'the file has no settings; start from one in examples/';
const TWICE = 'this key is given twice; keep one';

test.each([
  ['▸', EMPTY],
  ['▸# a comment\n\n', EMPTY],
  ['▸---\n', EMPTY],
  ['a:\n▸\tb: 1', 'a tab is used as indentation; indent with spaces'],
  ['a: 1\n b▸: 2', MISFIT],
  ['a:\n  b: 1\n ▸c: 2', MISFIT],
  ['a: b▸: c', MISFIT],
  ['a: ▸@b', MISFIT],
  ['a: 1\n▸b:2\n\n# comment\nc: 3', NO_COLON],
  ['a: 1\nb▸', NO_COLON],
  ['a: [1\n▸b: 2', OPEN],
  ['a: "x\n▸b: 2', OPEN],
  ['a: [1▸', OPEN],
  ['a: { source: *▸, b: 1 }', 'a lone * or & is YAML syntax; quote it, or leave the key out to mean "any"'],
  [
    'a: "\\▸q"',
    'unknown escape sequence; check the indentation, brackets and quotes here and on the line above',
  ],
  ['▸```yaml\na: 1\n```', 'this is a Markdown fence; remove the line'],
  ['a: 1\n---\n▸b: 2', 'a second YAML document starts here; keep one per file'],
  ['a: ▸!include b.yaml', 'a: the tag "!include" is not supported; remove it, or quote the value'],
  ['a: 1\n▸a: 1', `a: ${TWICE}`],
  ['a:\n  - { b: 1, "▸b": 2 }', `a[0].b: ${TWICE}`],
  ['▸[a]: 1', 'not a key; write "name: value"'],
  ['a: { ▸__proto__: { b: 1 } }', 'a: not a key; write "name: value"'],
  ['a: ▸*b', 'a: the alias "b" has no anchor; define one with & further up'],
  ['a: &b [▸*b]', 'a[0]: the alias "b" has no anchor; define one with & further up'],
  ['a: { <<: ▸b }', 'a: << merges only mappings; give it an alias of one'],
  ['a: b▸\x1b[2J', 'control character; save the file as plain UTF-8 text'],
])('%j', expectProblem);

test.each([
  ['▸bfrid: 1', 'bfrid: unknown key; did you mean "bfr-id"?'],
  ['▸BFR_ID: 1', 'BFR_ID: unknown key; did you mean "bfr-id"?'],
  ['▸static-neighbours: []', 'static-neighbours: unknown key; did you mean "static-neighbors"?'],
  ['▸neighbors: []', 'neighbors: unknown key; did you mean "static-neighbors"?'],
  ['▸bls: 64', 'bls: unknown key; did you mean "bsl"?'],
  ['▸bfr-id:1', 'bfr-id:1: unknown key; put a space after the colon'],
  ['bsl: 64, ▸128', '128: unknown key; if it continues a list, put the whole list in [ ]'],
])('%s', (subDomain, message) => {
  expectProblem(routerFile({ subDomain }), `bier.sub-domains[0].${message}`);
});

test('a key that resembles none gets the list of keys', () => {
  expectProblem(
    routerFile({ rest: 'log: { ▸constructor: 1 }' }),
    'log.constructor: unknown key; the keys here are level',
  );
});

test('a missing key is reported at the mapping that lacks it', () => {
  expectProblem(
    'log:\n▸bier:\n  prefix: 2001:db8::1',
    'bier.sub-domains: is required; add it, with a list of values',
  );
  expectProblem(
    'bier:\n  prefix: 2001:db8::1\n  sub-domains:\n    - ▸address: 2001:db8:b::1',
    'bier.sub-domains[0].id: is required; add it, with a whole number from 0 to 255',
  );
});

test('several problems come in the order of the file', () => {
  const text = `log: { level: loud }\n${routerFile({ bier: 'ttl: 0', subDomain: 'bsl: 1, oops: 1' })}`;
  expect(problemsOf(() => parse(text)).map((line) => line.split(': ')[1])).toEqual([
    'log.level',
    'bier.ttl',
    'bier.sub-domains[0].bsl[0]',
    'bier.sub-domains[0].oops',
  ]);
});

test.each([
  [25, 'and 5 more'],
  [5000, 'and at least 80 more'],
])('of %i problems, 20 are shown', (count, last) => {
  const lines = problemsOf(() => parse(withInstances(...times(count, () => 'name: a/b'))));
  expect(lines.slice(20)).toEqual([`r.yaml: ${last}`]);
});

test('aliases and merges work, and keys written out win', () => {
  const { instances } = parse(
    routerFile({
      subDomain: 'bsl: [256, &short 64]',
      rest: 'instances:\n  - &red { name: red, bsl: *short }\n  - { name: blue, <<: [*red, { bsl: 256 }] }',
    }),
  );
  expect(instances).toMatchObject([
    { name: 'red', bsl: 64 },
    { name: 'blue', bsl: 64 },
  ]);
});

test.each([
  ['lists', (alias) => `[${times(9, () => alias)}]`],
  ['merges', (alias) => `{ <<: [${times(9, () => alias)}] }`],
])('an alias bomb of %s is refused', (_, repeat) => {
  const levels = times(30, (level) => `a${level + 1}: &a${level + 1} ${repeat(`*a${level}`)}`);
  expect(problemsOf(() => parse(['a0: &a0 { x: y }', ...levels].join('\n')))).toEqual([
    expect.stringMatching(/^r.yaml:8:\d+: a7\S+: aliases expand to more than 5000000 values; use fewer/),
  ]);
});

test.each(['[', '{a: ', '- ', '? '])('endless nesting of %j is refused', (opener) => {
  expect(problemsOf(() => parse(opener.repeat(100_000)))).toEqual([
    expect.stringMatching(/^r.yaml:1:\d+: nested more than 32 deep; close or remove some levels$/),
  ]);
});
