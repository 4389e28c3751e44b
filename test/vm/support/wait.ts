import { expect, vi } from 'vitest';

/** Waits until `list()` is empty. Unlike `expect.poll`, this also works in `beforeAll` and `afterAll`. */
export function untilNone(what, list) {
  return vi.waitFor(async () => expect(await list(), what).toEqual([]), { timeout: 90_000, interval: 200 });
}
