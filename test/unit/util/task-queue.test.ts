import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { TaskQueue } from '../../../src/util/task-queue.js';

test('a task starts only when the one before it has ended', async () => {
  const queue = new TaskQueue();
  const events: string[] = [];
  const task = (name: string) => async () => {
    events.push(`${name} starts`);
    await nextTurn();
    events.push(`${name} ends`);
    return name;
  };
  expect(await Promise.all([queue.add(task('a')), queue.add(task('b'))])).toEqual(['a', 'b']);
  expect(events).toEqual(['a starts', 'a ends', 'b starts', 'b ends']);
});

test('a failure reaches only the caller that added the task', async () => {
  const queue = new TaskQueue();
  const failing = queue.add(() => Promise.reject(new Error('refused')));
  const next = queue.add(() => Promise.resolve('done'));
  await expect(failing).rejects.toThrow('refused');
  expect(await next).toBe('done');
  await queue.idle();
});

test('idle() also waits for a task that another task adds', async () => {
  const queue = new TaskQueue();
  let hasRun = false;
  void queue.add(async () => {
    await nextTurn();
    void queue.add(async () => {
      await nextTurn();
      hasRun = true;
    });
  });
  await queue.idle();
  expect(hasRun).toBe(true);
});
