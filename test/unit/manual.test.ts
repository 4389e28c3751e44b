import { FAILSAFE_SCHEMA, load } from 'js-yaml';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { merge } from '../../src/lab/fragments.js';
import { parseLab } from '../../src/lab/plan.js';
import { parse } from '../support/config.js';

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

function complaintOf(check) {
  try {
    check();
    return undefined;
  } catch (error) {
    return error.message;
  }
}

function complaintsAbout(example) {
  const keys = load(example, { schema: FAILSAFE_SCHEMA });
  const checks = keys.routers
    ? [() => parseLab(example, 'lab.yaml')]
    : keys.bier?.prefix
      ? [() => parse(example)]
      : PLACES.map((place) => () => parse(JSON.stringify(merge(ROUTER, place(keys)))));
  const complaints = checks.map(complaintOf);
  return complaints.includes(undefined) ? [] : complaints;
}

const examples = PAGES.flatMap((page) =>
  [...textOf(page).matchAll(/^```yaml\n([^]*?)^```/gm)].map(([, example], index) => [
    page,
    index + 1,
    example,
  ]),
);

test.each(examples)('%s: example %i is valid', (_page, _number, example) => {
  expect(complaintsAbout(example)).toEqual([]);
});

test.each(['bmld: { listner: true }', 'bier: { prefix: 2001:db8::1 }', 'routers: [a]\nlinks: [[a, b]]'])(
  'a wrong example is noticed: %j',
  (example) => expect(complaintsAbout(example)).not.toEqual([]),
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

test.each(PAGES)('%s: every relative link resolves', (page) => {
  const links = [...proseOf(page).matchAll(/\]\((?!\w+:)([^)\s]+)\)/g)].map(([, link]) => link);
  const broken = links.filter((link) => {
    const [file, anchor] = link.split('#');
    const target = file ? join(dirname(page), file) : page;
    return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
  });
  expect(broken).toEqual([]);
});

test("the README's table has every page", () => {
  expect(PAGES.slice(1).filter((page) => !textOf('README.md').includes(`](${page})`))).toEqual([]);
});
