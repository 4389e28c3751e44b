import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { buildBifts } from '../../../src/bier/bift.js';
import { sameBierRoutes } from '../../../src/bier/routes.js';

const neighbor = (number, more = {}) => ({ address: `2001:db8:b::${number}`, php: false, ...more });
const LISTS = [
  [neighbor(1)],
  [neighbor(2)],
  [neighbor(2), neighbor(1)],
  [neighbor(3), neighbor(1), neighbor(2)],
];

/** Routes that share their lists of neighbours, as those of IS-IS do. */
const sharingRoutes = fc
  .array(fc.constantFrom(...LISTS), { minLength: 1, maxLength: 100 })
  .map((lists) => lists.map((neighbors, index) => ({ bfrId: index + 1, neighbors, metric: 10 })));

test('routes that share lists of neighbours give the same BIFTs as routes with their own', () => {
  const hopsOf = ({ address }) => (address.endsWith('1') ? ['east', 'west'] : ['north']);
  const biftsOf = (routes) => buildBifts({ bsl: 64, routes }, 1, hopsOf);
  fc.assert(
    fc.property(sharingRoutes, (routes) => {
      expect(biftsOf(routes)).toEqual(biftsOf(routes.map((route) => structuredClone(route))));
    }),
  );
});

test('sameUnderlay agrees with a deep comparison', () => {
  const changes = [
    () => undefined,
    ({ tables }, at) => (tables[0].routes[at].neighbors = [neighbor(1)]),
    ({ tables }, at) => (tables[0].routes[at].neighbors = [neighbor(1, { php: true })]),
    ...['bfrId', 'metric', 'prefix', 'name'].map(
      (key) =>
        ({ tables }, at) =>
          (tables[0].routes[at][key] = 7),
    ),
    ...['subDomain', 'bsl', 'blocked'].map(
      (key) =>
        ({ tables }) =>
          (tables[0][key] = 7),
    ),
    ({ tables }) => tables[0].routes.pop(),
    ({ tables }) => tables.push(tables[0]),
    ({ bierAddresses }) => bierAddresses.push('2001:db8:b::9'),
    ({ bfrPrefixes }) => bfrPrefixes.push('2001:db8::9'),
  ];
  fc.assert(
    fc.property(sharingRoutes, fc.nat(), (routes, at) => {
      const before = { tables: [{ subDomain: 1, bsl: 64, routes }], bierAddresses: [], bfrPrefixes: [] };
      for (const change of changes) {
        const after = structuredClone(before);
        change(after, at % routes.length);
        expect(sameBierRoutes(before, after)).toBe(isDeepStrictEqual(before, after));
      }
    }),
  );
});
