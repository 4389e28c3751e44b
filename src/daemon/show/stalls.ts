// `stream stalls`: how long the event loop is held up. Nothing is measured while nobody listens.
import { once } from 'node:events';

const TICK_MS = 1;

export interface Stalls {
  /** The longest time between two turns of the timers, so at least one tick. */
  readonly longestMs: number;
}

/** Yields one item when measuring starts, and the result when the client ends the stream. */
export async function* stallsStream(signal: AbortSignal): AsyncGenerator<Stalls> {
  const ended = once(signal, 'abort');
  let [last, longestMs] = [performance.now(), 0];
  // monitorEventLoopDelay would miss a stall before its first tick, and one just before the end.
  const tick = (): void => {
    const now = performance.now();
    longestMs = Math.max(longestMs, now - last);
    last = now;
  };
  const timer = setInterval(tick, TICK_MS);
  try {
    yield { longestMs };
    await ended;
    tick();
    yield { longestMs };
  } finally {
    clearInterval(timer);
  }
}
