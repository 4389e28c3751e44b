import { FAILSAFE_SCHEMA, load } from 'js-yaml';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { merge } from '../../src/lab/fragments.js';
import { parseLab } from '../../src/lab/plan.js';
import { parse } from '../support/config.js';

const INDEX = 'docs/README.md';
const PAGES = [
  'README.md',
  'CHANGELOG.md',
  ...readdirSync('docs', { recursive: true }).map((name) => `docs/${name}`),
].filter((name) => name.endsWith('.md'));
const textOf = (page) => readFileSync(page, 'utf8');
const proseOf = (page) => textOf(page).replace(/^ *```[^]*?^ *```/gm, '');

const ROUTER = {
  bier: {
    prefix: '2001:db8::1',
    interfaces: ['core0', 'core1'],
    'sub-domains': [{ id: '1', 'bfr-id': '1', address: '2001:db8:b::1' }],
  },
  isis: { net: '49.0001.0000.0000.0001.00' },
  bgp: { as: '65000', 'router-id': '192.0.2.1' },
};
const inInstance = (keys) => ({
  instances: [{ name: 'public', interfaces: ['access0'], bmld: {}, ...keys }],
});

/** An example may be a part of a file. It has to be valid in one of these places of a whole one. */
const PLACES = [
  (keys) => keys,
  (keys) => ({ bier: keys }),
  (keys) => ({ bier: { 'sub-domains': [{ id: '1', ...keys }] } }),
  (keys) => ({ bier: { 'sub-domains': [{ id: '2', encapsulation: 'mpls', ...keys }] } }),
  (keys) => ({ isis: keys }),
  (keys) => ({ bgp: keys }),
  (keys) => ({ bgp: { neighbors: [{ address: '2001:db8::9', as: '65002', ...keys }] } }),
  inInstance,
  (keys) => inInstance({ mvpn: keys }),
];

function errorOf(check) {
  try {
    check();
    return undefined;
  } catch (error) {
    return error.message;
  }
}

function errorsIn(example) {
  const keys = load(example, { schema: FAILSAFE_SCHEMA });
  const checks = keys.routers
    ? [() => parseLab(example, 'lab.yaml')]
    : keys.bier?.prefix
      ? [() => parse(example)]
      : PLACES.map((place) => () => parse(JSON.stringify(merge(ROUTER, place(keys)))));
  const errors = checks.map(errorOf);
  return errors.includes(undefined) ? [] : errors;
}

const examples = PAGES.flatMap((page) =>
  [...textOf(page).matchAll(/^```yaml\n([^]*?)^```/gm)].map(([, example], index) => [
    page,
    index + 1,
    example,
  ]),
);

test.each(examples)('%s: example %i is valid', (_page, _number, example) => {
  expect(errorsIn(example)).toEqual([]);
});

test.each(['bmld: { listner: true }', 'bier: { prefix: 2001:db8::1 }', 'routers: [a]\nlinks: [[a, b]]'])(
  'a wrong example is noticed: %j',
  (example) => expect(errorsIn(example)).not.toEqual([]),
);

/** As GitHub makes them from headings. */
function anchorsOf(page) {
  return [...proseOf(page).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

/** The relative links of a page, each with its target as a path from the root. */
function linksOf(page) {
  return [...proseOf(page).matchAll(/\]\((?!\w+:)([^)\s]+)\)/g)].map(([, link]) => {
    const [file, anchor] = link.split('#');
    return { link, target: file ? join(dirname(page), file) : page, anchor };
  });
}

test.each(PAGES)('%s: every relative link resolves', (page) => {
  const broken = linksOf(page).filter(
    ({ target, anchor }) => !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor)),
  );
  expect(broken.map(({ link }) => link)).toEqual([]);
});

test('the index lists every page, and the README leads to the index', () => {
  const targetsOf = (page) => linksOf(page).map(({ target }) => target);
  const listed = ['README.md', INDEX, ...targetsOf(INDEX)];
  expect(PAGES.filter((page) => !listed.includes(page))).toEqual([]);
  expect(targetsOf('README.md')).toContain(INDEX);
});
