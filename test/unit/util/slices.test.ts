import { expect, test } from 'vitest';
import { inSlices } from '../../../src/util/slices.js';

test('a long job lets the event loop turn, and ends each slice before it does', async () => {
  let hasTurned = false;
  setImmediate(() => (hasTurned = true));
  function* untilTheLoopTurns() {
    while (!hasTurned) yield 'before';
    yield 'after';
  }
  const events = new Set();
  await inSlices(
    untilTheLoopTurns(),
    (item) => events.add(item),
    () => events.add(hasTurned ? 'last end' : 'first end'),
  );
  expect([...events]).toEqual(['before', 'first end', 'after', 'last end']);
});
