import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { LargeMap } from '../../util/large-map.js';
import { removeInOrder } from '../../util/lists.js';
import { admitsNothing, NO_SOURCE, sameFilter, type Filter } from '../source-filter.js';
import { GroupState, type QueryScope } from './group-state.js';
import type { GroupRecord } from './messages.js';

/** The state that counts towards the limits. Each host in each group is one membership, and has its own sources. */
export interface Usage {
  memberships: number;
  sources: number;
}

export interface Reporter {
  readonly id: string;
  /** The account that the reporter's state is charged to. The membership table keeps it up to date. */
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
  entries: Entry<R>[];
  readonly alarm: Alarm;
}

/** Explicit tracking: one GroupState for each reporter in each group. */
export class MembershipTable<R extends Reporter> {
  private readonly byGroup = new LargeMap<Address, Group<R>>();
  /** Indexed by reporter first: a report names many groups, and its sender's map then stays in the CPU's cache. */
  private readonly byReporter = new Map<string, Map<Group<R>, Entry<R>>>();

  constructor(
    private readonly clock: Clock,
    /** A member came, went or changed its filter. */
    private readonly onChange: (group: Address) => void,
  ) {}

  get groupCount(): number {
    return this.byGroup.size;
  }

  groups(): Address[] {
    return [...this.byGroup.keys()];
  }

  has(group: Address): boolean {
    return this.byGroup.has(group);
  }

  /** Valid until the next change. */
  members(group: Address): readonly Member<R>[] {
    return this.byGroup.get(group)?.entries ?? [];
  }

  member(address: Address, id: string): Member<R> | undefined {
    const group = this.byGroup.get(address);
    return group && this.entryOf(group, id);
  }

  /** See GroupState.wantedUntil. */
  isWantedAfter(time: number, group: Address, source?: Address): boolean {
    return this.members(group).some(({ state }) => state.wantedUntil(source) > time);
  }

  /** Whether any timer expires before `time`. */
  hasTimerBefore(time: number): boolean {
    for (const { alarm, entries } of this.byGroup.values()) {
      if (alarm.deadline < time && entries.some(({ state }) => state.nextDeadline < time)) return true;
    }
    return false;
  }

  apply(reporter: R, record: GroupRecord, holdMs: number): QueryScope {
    const group = this.byGroup.get(record.group) ?? this.addGroup(record.group);
    const entry = this.entryOf(group, reporter.id) ?? this.addEntry(group, reporter);
    entry.reporter = reporter;
    const now = this.clock.now();
    const scope = entry.state.apply(record, now + holdMs);
    this.settle(group, [entry], now);
    return scope;
  }

  /** GroupState.queryScopeOf, over all members. */
  queryScopeOf(record: GroupRecord): QueryScope {
    let group = false;
    const sources = new Set<Address>();
    for (const { state } of this.members(record.group)) {
      const scope = state.queryScopeOf(record);
      group ||= scope.group;
      for (const source of scope.sources) sources.add(source);
    }
    return { group, sources: [...sources] };
  }

  /** See GroupState.prolong. */
  prolong(id: string, record: GroupRecord, holdMs: number): void {
    const group = this.byGroup.get(record.group);
    const state = group && this.entryOf(group, id)?.state;
    if (!group || !state) return;
    state.prolong(record, this.clock.now() + holdMs);
    group.alarm.ringBy(state.nextDeadline);
  }

  /** Lowers the timers of one reporter, or of all. */
  lower(address: Address, scope: QueryScope, delayMs: number, id?: string): void {
    const group = this.byGroup.get(address);
    if (!group) return;
    const entries = id === undefined ? group.entries : [this.entryOf(group, id) ?? []].flat();
    for (const { state } of entries) state.lower(scope, this.clock.now() + delayMs);
    this.settle(group, entries);
  }

  /** Forgets one reporter, or all. */
  remove(id?: string): void {
    if (id === undefined)
      for (const group of this.byGroup.values()) this.settle(group, group.entries, Infinity);
    else for (const [group, entry] of this.byReporter.get(id) ?? []) this.settle(group, [entry], Infinity);
  }

  private entryOf(group: Group<R>, id: string): Entry<R> | undefined {
    return this.byReporter.get(id)?.get(group);
  }

  private addGroup(address: Address): Group<R> {
    const alarm = new Alarm(this.clock, () => this.settle(group, group.entries));
    const group: Group<R> = { address, entries: [], alarm };
    this.byGroup.set(address, group);
    return group;
  }

  private addEntry(group: Group<R>, reporter: R): Entry<R> {
    const entry = { reporter, filter: NO_SOURCE, chargedSources: 0, state: new GroupState() };
    // The first push would reserve room for 17, and most groups keep one member.
    if (group.entries.length === 0) group.entries = [entry];
    else group.entries.push(entry);
    const own = this.byReporter.get(reporter.id);
    if (own) own.set(group, entry);
    else this.byReporter.set(reporter.id, new Map([[group, entry]]));
    reporter.usage.memberships++;
    return entry;
  }

  private forget(group: Group<R>, { id, usage }: R): void {
    const own = this.byReporter.get(id);
    own?.delete(group);
    if (own?.size === 0) this.byReporter.delete(id);
    usage.memberships--;
  }

  /** Expires the entries' timers up to `time`, updates their filters and usage, and removes what has become empty. */
  private settle(group: Group<R>, entries: readonly Entry<R>[], time = this.clock.now()): void {
    let hasChanged = false;
    const ended: Entry<R>[] = [];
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
        this.forget(group, reporter);
        ended.push(entry);
      }
      group.alarm.ringBy(state.nextDeadline);
    }
    removeInOrder(group.entries, ended);
    if (group.entries.length === 0) {
      group.alarm.cancel();
      this.byGroup.delete(group.address);
    }
    if (hasChanged) this.onChange(group.address);
  }
}
