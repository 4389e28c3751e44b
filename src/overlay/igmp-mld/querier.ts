// The router side of IGMPv3 and MLDv2, whatever carries the messages: an access link, or BIER for BMLD. It runs the
// RFC's state machine once per reporter (explicit tracking). A leave therefore touches only its sender's state, and
// can take effect at once if every member is known. Non-queriers track members too.
import type { QueryTimers, StateLimits } from '../../config/sections/membership.js';
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { RateLimit } from '../../util/rate-limit.js';
import { DeferredQueries } from './deferred-queries.js';
import type { QueryScope } from './group-state.js';
import type { GroupRecord, Query } from './messages.js';
import { MembershipTable, type Reporter } from './membership-table.js';

export interface QuerierSettings extends QueryTimers {
  /** Distinct groups over all reporters. */
  readonly maxGroups: number;
  /** These two apply to each Usage. */
  readonly maxMemberships: number;
  readonly maxSources: number;
}

export type QuerierCounter = 'group-limit' | 'source-limit' | 'query-limit';

export interface QuerierHost {
  /** Called for every record, so it has to be cheap. */
  settings(): QuerierSettings;
  send(query: Query): void;
  count(counter: QuerierCounter): void;
  groupChanged(group: Address): void;
  electionChanged?(): void;
  /** Whether this router sends the last-member queries. By default the querier does. */
  queriesOnLeave?(): boolean;
}

/** Start-up queries come this far apart, and ask for an answer as soon, so that members are known early. */
export const STARTUP_INTERVAL_MS = 1000;

/** One report can name hundreds of groups, and each may need a query. */
const QUERIES_PER_SECOND = 250;
const QUERY_BURST = 1000;
const RETRY_MS = 100;

/** The last-member queries still to send: for the group under `undefined`, and for each of its sources. */
interface LastMemberQueries {
  readonly remaining: Map<Address | undefined, number>;
  readonly alarm: Alarm;
}

const isNone = ({ group, sources }: QueryScope): boolean => !group && sources.length === 0;

/** All hosts answer a query within seconds, so the burst is ten seconds' worth of messages. */
export function messageRateLimit(clock: Clock, { maxMessageRate }: StateLimits): RateLimit {
  return new RateLimit(clock, maxMessageRate, 10 * maxMessageRate);
}

