import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BoundedCache } from '../../../src/util/bounded-cache.js';
import { SmallMap } from '../../../src/util/small-map.js';

const KEYS = [undefined, 'a', 'b'];

test('a small map behaves as a Map does', () => {
  const changes = fc.array(fc.tuple(fc.constantFrom(...KEYS), fc.constantFrom(undefined, 0, 1)));
  const read = (map) => [
    map.size,
    [...map.keys()],
    [...map.values()],
    KEYS.map((key) => [map.has(key), map.get(key)]),
  ];
  const property = fc.property(changes, (steps) => {
    const [small, plain] = [new SmallMap(), new Map()];
    for (const [key, value] of steps) {
      small.set(key, value);
      if (value === undefined) plain.delete(key);
      else plain.set(key, value);
      expect(read(small)).toEqual(read(plain));
    }
  });
  fc.assert(property, { numRuns: 300, seed: 1 });
});

test('a bounded cache starts afresh when it is full', () => {
  const cache = new BoundedCache(2);
  for (const key of [1, 2, 3, 4]) cache.set(key, key);
  expect([1, 2, 3, 4].map((key) => cache.get(key))).toEqual([undefined, undefined, 3, 4]);
});
