import type { Address } from '../../net/address.js';
import type { PimInterface } from './interface.js';
import type { TreeEntry } from './messages.js';

/** RPF': the neighbour that a tree is joined through. */
export interface RpfNeighbor {
  readonly on: PimInterface;
  readonly neighbor: Address;
  readonly generationId: number | undefined;
  /** The neighbour is an Assert winner, and not the RPF route's next hop. */
  readonly isAssertWinner: boolean;
  readonly entry: TreeEntry;
}

export function isSameNeighbor(a: RpfNeighbor | undefined, b: RpfNeighbor | undefined): boolean {
  return a?.on === b?.on && a?.neighbor === b?.neighbor;
}

/** Joins that fall due within one such step share their messages. */
const BATCH_MS = 500;

/** This router's join to one (*,G) or (S,G) (RFC 7761 §4.5.4 and §4.5.5). */
export class Upstream {
  target: RpfNeighbor | undefined;
  /** The Join Timer. */
  deadline = Infinity;

  constructor(private readonly group: Address) {}

  isJoinedTo(on: PimInterface, neighbor: Address): boolean {
    return this.target?.on === on && this.target.neighbor === neighbor;
  }

  joinBy(deadline: number): void {
    if (this.target) this.deadline = Math.min(this.deadline, deadline);
  }

  /** Join suppression: another router's join stands in for this router's until `deadline`. */
  suppressUntil(deadline: number): void {
    this.deadline = Math.max(this.deadline, deadline);
  }

  /** Joins `target`, or nothing; prunes the former one. */
  moveTo(target: RpfNeighbor | undefined, now: number): void {
    const former = this.target;
    this.target = target;
    if (former && target && former.on === target.on && former.entry.address === target.entry.address) {
      const isSame = former.neighbor === target.neighbor;
      if (isSame && former.generationId === target.generationId) return;
      // Every router on the link sees a restart or an Assert, so they spread their joins.
      if (isSame || former.isAssertWinner || target.isAssertWinner) {
        return this.joinBy(now + target.on.overrideDelay());
      }
    }
    if (former?.on.neighbors.has(former.neighbor)) {
      former.on.outbox.add(former.neighbor, this.group, former.entry, false);
    }
    this.deadline = target ? now : Infinity;
  }

  /** Returns whether it has sent a join. */
  joinIfDue(now: number, period: number): boolean {
    if (!this.target || this.deadline > now) return false;
    this.target.on.outbox.add(this.target.neighbor, this.group, this.target.entry, true);
    this.deadline = now + period - ((now + period) % BATCH_MS);
    return true;
  }
}
