import { isDeepStrictEqual } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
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

test('large maps that grow together rehash for different keys, and never more than 65,536 entries', () => {
  const rehashes = [];
  const { set } = Map.prototype;
  onTestFinished(() => void (Map.prototype.set = set));
  Map.prototype.set = function (key, value) {
    if (this.size >= 2 ** 14 && Number.isInteger(Math.log2(this.size))) rehashes.push([key, this.size]);
    return set.call(this, key, value);
  };
  const maps = [new LargeMap(), new LargeMap(), new LargeMap()];
  for (let key = 0; key < 270_000; key++) for (const map of maps) map.set(key, key);

  expect(Math.max(...rehashes.map(([, size]) => size))).toBe(65_536);
  expect(new Set(rehashes.map(([key]) => key)).size).toBe(rehashes.length);
});
