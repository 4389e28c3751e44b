import { expect, test } from 'vitest';
import { InterfaceChanges } from '../../../src/daemon/kernel/interface-changes.js';
import { TaskQueue } from '../../../src/util/task-queue.js';

test('changes that come before their task runs are followed together', async () => {
  const [tasks, followed] = [new TaskQueue(), []];
  const changes = new InterfaceChanges(tasks, async (changed) => void followed.push(changed));
  for (const name of ['a', 'b']) changes.add([{ name }]);
  await tasks.idle();
  for (const devices of [[{ name: 'c' }], undefined, [{ name: 'd' }]]) changes.add(devices);
  await tasks.idle();
  expect(followed).toEqual([[{ name: 'a' }, { name: 'b' }], 'all']);
});

test('interfaces that keep changing leave the event loop its turns', async () => {
  const tasks = new TaskQueue();
  let [rounds, turns] = [0, 0];
  const changes = new InterfaceChanges(tasks, async () => {
    expect(turns).toBe(rounds);
    setImmediate(() => turns++);
    if (++rounds < 5) changes.add();
  });
  changes.add();
  await tasks.idle();
  expect(rounds).toBe(5);
});
