import { expect, test } from 'vitest';
import { LogQueue, MAX_QUEUED_BYTES, STALL_MS } from '../../../src/daemon/log/queue.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

/** A reader that takes `room` bytes. */
function start(backlog?) {
  const clock = new VirtualClock();
  const reader = { room: 0, text: '', roomOnWait: 0 };
  const output = {
    write(bytes) {
      const taken = Math.min(reader.room, bytes.length);
      reader.room -= taken;
      reader.text += bytes.toString('latin1', 0, taken);
      return taken;
    },
    waitForRoom: () => (reader.room = reader.roomOnWait) > 0,
  };
  return { clock, reader, queue: new LogQueue(output, clock, (count) => `dropped ${count}\n`, backlog) };
}

test('a reader that is merely behind loses nothing', () => {
  const { clock, reader, queue } = start();
  for (const line of ['one\n', 'two\n', 'three\n']) queue.write(line);
  for (let step = 0; step < 14; step++) {
    clock.advance(STALL_MS / 2);
    reader.room = 1;
  }
  clock.advance(STALL_MS / 2);
  expect([reader.text, queue.dropped]).toEqual(['one\ntwo\nthree\n', 0]);
});

test('a line that was begun is finished after a stall, and the others are counted', () => {
  const { clock, reader, queue } = start();
  reader.room = 2;
  for (const line of ['one\n', 'two\n']) queue.write(line);
  clock.advance(2 * STALL_MS);
  queue.write('three\n');
  expect(queue.dropped).toBe(2);
  reader.room = Infinity;
  clock.advance(STALL_MS);
  expect(reader.text).toBe('one\ndropped 2\n');
});

test('the queue has a limit', () => {
  const { clock, reader, queue } = start();
  const line = `${'x'.repeat(1023)}\n`;
  for (let count = 0; count < MAX_QUEUED_BYTES / line.length + 5; count++) queue.write(line);
  reader.room = Infinity;
  clock.advance(STALL_MS / 2);
  expect([queue.dropped, reader.text.length]).toEqual([5, MAX_QUEUED_BYTES + 'dropped 5\n'.length]);
});

test('the last lines wait for a slow reader', () => {
  const { reader, queue } = start();
  queue.write('stopping\n');
  reader.roomOnWait = 2;
  expect(queue.flush().unreported).toBe(0);
  expect(reader.text).toBe('stopping\n');
});

test('a successor finishes the line, and reports what was dropped', () => {
  const before = start();
  before.reader.room = 2;
  for (const line of ['one\n', 'restarting\n']) before.queue.write(line);
  const after = start(before.queue.flush());
  after.reader.room = Infinity;
  after.queue.write('forwarding\n');
  expect(before.reader.text + after.reader.text).toBe('one\ndropped 1\nforwarding\n');
});
