import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Clock } from './clock.js';

/** How long one job may block the event loop. Several jobs and a garbage collection can share a turn. */
export const SLICE_MS = 2;
const ITEMS_PER_CHECK = 8;

/**
 * Starts a time slice, and returns a function that says whether the slice is used up. The function is cheap
 * enough to call after every item, since it reads the clock once in `itemsPerCheck` calls. Pass 1 for slow
 * items.
 */
export function startSlice(
  clock: Pick<Clock, 'now'> = performance,
  itemsPerCheck = ITEMS_PER_CHECK,
): () => boolean {
  const end = clock.now() + SLICE_MS;
  let items = 0;
  return () => ++items % itemsPerCheck === 0 && clock.now() >= end;
}

/**
 * Visits each item, and yields to the event loop between slices. `endSlice` runs after every slice, the last
 * too.
 */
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
