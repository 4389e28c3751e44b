import { type Clock, systemClock } from './clock.js';
import type { Listeners } from './listeners.js';

/** The lifetime of a component: its timers, listeners and other resources all end with `close`. */
export class Scope {
  isClosed = false;
  readonly clock: Clock = {
    now: () => systemClock.now(),
    after: (delayMs, callback) => {
      const timer = systemClock.after(delayMs, () => {
        cancel();
        this.guarded(callback)();
      });
      const cancel = this.defer(() => timer.cancel());
      return { cancel };
    },
  };
  private readonly cleanups = new Set<() => void>();

  constructor(private readonly onError: (error: unknown) => void) {}

  /** Wraps a callback so that what it throws goes to `onError`, and not to its caller. */
  readonly guarded =
    <Arguments extends unknown[]>(callback: (...args: Arguments) => void) =>
    (...args: Arguments): void => {
      try {
        callback(...args);
      } catch (error) {
        this.onError(error);
      }
    };

  /** Runs `cleanup` once: on `close`, or when the returned function is called. */
  defer(cleanup: () => void): () => void {
    if (this.isClosed) cleanup();
    else this.cleanups.add(cleanup);
    return () => {
      if (this.cleanups.delete(cleanup)) cleanup();
    };
  }

  listen<Arguments extends unknown[]>(
    listeners: Listeners<Arguments>,
    listener: (...args: Arguments) => void,
  ): () => void {
    return this.defer(listeners.add(this.guarded(listener)));
  }

  /** The newest cleanup runs first, since a resource may depend on older ones. */
  close(): void {
    this.isClosed = true;
    for (const cleanup of [...this.cleanups].reverse()) if (this.cleanups.delete(cleanup)) cleanup();
  }
}
