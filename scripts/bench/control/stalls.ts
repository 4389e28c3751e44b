import { stream } from '../../../src/control/client.js';
import type { Stalls } from '../../../src/daemon/show/stalls.js';

export const STALL_TARGET_MS = 50;

/**
 * Starts to watch a daemon's event loop. The returned function stops watching, and gives the longest stall in
 * ms.
 */
export async function watchStalls(stateDir: string): Promise<() => Promise<number>> {
  const controller = new AbortController();
  const items = stream<Stalls>(stateDir, 'stalls', {}, controller.signal);
  await items.next();
  return async () => {
    controller.abort();
    let longest = NaN;
    for await (const { longestMs } of items) longest = longestMs;
    return longest;
  };
}
