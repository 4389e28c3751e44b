import type { Address } from '../../net/address.js';
import { Alarm } from '../../net/alarm.js';
import type { Clock } from '../../net/clock.js';
import { admitsNothing, NO_SOURCE, sameFilter, type Filter } from './filter.js';
import { GroupState, type Doubt } from './group-state.js';
import type { GroupRecord } from './messages.js';

/** Counts state. Each host in each group is one membership, and has its own sources. */
export interface Usage {
  memberships: number;
  sources: number;
}

export interface Reporter {
  readonly id: string;
  /** What its state is charged to. The roster keeps it up to date. */
  readonly usage: Usage;
}

export interface Member<R> {
  /** As of the latest record. */
  readonly reporter: R;
  readonly filter: Filter;
  readonly state: GroupState;
}

interface Entry<R> {
  reporter: R;
  filter: Filter;
  chargedSources: number;
  readonly state: GroupState;
}

interface Group<R> {
  readonly address: Address;
  readonly entries: Map<string, Entry<R>>;
  readonly alarm: Alarm;
}

/** Who wants what: one GroupState for each reporter in each group. */
export class Roster<R extends Reporter> {
  private readonly table = new Map<Address, Group<R>>();

  constructor(
    private readonly clock: Clock,
    /** A member came, went or changed its filter. */
    private readonly onChange: (group: Address) => void,
  ) {}

  get groupCount(): number {
    return this.table.size;
  }

  groups(): Address[] {
    return [...this.table.keys()];
  }

  has(group: Address): boolean {
    return this.table.has(group);
  }

  members(group: Address): Member<R>[] {
    return [...(this.table.get(group)?.entries.values() ?? [])];
  }

  member(group: Address, id: string): Member<R> | undefined {
    return this.table.get(group)?.entries.get(id);
  }

  /** See GroupState.wantedUntil. */
  isWantedAfter(time: number, group: Address, source?: Address): boolean {
    for (const { state } of this.table.get(group)?.entries.values() ?? []) {
      if (state.wantedUntil(source) > time) return true;
    }
    return false;
  }

  apply(reporter: R, record: GroupRecord, holdMs: number): Doubt {
    const group = this.table.get(record.group) ?? this.addGroup(record.group);
    const entry = group.entries.get(reporter.id) ?? this.addEntry(group, reporter);
    entry.reporter = reporter;
    const doubt = entry.state.apply(record, this.clock.now() + holdMs);
    this.settle(group, [entry]);
    return doubt;
  }

  /** See GroupState.prolong. */
  prolong(id: string, record: GroupRecord, holdMs: number): void {
    const group = this.table.get(record.group);
    const state = group?.entries.get(id)?.state;
    if (!group || !state) return;
    state.prolong(record, this.clock.now() + holdMs);
    group.alarm.ringBy(state.nextDeadline);
  }

  /** Lowers the timers of one reporter, or of all. */
  lower(address: Address, doubt: Doubt, delayMs: number, id?: string): void {
    const group = this.table.get(address);
    if (!group) return;
    const entries = id === undefined ? [...group.entries.values()] : [group.entries.get(id) ?? []].flat();
    for (const { state } of entries) state.lower(doubt, this.clock.now() + delayMs);
    this.settle(group, entries);
  }

  /** Forgets one reporter, or all. */
  remove(id?: string): void {
    for (const group of this.table.values()) {
      const entries = id === undefined ? [...group.entries.values()] : [group.entries.get(id) ?? []].flat();
      this.settle(group, entries, Infinity);
    }
  }

  private addGroup(address: Address): Group<R> {
    const entries = new Map<string, Entry<R>>();
    const alarm = new Alarm(this.clock, () => this.settle(group, [...entries.values()]));
    const group: Group<R> = { address, entries, alarm };
    this.table.set(address, group);
    return group;
  }

  private addEntry(group: Group<R>, reporter: R): Entry<R> {
    const entry = { reporter, filter: NO_SOURCE, chargedSources: 0, state: new GroupState() };
    group.entries.set(reporter.id, entry);
    reporter.usage.memberships++;
    return entry;
  }

  /** Runs the timers of some entries up to `time`, and deals with what follows. */
  private settle(group: Group<R>, entries: readonly Entry<R>[], time = this.clock.now()): void {
    let hasChanged = false;
    for (const entry of entries) {
      const { state, reporter } = entry;
      state.expire(time);
      reporter.usage.sources += state.sourceCount - entry.chargedSources;
      entry.chargedSources = state.sourceCount;
      const { filter } = state;
      if (!sameFilter(filter, entry.filter)) {
        entry.filter = filter;
        hasChanged = true;
      }
      if (admitsNothing(filter)) {
        group.entries.delete(reporter.id);
        reporter.usage.memberships--;
      }
      group.alarm.ringBy(state.nextDeadline);
    }
    if (group.entries.size === 0) {
      group.alarm.cancel();
      this.table.delete(group.address);
    }
    if (hasChanged) this.onChange(group.address);
  }
}
