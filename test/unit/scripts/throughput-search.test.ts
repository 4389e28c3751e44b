import { expect, it } from 'vitest';
import { findThroughput, lineRate } from '../../../scripts/bench/pktgen/search.js';

function search({ router = Infinity, generator = Infinity }) {
  return findThroughput(1000, 0.01, async (askedPerSecond) => {
    const rate = Math.min(askedPerSecond, generator);
    return { askedPerSecond, packetsPerSecond: rate, expected: rate, received: Math.min(rate, router) };
  });
}

it('the line rate counts each copy with its encapsulation, preamble and gap', () => {
  expect(lineRate(10_000, 64, 4)).toBeCloseTo(1e10 / (4 * 8 * 172));
});

it.each([
  [{}, 1000, 'link'],
  [{ generator: 400 }, 400, 'generator'],
  [{ router: 333 }, 333, 'router'],
  [{ router: 333, generator: 400 }, 333, 'router'],
  [{ router: 0 }, 0, 'router'],
])('with the limits %o, the search ends just under %i', async (limits, rate, limitedBy) => {
  const found = await search(limits);
  expect(found.limitedBy).toBe(limitedBy);
  expect(found.packetsPerSecond).toBeLessThanOrEqual(rate);
  expect(found.packetsPerSecond).toBeGreaterThan(rate - 10);
});
