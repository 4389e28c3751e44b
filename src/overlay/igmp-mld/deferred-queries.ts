// Leaves that wait for their last-member queries, because a rate limit was reached.
import type { Address } from '../../net/address.js';
import type { QueryScope } from './group-state.js';

/** Counts groups and sources together. Past this, a leave takes effect only when its membership expires. */
const MAX_DEFERRED = 262_144;

export interface Deferred {
  readonly group: Address;
  /** The reporter whose timers are to be lowered. Absent for all reporters. */
  readonly id?: string;
  readonly scope: QueryScope;
}

const weightOf = (entry: Deferred | undefined): number => (entry ? 1 + entry.scope.sources.length : 0);

/** First in, first out. A leave that is repeated keeps its place. */
export class DeferredQueries {
  private readonly entries = new Map<string, Deferred>();
  private weight = 0;

  get isEmpty(): boolean {
    return this.entries.size === 0;
  }

  add(entry: Deferred): void {
    if (this.weight + weightOf(entry) > MAX_DEFERRED) return;
    const key = `${entry.group} ${entry.id ?? ''}`;
    const known = this.entries.get(key);
    const scope = {
      group: entry.scope.group || known?.scope.group === true,
      sources: [...new Set([...(known?.scope.sources ?? []), ...entry.scope.sources])],
    };
    const merged = { ...entry, scope };
    this.weight += weightOf(merged) - weightOf(known);
    this.entries.set(key, merged);
  }

  take(): Deferred | undefined {
    for (const [key, entry] of this.entries) {
      this.entries.delete(key);
      this.weight -= weightOf(entry);
      return entry;
    }
    return undefined;
  }

  clear(): void {
    this.entries.clear();
    this.weight = 0;
  }
}
