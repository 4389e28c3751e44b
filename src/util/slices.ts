import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Clock } from './clock.js';

/** How long one job may keep the event loop. Several jobs and a garbage collection can share a turn. */
export const SLICE_MS = 2;
const ITEMS_PER_CHECK = 8;

/**
 * Returns a test, cheap enough to follow every item, of whether a slice that starts now is used up.
 * For items that are each slow, `itemsPerCheck` at the clock is 1.
 */
export function startSlice(
  clock: Pick<Clock, 'now'> = performance,
  itemsPerCheck = ITEMS_PER_CHECK,
): () => boolean {
  const end = clock.now() + SLICE_MS;
  let items = 0;
  return () => ++items % itemsPerCheck === 0 && clock.now() >= end;
}

/** Visits each item, and lets the event loop turn between slices. `endSlice` also follows the last one. */
export async function inSlices<T>(
  items: Iterable<T>,
  visit: (item: T) => void,
  endSlice?: () => void,
): Promise<void> {
  let isOver = startSlice();
  for (const item of items) {
    visit(item);
    if (!isOver()) continue;
    endSlice?.();
    await nextTurn();
    isOver = startSlice();
  }
  endSlice?.();
}
