export interface Timer {
  cancel(): void;
}

/** Protocols get their time from here, so that tests can run them in virtual time. */
export interface Clock {
  /** Milliseconds from an arbitrary start; never runs backwards. */
  now(): number;
  /** With a delay of 0, the callback runs after the events that are already pending. */
  after(delayMs: number, callback: () => void): Timer;
}

/** Uniform in [0, 1), as Math.random. */
export type Random = () => number;

export const systemClock: Clock = {
  now: () => performance.now(),
  after(delayMs, callback) {
    if (delayMs <= 0) {
      const immediate = setImmediate(callback);
      return { cancel: () => clearImmediate(immediate) };
    }
    const timeout = setTimeout(callback, delayMs);
    return { cancel: () => clearTimeout(timeout) };
  },
};
