import { expect, test } from 'vitest';
import { systemClock } from '../../../src/util/clock.js';

test('the system clock runs timers unless they are cancelled', async () => {
  const rung = [];
  for (const delay of [0, 1]) {
    systemClock.after(delay, () => rung.push('cancelled')).cancel();
    systemClock.after(delay, () => rung.push(delay));
  }
  await expect.poll(() => rung.toSorted()).toEqual([0, 1]);
});