export class Querier<R extends Reporter> {
  readonly table: MembershipTable<R>;
  private other: { readonly address: Address; readonly query: Query } | undefined;
  private startupQueries = 0;
  private readonly queryAlarm: Alarm;
  private readonly otherQuerierAlarm: Alarm;
  private readonly lastMemberQueries = new Map<Address, LastMemberQueries>();
  private readonly queryLimit: RateLimit;
  private readonly deferred = new DeferredQueries();
  private readonly retryAlarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly host: QuerierHost,
  ) {
    this.table = new MembershipTable(clock, (group) => host.groupChanged(group));
    this.queryAlarm = new Alarm(clock, () => this.queryAll());
    this.otherQuerierAlarm = new Alarm(clock, () => this.start());
    this.queryLimit = new RateLimit(clock, QUERIES_PER_SECOND, QUERY_BURST);
    this.retryAlarm = new Alarm(clock, () => this.retry());
  }

  /** The elected querier, unless that is this router. */
  get otherQuerier(): Address | undefined {
    return this.other?.address;
  }

  get queriesOnLeave(): boolean {
    return this.host.queriesOnLeave?.() ?? !this.other;
  }

  /** A non-querier follows the querier (RFC 3376 §4.1.6, §4.1.7). */
  get timers(): QueryTimers {
    const own = this.host.settings();
    if (!this.other) return own;
    const { robustness, intervalMs } = this.other.query;
    return {
      robustness: robustness || own.robustness,
      queryIntervalMs: intervalMs || own.queryIntervalMs,
      queryResponseIntervalMs: own.queryResponseIntervalMs,
      lastMemberIntervalMs: own.lastMemberIntervalMs,
    };
  }

  /** The group membership interval (RFC 3376 §8.4). */
  get holdMs(): number {
    const { robustness, queryIntervalMs, queryResponseIntervalMs } = this.timers;
    return robustness * queryIntervalMs + queryResponseIntervalMs;
  }

  /** Becomes the querier. The membership table is kept. */
  start(): void {
    this.other = undefined;
    this.otherQuerierAlarm.cancel();
    this.startupQueries = this.timers.robustness;
    this.queryAll();
    this.host.electionChanged?.();
  }

  /** Forgets everything. */
  stop(): void {
    this.other = undefined;
    this.queryAlarm.cancel();
    this.otherQuerierAlarm.cancel();
    for (const { alarm } of this.lastMemberQueries.values()) alarm.cancel();
    this.lastMemberQueries.clear();
    this.deferred.clear();
    this.retryAlarm.cancel();
    this.table.remove();
  }

  generalQuery(maxResponseMs: number): Query {
    const { robustness, queryIntervalMs: intervalMs } = this.timers;
    const general = { sources: [], suppress: false, extensions: [] };
    return { kind: 'query', version: 3, maxResponseMs, robustness, intervalMs, ...general };
  }

  /** RFC 3376 §6.6.1 and §6.6.2. `winner` names the sender if it outranks this router. */
  hearQuery(query: Query, winner: Address | undefined): void {
    if (winner !== undefined) {
      const hasChanged = this.otherQuerier !== winner;
      // Only general queries renew all memberships, and the takeover must come before they end (§8.4, §8.5).
      const restartsWait = query.group === undefined || !this.other;
      this.other = { address: winner, query };
      this.queryAlarm.cancel();
      if (restartsWait) this.otherQuerierAlarm.restart(this.holdMs - this.timers.queryResponseIntervalMs / 2);
      if (hasChanged) this.host.electionChanged?.();
    }
    if (query.group === undefined || query.suppress) return;
    const scope = { group: query.sources.length === 0, sources: query.sources };
    this.table.lower(query.group, scope, this.timers.robustness * query.maxResponseMs);
  }

  /**
   * `leave` says when the state that the reporter gives up ends. `now`: at once. `after-queries`: after the last
   * member query time, unless it is reported again. `elected`: the same, but only on the router that
   * `queriesOnLeave`.
   */
  hearRecord(reporter: R, record: GroupRecord, leave: 'now' | 'after-queries' | 'elected'): void {
    const admitted = this.withinLimits(reporter, record);
    if (!admitted) return;
    const { group } = record;
    const scope = this.table.apply(reporter, admitted, this.holdMs);
    if (isNone(scope)) return;
    if (leave === 'now') {
      this.table.lower(group, scope, 0, reporter.id);
      // The queries are still sent, to find a member whose reports were all lost.
      const isUnwanted = (source?: Address): boolean =>
        !this.table.isWantedAfter(this.clock.now(), group, source);
      const rest = { group: scope.group && isUnwanted(), sources: scope.sources.filter(isUnwanted) };
      if (this.queriesOnLeave && !isNone(rest) && this.mayQuery()) this.scheduleQueries(group, rest);
    } else if (this.queriesOnLeave) {
      this.queryAndLower(group, scope, reporter.id);
    } else if (leave === 'after-queries') {
      this.table.lower(group, scope, this.lastMemberTimeMs, reporter.id);
    }
  }

  /**
   * For the router that `queriesOnLeave`, if the leaves of other reporters may have been suppressed. What the record
   * gives up ends for every reporter that does not answer the queries (RFC 3376 §6.4.2).
   */
  hearRecordForAll(reporter: R, record: GroupRecord): void {
    const admitted = this.withinLimits(reporter, record);
    if (admitted) this.table.apply(reporter, admitted, this.holdMs);
    if (record.type === 'allow' || record.type.startsWith('is-')) return;
    this.queryAndLower(record.group, this.table.queryScopeOf(record));
  }

  /** Queues the last-member queries of a leave that hit a rate limit. Without `id` they concern all reporters. */
  defer(group: Address, scope: QueryScope, id?: string): void {
    if (isNone(scope)) return;
    this.deferred.add({ group, scope, id });
    this.retryAlarm.ringWithin(RETRY_MS);
  }

  private get lastMemberTimeMs(): number {
    return this.timers.robustness * this.timers.lastMemberIntervalMs;
  }

  /** Removes from a record the new state that would exceed a limit. */
  private withinLimits({ id, usage }: R, record: GroupRecord): GroupRecord | undefined {
    const { maxGroups, maxMemberships, maxSources } = this.host.settings();
    const member = this.table.member(record.group, id);
    if (record.type === 'block' && member?.filter.mode !== 'exclude') return member && record;
    if (!member) {
      if (record.sources.length === 0 && !record.type.endsWith('exclude')) return undefined;
      const hasRoom = this.table.has(record.group) || this.table.groupCount < maxGroups;
      if (!hasRoom || usage.memberships >= maxMemberships) {
        this.host.count('group-limit');
        return undefined;
      }
    }
    let room = maxSources - usage.sources;
    if (record.sources.length <= room) return record;
    const sources = record.sources.filter((source) => member?.state.knows(source) || room-- > 0);
    if (sources.length < record.sources.length) this.host.count('source-limit');
    return { ...record, sources };
  }

  private queryAll(): void {
    const { queryIntervalMs, queryResponseIntervalMs } = this.timers;
    const isStarting = this.startupQueries > 0;
    if (isStarting) this.startupQueries--;
    this.queryAlarm.restart(this.startupQueries > 0 ? STARTUP_INTERVAL_MS : queryIntervalMs);
    const maxResponseMs = Math.min(queryResponseIntervalMs, isStarting ? STARTUP_INTERVAL_MS : Infinity);
    this.host.send(this.generalQuery(maxResponseMs));
  }

  private mayQuery(): boolean {
    if (this.queryLimit.take()) return true;
    this.host.count('query-limit');
    return false;
  }

  /** Sends last-member queries and lowers the timers, of one reporter or of all. */
  private queryAndLower(group: Address, scope: QueryScope, id?: string): void {
    if (isNone(scope)) return;
    if (!this.mayQuery()) return this.defer(group, scope, id);
    this.scheduleQueries(group, scope);
    this.table.lower(group, scope, this.lastMemberTimeMs, id);
  }

  private retry(): void {
    while (!this.deferred.isEmpty && this.queryLimit.take()) {
      const entry = this.deferred.take();
      if (!entry || !this.table.has(entry.group)) continue;
      this.scheduleQueries(entry.group, entry.scope);
      this.table.lower(entry.group, entry.scope, this.lastMemberTimeMs, entry.id);
    }
    if (!this.deferred.isEmpty) this.retryAlarm.ringWithin(RETRY_MS);
  }

  /** Schedules last-member queries (RFC 3376 §6.6.3). */
  private scheduleQueries(group: Address, scope: QueryScope): void {
    const queries: LastMemberQueries = this.lastMemberQueries.get(group) ?? {
      remaining: new Map(),
      alarm: new Alarm(this.clock, () => this.sendLastMemberQueries(group, queries)),
    };
    this.lastMemberQueries.set(group, queries);
    for (const subject of scope.group ? [undefined, ...scope.sources] : scope.sources) {
      queries.remaining.set(subject, this.timers.robustness);
    }
    queries.alarm.ringWithin(0);
  }

  private sendLastMemberQueries(group: Address, { remaining, alarm }: LastMemberQueries): void {
    const { lastMemberIntervalMs } = this.timers;
    const query = { ...this.generalQuery(lastMemberIntervalMs), group };
    const horizon = this.clock.now() + this.lastMemberTimeMs;
    const isHeld = (source?: Address): boolean => this.table.isWantedAfter(horizon, group, source);
    if (remaining.has(undefined)) this.host.send({ ...query, suppress: isHeld() });
    for (const suppress of [true, false]) {
      const sources = [...remaining.keys()]
        .filter((each) => each !== undefined)
        .filter((each) => isHeld(each) === suppress);
      if (sources.length > 0) this.host.send({ ...query, suppress, sources });
    }
    for (const [subject, count] of remaining) {
      if (count > 1) remaining.set(subject, count - 1);
      else remaining.delete(subject);
    }
    if (remaining.size > 0) alarm.ringWithin(lastMemberIntervalMs);
    else this.lastMemberQueries.delete(group);
  }
}
