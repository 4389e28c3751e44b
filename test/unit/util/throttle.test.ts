import { expect, test } from 'vitest';
import { Throttle } from '../../../src/util/throttle.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

/** The delays between a request and its run, for a task that takes `durationMs`. */
function delays(options, durationMs) {
  const virtual = new VirtualClock();
  let spentMs = 0;
  const clock = { now: () => virtual.now() + spentMs, after: (...args) => virtual.after(...args) };
  const found = [];
  let requestedAt;
  const throttle = new Throttle(clock, options, () => {
    found.push(clock.now() - requestedAt);
    spentMs += durationMs;
  });
  for (let round = 0; round < 2; round++) {
    requestedAt = clock.now();
    throttle.request();
    throttle.request();
    virtual.advance(10_000);
  }
  return found;
}

test.each([
  ['a quick task waits for the burst to end', { gatherMs: 5, share: 1 / 5 }, 1, [5, 5]],
  ['a slow task keeps to its share of the time', { gatherMs: 5, share: 1 / 5 }, 100, [5, 400]],
  ['the delay has its limit', { gatherMs: 5, share: 1 / 5, maxDelayMs: 250 }, 100, [5, 250]],
])('%s', (_, options, durationMs, expected) => {
  expect(delays(options, durationMs)).toEqual(expected);
});
