// Replication sets, fallback devmaps, and copies that a broadcast leaves out.
import { expect, test } from 'vitest';
import { findInterface, setFlag } from '../../src/linux/interfaces.js';
import { reached, rig, start } from '../support/dataplane/square.js';
import { setRoutes, transitFrame } from '../support/dataplane/star.js';

async function usesExactSet(bfrIds) {
  const { 'replication-set-miss': misses, 'surplus-copy': surplus } = rig.dataplane.counters();
  expect(await reached(bfrIds)).toEqual(bfrIds);
  const after = rig.dataplane.counters();
  return after['replication-set-miss'] === misses && after['surplus-copy'] === surplus;
}

test('a new set of ports costs surplus copies until the replication set is installed', async () => {
  await start();
  expect(await usesExactSet([2, 4, 5])).toBe(false);
  await expect.poll(() => usesExactSet([2, 4, 5])).toBe(true);
  expect(rig.dataplane.replicationSets).toBe(1);
});

test('the least used set makes room for a new one', async () => {
  await start({ replicationSets: 2 });
  await expect.poll(() => usesExactSet([2, 3])).toBe(true);
  await expect.poll(() => usesExactSet([3, 4])).toBe(true);
  const burst = Array(100).fill(transitFrame(rig, [2, 3]));
  for (let round = 0; round < 10; round++) await rig.exchange('core0', ...burst);

  await expect.poll(() => usesExactSet([2, 4])).toBe(true);
  expect(rig.dataplane.replicationSets).toBe(2);
  expect(await usesExactSet([2, 3])).toBe(true);
  expect(await usesExactSet([3, 4])).toBe(false);
});

test('copies leave at once, though more surplus follows them than the kernel takes in a batch', async () => {
  await rig.start({ replicationSets: 0 });
  const numbers = Array.from({ length: 40 }, (_, index) => index + 2);
  const each = (value) => Object.fromEntries(numbers.map((number) => [number, value(number)]));
  setRoutes(
    rig,
    each((number) => number),
    each(() => 'core1'),
  );
  expect(await reached([2, 3])).toEqual([2, 3]);
  expect(rig.dataplane.counters()).toMatchObject({ 'filler-sent': 1, 'surplus-copy': 38 });
});

test('a port that is down takes nothing from the others, and its lost copies are counted', async () => {
  await start();
  setFlag(rig.netlink, rig.ports.core3.ifindex, 'up', false);
  expect(await reached([2, 3, 4, 5])).toEqual([2, 3]);
  await rig.dataplane.findLostCopies();
  expect(rig.dataplane.counters()['copy-lost']).toBe(2);
  setFlag(rig.netlink, rig.ports.core3.ifindex, 'up', true);
  await expect.poll(() => findInterface(rig.netlink, 'core3').up).toBe(true);
  expect(await reached([2, 3, 5])).toEqual([2, 3, 5]);
  expect(rig.dataplane.counters()['copy-lost']).toBe(2);
});
