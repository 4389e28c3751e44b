import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { dump, load } from 'js-yaml';
import { afterAll, describe, expect, test } from 'vitest';
// A thread can run only compiled code.
import { loadConfigInBackground, rereadConfig } from '../../../dist/src/config/background.js';
import { loadConfig } from '../../../src/config/load.js';
import { ConfigError } from '../../../src/config/problems.js';
import { parse, problemsOf, routerFile, times } from '../../support/config.js';
import { seededRandom } from '../../support/random.js';

const example = readFileSync('examples/router.yaml', 'utf8');
const folder = mkdtempSync(join(tmpdir(), 'bierd-config-'));
afterAll(() => rmSync(folder, { recursive: true }));

function write(name, content) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

function namedPipe(name) {
  execFileSync('mkfifo', [join(folder, name)]);
  return join(folder, name);
}

const crlf = (text) => text.replaceAll('\n', '\r\n');
const utf16le = (text) => Buffer.from(text, 'utf16le');
const ENCODINGS = [
  ['a byte-order mark', (text) => `\ufeff${text}`],
  ['two byte-order marks', (text) => `\ufeff\ufeff${text}`],
  ['CRLF', crlf],
  ['CR', (text) => text.replaceAll('\n', '\r')],
  ['UTF-16LE with a mark and CRLF', (text) => utf16le(`\ufeff${crlf(text)}`)],
  ['UTF-16BE with a mark', (text) => utf16le(`\ufeff${text}`).swap16()],
  ['Latin-1 in a comment', (text) => Buffer.from(text.replace('# An', '# Été'), 'latin1')],
  ['no-break spaces', (text) => text.replaceAll(' ', '\u00a0')],
  ['trailing blanks', (text) => text.replaceAll('\n', ' \t\n')],
];

test.each([
  ...ENCODINGS,
  ['upper-case addresses', (text) => text.replace(/(2001|ff3e):[\w:]+/g, (address) => address.toUpperCase())],
  ['no final newline', (text) => text.trimEnd()],
  ['document markers', (text) => `%YAML 1.1\n---\n${text}...\n---\n`],
  ['block style', (text) => dump(load(text))],
  ['JSON', (text) => JSON.stringify(load(text), null, '\t')],
])('%s reads like the clean file', (_, change) => {
  expect(change(example)).not.toBe(example);
  expect(parse(change(example))).toEqual(parse(example));
});

test.each(ENCODINGS)('with %s a problem keeps its line and column', (_, change) => {
  expect(problemsOf(() => parse(change(example.replace('bfr-id:', 'bfrid:'))))).toEqual([
    'r.yaml:11:7: bier.sub-domains[0].bfrid: unknown key; did you mean "bfr-id"?',
  ]);
});

const REMEDY = 'save the file as plain UTF-8 text';
const NUL = `NUL character, as in UTF-32, or in UTF-16 without a byte-order mark; ${REMEDY}`;

test.each([
  ['UTF-32LE', Buffer.from('fffe000061000000', 'hex'), `1:1: ${NUL}`],
  ['UTF-32BE', Buffer.from('0000feff00000061', 'hex'), `1:1: ${NUL}`],
  ['UTF-16LE without a mark', utf16le(example), `1:2: ${NUL}`],
  ['UTF-16BE without a mark', utf16le(example).swap16(), `1:1: ${NUL}`],
  ['gzip', Buffer.from('1f8b0800', 'hex'), `1:1: control character; ${REMEDY}`],
  [
    'truncated UTF-16',
    utf16le('\ufeffa: 1').subarray(0, 9),
    '1:4: a: this text is not valid UTF-8; save the file as UTF-8',
  ],
  [
    'Latin-1 in a value',
    Buffer.from('a: é', 'latin1'),
    '1:4: a: this text is not valid UTF-8; save the file as UTF-8',
  ],
])('%s is refused', (_, bytes, message) => {
  expect(problemsOf(() => parse(bytes))).toEqual([`r.yaml:${message}`]);
});

test.each([
  ['no such file; check the path', () => join(folder, 'absent.yaml')],
  ['no such file; check the path', () => join(write('plain', ''), 'below.yaml')],
  ['is a directory; name the YAML file itself', () => folder],
  ['is larger than 32 MiB; check the path, or shorten the file', () => '/dev/zero'],
  [
    'is larger than 32 MiB; check the path, or shorten the file',
    () => {
      const path = write('huge.yaml', example);
      truncateSync(path, 2 ** 33);
      return path;
    },
  ],
])('a path that %s', (message, makePath) => {
  const path = makePath();
  expect(problemsOf(() => loadConfig(path))).toEqual([`${path}: ${message}`]);
});

