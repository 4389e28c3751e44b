import { expect, test } from 'vitest';
import { BackgroundTask } from '../../../src/util/background-task.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

/** Each run takes 100 ms. */
function start() {
  const [clock, starts] = [new VirtualClock(), []];
  const task = new BackgroundTask(clock, { gatherMs: 10, share: 1 / 5 }, () => {
    starts.push(clock.now());
    return new Promise((resolve) => clock.after(100, resolve));
  });
  const pass = async (ms, eachMs = () => undefined) => {
    for (let passed = 0; passed < ms; passed++) await (eachMs(), clock.advance(1));
  };
  return { task, starts, pass };
}

test('endless requests get one run at a time, for its share of the time, and one after the last', async () => {
  const { task, starts, pass } = start();
  await pass(600, () => task.request());
  await pass(2000);
  expect(starts).toEqual([10, 510, 1010]);
});

test('a task that is cancelled during a run does not run again', async () => {
  const { task, starts, pass } = start();
  await pass(50, () => task.request());
  task.cancel();
  await pass(2000, () => task.request());
  expect(starts).toEqual([10]);
});
