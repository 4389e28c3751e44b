// The router side of IGMPv3 and MLDv2, whatever carries the messages: an access link, or BIER for BMLD.
// It runs the RFC's state machine once per reporter. A leave therefore touches only the state of the one who
// left, and can take effect at once where every member is known. Routers that lose the election track as well.
import type { QueryTimers, StateLimits } from '../../config/sections/membership.js';
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { RateLimit } from '../../util/rate-limit.js';
import { DeferredDoubts } from './deferred-queries.js';
import type { Doubt } from './group-state.js';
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
  /** Whether this router sends the queries that follow a leave. By default the querier does. */
  verifies?(): boolean;
}

/** Start-up queries come this far apart, and ask for an answer as soon, so that members are known early. */
export const STARTUP_INTERVAL_MS = 1000;

/** One report can name hundreds of groups, and each may need a query. */
const VERIFICATIONS_PER_SECOND = 250;
const VERIFICATION_BURST = 1000;
const RETRY_MS = 100;

/** How many more times a group, under `undefined`, and each of its sources is to be asked for. */
interface Verification {
  readonly remaining: Map<Address | undefined, number>;
  readonly alarm: Alarm;
}

const isNone = ({ group, sources }: Doubt): boolean => !group && sources.length === 0;

/** Everyone answers a query within seconds, so ten seconds' worth of messages may come at once. */
export function messageRateLimit(clock: Clock, { maxMessageRate }: StateLimits): RateLimit {
  return new RateLimit(clock, maxMessageRate, 10 * maxMessageRate);
}

export class Querier<R extends Reporter> {
  readonly table: MembershipTable<R>;
  private other: { readonly address: Address; readonly query: Query } | undefined;
  private startupQueries = 0;
  private readonly queryAlarm: Alarm;
  private readonly otherQuerierAlarm: Alarm;
  private readonly verifications = new Map<Address, Verification>();
  private readonly verificationLimit: RateLimit;
  private readonly deferred = new DeferredDoubts();
  private readonly retryAlarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly host: QuerierHost,
  ) {
    this.table = new MembershipTable(clock, (group) => host.groupChanged(group));
    this.queryAlarm = new Alarm(clock, () => this.queryAll());
    this.otherQuerierAlarm = new Alarm(clock, () => this.start());
    this.verificationLimit = new RateLimit(clock, VERIFICATIONS_PER_SECOND, VERIFICATION_BURST);
    this.retryAlarm = new Alarm(clock, () => this.retry());
  }

  /** The router that won the election, unless this one did. */
  get otherQuerier(): Address | undefined {
    return this.other?.address;
  }

  get verifies(): boolean {
    return this.host.verifies?.() ?? !this.other;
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

  /** Claims the role of querier. What is known stays. */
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
    for (const { alarm } of this.verifications.values()) alarm.cancel();
    this.verifications.clear();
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
    const doubt = { group: query.sources.length === 0, sources: query.sources };
    this.table.lower(query.group, doubt, this.timers.robustness * query.maxResponseMs);
  }

  /**
   * What the reporter gives up ends at once if `leave` is `now`, and otherwise unless a query finds a member.
   * With `elected`, that is left to the router that `verifies`.
   */
  hearRecord(reporter: R, record: GroupRecord, leave: 'now' | 'after-queries' | 'elected'): void {
    const admitted = this.withinLimits(reporter, record);
    if (!admitted) return;
    const { group } = record;
    const doubt = this.table.apply(reporter, admitted, this.holdMs);
    if (isNone(doubt)) return;
    if (leave === 'now') {
      this.table.lower(group, doubt, 0, reporter.id);
      // Should a member's every report have been lost, the queries bring it back.
      const isUnwanted = (source?: Address): boolean =>
        !this.table.isWantedAfter(this.clock.now(), group, source);
      const rest = { group: doubt.group && isUnwanted(), sources: doubt.sources.filter(isUnwanted) };
      if (this.verifies && !isNone(rest) && this.mayVerify()) this.verify(group, rest);
    } else if (this.verifies) {
      this.question(group, doubt, reporter.id);
    } else if (leave === 'after-queries') {
      this.table.lower(group, doubt, this.lastMemberTimeMs, reporter.id);
    }
  }

  /**
   * For the router that `verifies`, where the leaves of other reporters may have been kept back. What the record gives up
   * ends for all of them unless a query finds a member (RFC 3376 §6.4.2).
   */
  hearRecordForAll(reporter: R, record: GroupRecord): void {
    const admitted = this.withinLimits(reporter, record);
    if (admitted) this.table.apply(reporter, admitted, this.holdMs);
    if (record.type === 'allow' || record.type.startsWith('is-')) return;
    this.question(record.group, this.table.doubtOf(record));
  }

  /** Has a leave that a limit refused followed by its queries, once there is room. Without `id` it is for all. */
  defer(group: Address, doubt: Doubt, id?: string): void {
    if (isNone(doubt)) return;
    this.deferred.add({ group, doubt, id });
    this.retryAlarm.ringWithin(RETRY_MS);
  }

  private get lastMemberTimeMs(): number {
    return this.timers.robustness * this.timers.lastMemberIntervalMs;
  }

  /** Takes out of a record the new state that there is no room for. */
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

  private mayVerify(): boolean {
    if (this.verificationLimit.take()) return true;
    this.host.count('query-limit');
    return false;
  }

  /** Ends what is in doubt, for one reporter or all, unless the queries find a member. */
  private question(group: Address, doubt: Doubt, id?: string): void {
    if (isNone(doubt)) return;
    if (!this.mayVerify()) return this.defer(group, doubt, id);
    this.verify(group, doubt);
    this.table.lower(group, doubt, this.lastMemberTimeMs, id);
  }

  private retry(): void {
    while (!this.deferred.isEmpty && this.verificationLimit.take()) {
      const entry = this.deferred.take();
      if (!entry || !this.table.has(entry.group)) continue;
      this.verify(entry.group, entry.doubt);
      this.table.lower(entry.group, entry.doubt, this.lastMemberTimeMs, entry.id);
    }
    if (!this.deferred.isEmpty) this.retryAlarm.ringWithin(RETRY_MS);
  }

  /** Schedules last-member queries (RFC 3376 §6.6.3). */
  private verify(group: Address, doubt: Doubt): void {
    const verification: Verification = this.verifications.get(group) ?? {
      remaining: new Map(),
      alarm: new Alarm(this.clock, () => this.sendVerification(group, verification)),
    };
    this.verifications.set(group, verification);
    for (const subject of doubt.group ? [undefined, ...doubt.sources] : doubt.sources) {
      verification.remaining.set(subject, this.timers.robustness);
    }
    verification.alarm.ringWithin(0);
  }

  private sendVerification(group: Address, { remaining, alarm }: Verification): void {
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
    else this.verifications.delete(group);
  }
}
