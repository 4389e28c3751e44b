import type { PimInterface } from './interface.js';

interface Request {
  expires: number;
  /** When a prune that was heard takes effect, unless a join overrides it first. */
  pruneAt: number;
}

/** The interfaces that routers have joined to a (*,G) or an (S,G) (RFC 7761 §4.5.1 and §4.5.2). */
export class Joins {
  private readonly requests = new Map<PimInterface, Request>();

  get isEmpty(): boolean {
    return this.requests.size === 0;
  }

  interfaces(): Iterable<PimInterface> {
    return this.requests.keys();
  }

  has(on: PimInterface): boolean {
    return this.requests.has(on);
  }

  join(on: PimInterface, expires: number): void {
    const earlier = this.requests.get(on)?.expires ?? 0;
    this.requests.set(on, { expires: Math.max(earlier, expires), pruneAt: Infinity });
  }

  prune(on: PimInterface, now: number): void {
    const request = this.requests.get(on);
    if (request) request.pruneAt = Math.min(request.pruneAt, now + on.pruneWait);
  }

  /** Calls `pruned` for each prune that takes effect, and returns the next deadline. */
  expire(now: number, pruned: (on: PimInterface) => void): number {
    let next = Infinity;
    for (const [on, { expires, pruneAt }] of this.requests) {
      const deadline = Math.min(expires, pruneAt);
      if (deadline <= now || on.address === undefined) this.requests.delete(on);
      else next = Math.min(next, deadline);
      if (pruneAt <= now) pruned(on);
    }
    return next;
  }
}

/** The interfaces where routers have pruned one source off the shared tree (§4.5.3). */
export class SharedTreePrunes {
  private readonly requests = new Map<PimInterface, Request>();

  get isEmpty(): boolean {
    return this.requests.size === 0;
  }

  isPruned(on: PimInterface, now: number): boolean {
    return (this.requests.get(on)?.pruneAt ?? Infinity) <= now;
  }

  prune(on: PimInterface, now: number, expires: number): void {
    const request = this.requests.get(on);
    if (request) request.expires = Math.max(request.expires, expires);
    else this.requests.set(on, { expires, pruneAt: now + on.pruneWait });
  }

  cancel(on: PimInterface): void {
    this.requests.delete(on);
  }

  /** Returns the next deadline. */
  expire(now: number): number {
    let next = Infinity;
    for (const [on, { expires, pruneAt }] of this.requests) {
      if (expires <= now || on.address === undefined) this.requests.delete(on);
      else next = Math.min(next, expires, pruneAt > now ? pruneAt : Infinity);
    }
    return next;
  }
}