test('other failures to read give the reason', () => {
  const path = join(folder, 'loop');
  symlinkSync(path, path);
  expect(() => loadConfig(path)).toThrow(/loop: cannot be read \(ELOOP.*\); name a readable YAML file$/);
});

test('a file that this user may not read', () => {
  const path = join(folder, 'secret.yaml');
  writeFileSync(path, example, { mode: 0 });
  const user = process.geteuid();
  if (user === 0) process.seteuid(65534);
  try {
    expect(() => loadConfig(path)).toThrow('permission denied; make the file readable by this user');
  } finally {
    process.seteuid(user);
  }
});

test('a damaged file loads, or gets located and printable problems', () => {
  const random = seededRandom(1);
  const below = (limit) => Math.floor(random() * limit);
  const pieces = [
    ...'[]{},:-?#&*!|>"\'%\\\n\t 09é\0',
    '::',
    ': ',
    '- ',
    '<<: ',
    '&a ',
    '*a',
    '~',
    '---\n',
    '!!map ',
  ];
  const outcomes = { loaded: 0, refused: 0 };
  for (let round = 0; round < 2000; round++) {
    let text = example.replace(/ *#.*/g, '');
    for (let edits = 1 + below(3); edits > 0; edits--) {
      const [at, from] = [below(text.length), below(text.length)];
      const inserted = [pieces[below(pieces.length)], text.slice(from, from + below(60)), ''][below(3)];
      text = text.slice(0, at) + inserted + text.slice(at + below(3) * below(8));
    }
    try {
      parse(text);
      outcomes.loaded++;
    } catch (error) {
      expect(error, text).toBeInstanceOf(ConfigError);
      for (const line of error.message.split('\n'))
        expect(line, text).toMatch(/^r\.yaml:\d+:\d+: \P{Cc}+; \P{Cc}+$/u);
      outcomes.refused++;
    }
  }
  expect(Math.min(outcomes.loaded, outcomes.refused)).toBeGreaterThan(50);
});

describe('loading in the background', () => {
  function largeFile(flowsEach) {
    const flow = (n) =>
      `\n      - { source: 10.0.0.1, group: 232.1.${n >> 8}.${n & 255}, bfr-ids: [2, 5-9] }`;
    const flows = times(flowsEach, flow).join('');
    const vpn = (n) => `\n  - name: v${n}\n    source-address: fd00::${n}\n    static-flows:${flows}`;
    return routerFile({ rest: `instances:${times(256, vpn).join('')}` });
  }

  test('256 instances with 100,000 flows load while the event loop turns', async () => {
    let turned = false;
    setImmediate(() => (turned = true));
    const { instances } = await loadConfigInBackground(write('large.yaml', largeFile(391)));
    expect(turned).toBe(true);
    const flows = instances.flatMap(({ staticFlows }) => staticFlows);
    expect([instances.length, flows.length]).toEqual([256, 100_096]);
    expect(flows.at(-1)).toEqual({ source: '10.0.0.1', group: '232.1.1.134', bfrIds: [2, 5, 6, 7, 8, 9] });
    expect(flows.at(-1).bfrIds).toBe(flows[0].bfrIds);
  });

  test.each([0, 100_000])(
    'with %i more bytes, results and problems are those of a plain load',
    async (size) => {
      const padded = `${example}#${'-'.repeat(size)}\n`;
      expect(await loadConfigInBackground(write('good.yaml', padded))).toEqual(parse(example));
      const bad = write('bad.yaml', `${padded}oops: 1`);
      await expect(loadConfigInBackground(bad)).rejects.toThrow(problemsOf(() => loadConfig(bad))[0]);
    },
  );

  test('a file can be read again, but a pipe or a device is refused without waiting', async () => {
    expect(await rereadConfig(write('again.yaml', example))).toEqual(parse(example));
    for (const path of [namedPipe('silent'), '/dev/null'])
      await expect(rereadConfig(path)).rejects.toThrow(`${path}: is a pipe or a device`);
  });

  test('a pipe that ends is read', () => {
    const script = 'cat examples/router.yaml | "$0" bin/bierd.js --check --config /dev/stdin';
    expect(() => execFileSync('sh', ['-c', script, process.execPath])).not.toThrow();
  });

  test('running out of memory is one more problem with the file', async () => {
    const path = write('greedy.yaml', largeFile(391));
    await expect(loadConfigInBackground(path, 48)).rejects.toThrow(
      `${path}: needs more than 48 MiB to check`,
    );
  });
});
