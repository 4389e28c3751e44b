// Leaves that wait for their last-member queries, because a rate limit was reached.
import type { Address } from '../../net/address.js';
import type { Doubt } from './group-state.js';

/** Groups and sources together. A further leave waits for its membership to run out. */
const MAX_DEFERRED = 262_144;

export interface Deferred {
  readonly group: Address;
  /** The reporter whose state is in doubt. Absent for all. */
  readonly id?: string;
  readonly doubt: Doubt;
}

const weightOf = (entry: Deferred | undefined): number => (entry ? 1 + entry.doubt.sources.length : 0);

/** First in, first out. A leave that is repeated keeps its place. */
export class DeferredDoubts {
  private readonly entries = new Map<string, Deferred>();
  private weight = 0;

  get isEmpty(): boolean {
    return this.entries.size === 0;
  }

  add(entry: Deferred): void {
    if (this.weight + weightOf(entry) > MAX_DEFERRED) return;
    const key = `${entry.group} ${entry.id ?? ''}`;
    const known = this.entries.get(key);
    const doubt = {
      group: entry.doubt.group || known?.doubt.group === true,
      sources: [...new Set([...(known?.doubt.sources ?? []), ...entry.doubt.sources])],
    };
    const merged = { ...entry, doubt };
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
