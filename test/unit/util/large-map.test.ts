import { isDeepStrictEqual } from 'node:util';
import { getHeapStatistics } from 'node:v8';
import { expect, test } from 'vitest';
import { LargeMap } from '../../../src/util/large-map.js';
import { seededRandom } from '../../support/random.js';

test('a large map and its iterators behave as those of a Map, while it grows and drains', () => {
  const random = seededRandom(1);
  const maps = [new LargeMap(), new Map()];
  const differences = [];
  const both = (act) => {
    const [large, plain] = maps.map(act);
    if (large !== plain && !isDeepStrictEqual(large, plain)) differences.push({ large, plain });
  };
  const iterators = maps.map((map) => map[Symbol.iterator]());
  // Enough for three segments. The middle one goes first, with the iterator in it, and the first one later.
  const phases = [
    ['set', 0, 150_000],
    ['delete', 1000, 145_000],
    ['set', 140_000, 160_000],
    ['delete', 0, 160_000],
    ['set', 0, 100],
  ];
  for (const [action, from, to] of phases) {
    for (let key = from; key < to; key++) {
      both((map) => map[action](key, 0) !== false);
      if (key % 10 > 0) continue;
      const other = Math.floor(random() * 160_000);
      both((map) => [map.has(other) && map.set(other, key).size, map.get(other), map.size]);
      both((_, index) => iterators[index].next());
    }
    both((map) => [...map.keys()].join());
    both((map) => [...map.values()].join());
  }
  expect(differences.slice(0, 3)).toEqual([]);
});

// A rehash stalls in proportion to the table that it allocates, and bytes do not depend on the machine's load.
test('large maps that grow together allocate for different keys, and never much at once', () => {
  const MIB = 1 << 20;
  const maps = [new LargeMap(), new LargeMap(), new LargeMap()];
  const jumps = [];
  let used = getHeapStatistics().used_heap_size;
  for (let key = 0; key < 270_000; key++) {
    for (const map of maps) {
      map.set(key, key);
      const before = used;
      used = getHeapStatistics().used_heap_size;
      if (used - before > 1.5 * MIB) jumps.push({ key, bytes: used - before });
    }
  }

  expect(jumps.length).toBeGreaterThan(0);
  // A Map of this size takes 14 MiB in one step.
  expect(jumps.filter(({ bytes }) => bytes > 5 * MIB)).toEqual([]);
  expect(new Set(jumps.map(({ key }) => key)).size).toBe(jumps.length);
});
