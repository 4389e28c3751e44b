import { PIM_LIMITS } from './constants.js';

/** Where a tree was asked for. The core has no port. */
type Port = string | undefined;

/** A request that was refused. */
export interface Waiter {
  /**
   * Set for a request from a PIM message. The others are demands of hosts and of the core, which have limits of their
   * own.
   */
  readonly expires?: number;
  /** How many trees are needed to serve any part of the request. */
  needs(): number;
  /** Repeats the request, which may have to wait again. */
  retry(): void;
}

/**
 * Counts the trees of an instance, and those that each port asked for, so that no port takes them all.
 * What finds no room waits for it, in the order of arrival.
 */
export class TreeQuota {
  private total = 0;
  private readonly byPort = new Map<string, number>();
  private readonly waiting = new Map<Port, Map<string, Waiter>>();
  /** How many of each port's waiters came in messages. */
  private readonly ofMessages = new Map<Port, number>();

  constructor(private readonly refused: () => void) {}

  /** False if there is no room. */
  reserve(port: Port): boolean {
    const hasRoom = this.roomFor(port) > 0;
    if (hasRoom) this.add(port, 1);
    else this.refused();
    return hasRoom;
  }

  release(port: Port): void {
    this.add(port, -1);
  }

  /** Replaces what waited under that key, and keeps its place. A message that cannot wait is repeated by its sender. */
  wait(port: Port, key: string, waiter: Waiter): void {
    const queue = this.waiting.get(port) ?? new Map<string, Waiter>();
    if (waiter.expires !== undefined && !queue.has(key)) {
      const count = this.ofMessages.get(port) ?? 0;
      if (count >= PIM_LIMITS.waitingPerPort) return;
      this.ofMessages.set(port, count + 1);
    }
    this.waiting.set(port, queue.set(key, waiter));
  }

  hasWaiters(port: Port): boolean {
    return this.waiting.has(port);
  }

  cancel(port: Port, key: string): void {
    const queue = this.waiting.get(port);
    if (queue?.get(key)?.expires !== undefined)
      this.ofMessages.set(port, (this.ofMessages.get(port) ?? 1) - 1);
    if (queue?.delete(key) && queue.size === 0) this.waiting.delete(port);
  }

  cancelAll(port: Port): void {
    this.waiting.delete(port);
    this.ofMessages.delete(port);
  }

  /** Retries up to `limit` waiters for which there is now room. Returns whether it stopped at the limit. */
  serve(now: number, limit: number): boolean {
    let count = 0;
    for (const [port, queue] of [...this.waiting]) {
      for (const [key, waiter] of queue) {
        const hasExpired = (waiter.expires ?? Infinity) <= now;
        if (!hasExpired && this.roomFor(port) < Math.max(1, waiter.needs())) break;
        if (count++ === limit) return true;
        this.cancel(port, key);
        if (!hasExpired) waiter.retry();
      }
    }
    return false;
  }

  private roomFor(port: Port): number {
    const ofPort = port === undefined ? Infinity : PIM_LIMITS.treesPerPort - (this.byPort.get(port) ?? 0);
    return Math.min(PIM_LIMITS.trees - this.total, ofPort);
  }

  private add(port: Port, count: number): void {
    this.total += count;
    if (port !== undefined) this.byPort.set(port, (this.byPort.get(port) ?? 0) + count);
  }
}
