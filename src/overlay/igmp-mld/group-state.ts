import type { Address } from '../../net/address.js';
import { SmallMap } from '../../util/small-map.js';
import { type Filter, filterOf } from '../source-filter.js';
import type { GroupRecord } from './messages.js';

/** What a leave makes the router query for: the Q(G) and Q(G,A) of the RFC's tables. */
export interface QueryScope {
  readonly group: boolean;
  readonly sources: readonly Address[];
}

const EXCLUDED = -Infinity;
const NO_QUERY: QueryScope = { group: false, sources: [] };

/** A router's state for one group (RFC 3376 §6.2 to §6.5, RFC 3810 §7.2 to §7.5). Timers are deadlines. */
export class GroupState {
  /** Runs in exclude mode only. */
  private groupTimer: number | undefined;
  private readonly sourceTimers = new SmallMap<Address, number>();

  get filter(): Filter {
    const sources = [...this.sourceTimers.keys()];
    if (this.groupTimer === undefined) return filterOf('include', sources);
    const excluded = sources.filter((source) => !this.isRequested(source));
    return filterOf('exclude', excluded);
  }

  get sourceCount(): number {
    return this.sourceTimers.size;
  }

  get nextDeadline(): number {
    let next = this.groupTimer ?? Infinity;
    for (const timer of this.sourceTimers.values()) if (timer !== EXCLUDED) next = Math.min(next, timer);
    return next;
  }

  knows(source: Address): boolean {
    return this.sourceTimers.has(source);
  }

  /** Until when a source is forwarded. Without `source`, the same for the sources that are not listed. */
  wantedUntil(source?: Address): number {
    return (source === undefined ? undefined : this.sourceTimers.get(source)) ?? this.groupTimer ?? EXCLUDED;
  }

  /**
   * `heldUntil` is now plus the group membership interval. The caller must `lower` the timers of the returned scope.
   */
  apply({ type, sources }: Omit<GroupRecord, 'group'>, heldUntil: number): QueryScope {
    switch (type) {
      case 'is-include':
      case 'allow':
      case 'to-include': {
        for (const source of sources) this.sourceTimers.set(source, heldUntil);
        return type === 'to-include' ? this.scopeExcept(sources) : NO_QUERY;
      }
      case 'block':
        if (this.groupTimer !== undefined) this.addNew(sources, this.groupTimer);
        return { group: false, sources: this.requested(new Set(sources)) };
      case 'is-exclude':
      case 'to-exclude': {
        const named = new Set(sources);
        for (const source of this.sourceTimers.keys())
          if (!named.has(source)) this.sourceTimers.set(source, undefined);
        const wasIncluding = this.groupTimer === undefined;
        this.addNew(named, type === 'is-exclude' && !wasIncluding ? heldUntil : this.wantedUntil());
        this.groupTimer = heldUntil;
        return { group: false, sources: type === 'to-exclude' ? this.requested(named) : [] };
      }
    }
  }

  /** What another reporter's record would have queried, if the two reporters shared this state. */
  queryScopeOf({ type, sources }: Omit<GroupRecord, 'group'>): QueryScope {
    if (type === 'to-include') return this.scopeExcept(sources);
    if (type !== 'block' && type !== 'to-exclude') return NO_QUERY;
    return { group: false, sources: this.requested(sources) };
  }

  /** Restarts the running timers that a record confirms, and leaves the filter as it is. */
  prolong({ type, sources }: Omit<GroupRecord, 'group'>, heldUntil: number): void {
    if (type === 'is-exclude' && this.groupTimer !== undefined) this.groupTimer = heldUntil;
    if (type !== 'is-include') return;
    for (const source of sources) if (this.isRequested(source)) this.sourceTimers.set(source, heldUntil);
  }

  /** RFC 3376 §6.6.1. */
  lower({ group, sources }: QueryScope, deadline: number): void {
    if (group && this.groupTimer !== undefined) this.groupTimer = Math.min(this.groupTimer, deadline);
    for (const source of sources) {
      const timer = this.sourceTimers.get(source);
      if (timer !== undefined) this.sourceTimers.set(source, Math.min(timer, deadline));
    }
  }

  expire(now: number): void {
    if (this.groupTimer !== undefined && this.groupTimer <= now) this.groupTimer = undefined;
    for (const source of this.sourceTimers.keys()) {
      if (this.wantedUntil(source) > now) continue;
      if (this.groupTimer === undefined) this.sourceTimers.set(source, undefined);
      else this.sourceTimers.set(source, EXCLUDED);
    }
  }

  private scopeExcept(sources: readonly Address[]): QueryScope {
    const named = new Set(sources);
    const others = this.requested(this.sourceTimers.keys()).filter((source) => !named.has(source));
    return { group: this.groupTimer !== undefined, sources: others };
  }

  private requested(sources: Iterable<Address>): Address[] {
    return [...sources].filter((source) => this.isRequested(source));
  }

  private isRequested(source: Address): boolean {
    return (this.sourceTimers.get(source) ?? EXCLUDED) !== EXCLUDED;
  }

  private addNew(sources: Iterable<Address>, timer: number): void {
    for (const source of sources) if (!this.knows(source)) this.sourceTimers.set(source, timer);
  }
}
