import { expect, test } from 'vitest';
import { Walk } from '../../../src/util/walk.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const STEPS = 1000;

function build(onStep = () => {}) {
  const clock = new VirtualClock();
  clock.msPerReading = 1;
  const done = { steps: 0 };
  const walk = new Walk(clock, function* () {
    for (let step = 0; step < STEPS; step++) yield onStep(++done.steps);
  });
  return { clock, walk, done };
}

test('a walk takes several turns, and all starts during a pass make one more', () => {
  const { clock, walk, done } = build();
  walk.start();
  const first = done.steps;
  expect(first).toBeGreaterThan(0);
  expect(first).toBeLessThan(STEPS);
  walk.start();
  walk.start();
  expect(done.steps).toBe(first);
  clock.advance(10_000);
  expect(done.steps).toBe(2 * STEPS);
});

test('a walk can be finished at once, or cancelled', () => {
  const { clock, walk, done } = build();
  walk.start();
  walk.finish();
  expect(done.steps).toBe(STEPS);
  walk.start();
  walk.start();
  walk.cancel();
  const reached = done.steps;
  clock.advance(10_000);
  expect(done.steps).toBe(reached);
});

test('a step that throws ends only its own pass', () => {
  const { clock, walk, done } = build((steps) => {
    if (steps === 1) throw new Error('broken');
  });
  expect(() => walk.start()).toThrow('broken');
  walk.start();
  clock.advance(10_000);
  expect(done.steps).toBe(1 + STEPS);
});
