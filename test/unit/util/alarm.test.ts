import { expect, test } from 'vitest';
import { Alarm } from '../../../src/util/alarm.js';
import { RateLimit } from '../../../src/util/rate-limit.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

test('an alarm rings once, at the earliest time asked, unless it is restarted', () => {
  const clock = new VirtualClock();
  const rings = [];
  const alarm = new Alarm(clock, () => rings.push(clock.now()));
  for (const deadline of [30, 10, 20]) alarm.ringBy(deadline);
  clock.advance(100);
  alarm.ringWithin(5);
  alarm.restart(50);
  clock.advance(100);
  alarm.ringWithin(5);
  alarm.cancel();
  clock.advance(100);
  expect(rings).toEqual([10, 150]);
});

test('a rate limit allows its burst, then its rate, and saves up no more than the burst', () => {
  const clock = new VirtualClock();
  const limit = new RateLimit(clock, 10, 5);
  const taken = () => Array.from({ length: 100 }, () => limit.take()).filter(Boolean).length;
  expect(taken()).toBe(5);
  clock.advance(200);
  expect(taken()).toBe(2);
  clock.advance(60_000);
  expect(taken()).toBe(5);
});
