import { setImmediate as nextTurn } from 'node:timers/promises';

/** How long one job may keep the event loop. Several jobs and a garbage collection can share a turn. */
export const SLICE_MS = 4;
const ITEMS_PER_LOOK = 16;

/** Returns a test, cheap enough to follow every item, of whether a slice that starts now is used up. */
export function startSlice(): () => boolean {
  const end = performance.now() + SLICE_MS;
  let items = 0;
  return () => ++items % ITEMS_PER_LOOK === 0 && performance.now() >= end;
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
