import { expect, test } from 'vitest';
import { hostPrefix } from '../../../src/net/address.js';
import {
  MAX_REDISTRIBUTED_PREFIXES as LIMIT,
  PrefixQueue,
  Redistribution,
} from '../../../src/rib/redistribution.js';

const prefix = (index) => hostPrefix(`2001:db8:1::${index}`);

test('prefixes beyond the limit wait for room in the IGP', () => {
  const queue = new PrefixQueue();
  for (let index = 0; index <= LIMIT; index++) queue.set(prefix(index), true);
  expect([queue.admitted().length, queue.waiting]).toEqual([LIMIT, 1]);
  expect([queue.set(prefix(1), true), queue.set(prefix(0), false)]).toEqual([false, true]);
  expect(queue.admitted().at(-1)).toEqual(prefix(LIMIT));
});

test('a protocol gets what is offered to it, until that is withdrawn', () => {
  const redistribution = new Redistribution();
  const seen = [];
  redistribution.changed.add(() => seen.push([redistribution.into('a'), redistribution.into('b')]));
  const routes = { prefixes: [{ prefix: prefix(1), metric: 20 }], ranges: new Map([[1, [[5, 9]]]]) };
  const none = { prefixes: [], ranges: new Map() };
  redistribution.offer('c', 'a', routes);
  redistribution.offer('c', 'b', routes);
  redistribution.withdraw('c');
  expect(seen).toEqual([
    [routes, none],
    [routes, routes],
    [none, none],
  ]);
});
