// Applies one listener's reports to the querier, and asks again for what was lost or found no room.
import type { BmldConfig } from '../../config/sections/bmld.js';
import { isRoutableGroup, type Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { RateLimit } from '../../util/rate-limit.js';
import { admits, NO_SOURCE, type Filter } from '../source-filter.js';
import { hasValidSources, type GroupRecord } from '../igmp-mld/messages.js';
import type { Querier } from '../igmp-mld/querier.js';
import { mayBePartial } from '../igmp-mld/split-lists.js';
import type { NetworkUpdate } from './extensions.js';
import type { Peer } from './peer.js';
import { admitsItsSources, SplitRecords } from './split-records.js';
import type { Part } from './sub-tlvs.js';

export interface ReportReaderHost {
  readonly clock: Clock;
  settings(): BmldConfig;
  count(counter: 'bad-address' | 'network-limit' | 'part-lost'): void;
  /** Queries this listener alone, for one group or all. */
  ask(group?: Address): void;
  /** While `waits` is true, the host must call `checkRoom` whenever any state is freed. */
  waitsForRoom(waits: boolean): void;
}

export interface ReadReport {
  readonly records: readonly GroupRecord[];
  readonly networks: readonly NetworkUpdate[];
  readonly part: Part | undefined;
  /** The sender names its VPN, so it is a version that also marks the parts of a split record. */
  readonly marksParts: boolean;
}

type Limit = 'groups' | 'sources' | 'networks';

/**
 * The least interval between queries for a listener's whole state. It doubles while the listener exceeds the rate
 * limit.
 */
const MIN_RETRY_MS = 1000;
const MAX_RETRY_MS = 16_000;
/** After this burst, queries for single groups are limited to one a second. */
const GROUP_QUERY_BURST = 20;

function sameSources(filter: Filter, sources: readonly Address[]): boolean {
  return filter.sources.size === sources.length && sources.every((source) => filter.sources.has(source));
}

export class ReportReader {
  private readonly splitRecords: SplitRecords;
  private readonly reached = new Set<Limit>();
  private readonly retryAlarm: Alarm;
  private readonly groupQueries: RateLimit;
  private askedAt = -Infinity;
  private rateRetryMs = MIN_RETRY_MS;

  constructor(
    private readonly querier: Querier<Peer>,
    private readonly peer: Peer,
    private readonly host: ReportReaderHost,
  ) {
    this.splitRecords = new SplitRecords(host.clock, {
      maxSources: () => host.settings().maxSources,
      incomplete: (record) => this.hearIncomplete(record),
    });
    this.groupQueries = new RateLimit(host.clock, 1, GROUP_QUERY_BURST);
    this.retryAlarm = new Alarm(host.clock, () => {
      this.askedAt = host.clock.now();
      host.ask();
    });
  }

  hear({ records, networks, part, marksParts }: ReadReport): void {
    for (const update of networks) {
      if (this.peer.update(update, this.querier.holdMs, this.host.settings().maxNetworks)) continue;
      this.host.count('network-limit');
      this.refused('networks');
    }
    for (const record of records) {
      if (!isRoutableGroup(record.group) || !hasValidSources(record)) this.host.count('bad-address');
      else if (part && records.length === 1) this.hearPart(record, part);
      else this.hearWhole(record, marksParts);
    }
  }

  /**
   * For a report over the rate limit: refreshes existing state so that flows go on, and queries later for anything
   * new.
   */
  hearPastRate({ records, networks, part }: ReadReport): void {
    const { querier, peer } = this;
    for (const record of records) querier.table.prolong(peer.id, record, querier.holdMs);
    const adverts = networks.filter(({ action }) => action === 'advertise');
    const refused = adverts.filter((update) => !peer.update(update, querier.holdMs, 0));
    if (this.retryAlarm.deadline < Infinity) return;
    const isNews = (record: GroupRecord): boolean =>
      part && !admitsItsSources(record.type)
        ? this.filterOf(record.group).mode === 'include'
        : this.asksForMore(record);
    if (refused.length === 0 && !records.some(isNews)) return;
    const isAgain = this.host.clock.now() < this.askedAt + MAX_RETRY_MS;
    this.rateRetryMs = isAgain ? Math.min(2 * this.rateRetryMs, MAX_RETRY_MS) : MIN_RETRY_MS;
    this.retryAlarm.ringWithin(this.rateRetryMs);
  }

  checkRoom(): void {
    if (this.reached.size === 0) return;
    const { maxGroups, maxSources, maxNetworks } = this.host.settings();
    const { usage, networkCount } = this.peer;
    const room = {
      groups: maxGroups - usage.memberships,
      sources: maxSources - usage.sources,
      networks: maxNetworks - networkCount,
    };
    for (const limit of this.reached) {
      if (room[limit] <= 0) continue;
      this.reached.delete(limit);
      this.retryAlarm.ringBy(Math.max(this.host.clock.now(), this.askedAt + MIN_RETRY_MS));
    }
    if (this.reached.size === 0) this.host.waitsForRoom(false);
  }

  limitsChanged(): void {
    if (this.retryAlarm.deadline < Infinity) this.retryAlarm.ringWithin(0);
    this.checkRoom();
  }

  stop(): void {
    this.splitRecords.stop();
    this.retryAlarm.cancel();
  }

  private hearWhole(record: GroupRecord, marksParts: boolean): void {
    const { type, group } = record;
    if (this.splitRecords.cancel(group) && !type.startsWith('to-')) this.askFor(group);
    if (
      !marksParts &&
      type === 'to-include' &&
      mayBePartial(record, this.querier.table.member(group, this.peer.id))
    )
      return this.apply(record, 'after-queries');
    // The state belongs to one listener, so its exclude list applies at once.
    this.apply(type === 'is-exclude' ? { ...record, type: 'to-exclude' } : record);
  }

  private hearPart(record: GroupRecord, part: Part): void {
    const whole = this.splitRecords.add(record, part);
    if (whole) this.apply(whole);
  }

  /**
   * Applies a record with missing parts without removing any source. A listener that has changed to exclude mode gets
   * too much rather than too little.
   */
  private hearIncomplete({ type, group, sources }: GroupRecord): void {
    const { querier, peer } = this;
    const isTooLong = sources.length > this.host.settings().maxSources;
    const filter = this.filterOf(group);
    const stillUnwanted = (source: Address): boolean => !admits(filter, source);
    if (type === 'to-include') this.apply({ type: 'allow', group, sources });
    else if (filter.mode === 'include' || isTooLong)
      this.apply({ type, group, sources: sources.filter(stillUnwanted) });
    else querier.table.prolong(peer.id, { type: 'is-exclude', group, sources }, querier.holdMs);
    if (isTooLong) return this.refused('sources');
    this.host.count('part-lost');
    this.askFor(group);
  }

  private askFor(group: Address): void {
    if (this.groupQueries.take()) this.host.ask(group);
    else this.retryAlarm.ringWithin(MAX_RETRY_MS);
  }

  private apply(record: GroupRecord, leave: 'now' | 'after-queries' = 'now'): void {
    const { maxGroups, maxSources } = this.host.settings();
    const { usage } = this.peer;
    const wereGroupsFull = usage.memberships >= maxGroups;
    const wereSourcesShort = usage.sources + record.sources.length > maxSources;
    this.querier.hearRecord(this.peer, record, leave);
    if (!(wereGroupsFull || wereSourcesShort) || !this.asksForMore(record)) return;
    const isMember = this.querier.table.member(record.group, this.peer.id) !== undefined;
    this.refused(wereGroupsFull && !isMember ? 'groups' : 'sources');
  }

  private refused(limit: Limit): void {
    this.reached.add(limit);
    this.host.waitsForRoom(true);
    this.checkRoom();
  }

  private filterOf(group: Address): Filter {
    return this.querier.table.member(group, this.peer.id)?.filter ?? NO_SOURCE;
  }

  /** Whether the state lacks what a record wants. A leave is left to the timers, as no query would repeat it. */
  private asksForMore({ type, group, sources }: GroupRecord): boolean {
    const filter = this.filterOf(group);
    if (admitsItsSources(type)) return sources.some((source) => !admits(filter, source));
    return type !== 'block' && (filter.mode === 'include' || !sameSources(filter, sources));
  }
}
