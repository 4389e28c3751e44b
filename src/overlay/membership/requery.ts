// Extra general queries, which a non-querier sends too: for reports that a limit has refused, for hosts that had no
// address yet, and for memberships that the querier's queries fail to renew.
import { isRoutableGroup } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { RateLimit } from '../../util/rate-limit.js';
import type { OlderReport, Report } from '../igmp-mld/messages.js';
import { STARTUP_INTERVAL_MS, type QuerierSettings } from '../igmp-mld/querier.js';
import type { Reporter, MembershipTable, Usage } from '../igmp-mld/membership-table.js';

export type Refusal = 'group-limit' | 'source-limit' | 'rate-limit' | 'no-address';

export interface RequeryHost {
  readonly clock: Clock;
  readonly table: MembershipTable<Reporter>;
  readonly usage: Usage;
  settings(): QuerierSettings & { readonly maxMessageRate: number };
  query(maxResponseMs: number): void;
}

const ROOM_POLL_MS = 250;
/** Enough to outlast duplicate address detection. A host that never gets an address must not keep the queries going. */
const NO_ADDRESS = { burst: 5, perSecond: 1 / 60 } as const;
const AUDITS_PER_QUERY_INTERVAL = 4;

const isOfState = (limit: Refusal): boolean => limit === 'group-limit' || limit === 'source-limit';

export class Requery {
  private readonly refusals = new Set<Refusal>();
  private recordsPastRate = 0;
  private answeredAt = -Infinity;
  private readonly roomAlarm: Alarm;
  private readonly auditAlarm: Alarm;
  private readonly noAddress: RateLimit;

  constructor(private readonly host: RequeryHost) {
    this.roomAlarm = new Alarm(host.clock, () => this.lookForRoom());
    this.auditAlarm = new Alarm(host.clock, () => this.audit());
    this.noAddress = new RateLimit(host.clock, NO_ADDRESS.perSecond, NO_ADDRESS.burst);
  }

  /** The hosts are asked again once there is room. */
  refused(limit: Refusal): void {
    this.refusals.add(limit);
    if (limit === 'rate-limit') this.recordsPastRate++;
    this.roomAlarm.ringWithin(isOfState(limit) ? ROOM_POLL_MS : STARTUP_INTERVAL_MS);
  }

  /** A report from ::. Its host should repeat it once it has an address (RFC 3590 §4), but Linux in MLDv1 does not. */
  discarded(report: Report | OlderReport): void {
    const records = report.kind === 'report' ? report.records : [report];
    if (this.refusals.has('no-address') || !records.some(({ group }) => isRoutableGroup(group))) return;
    if (this.noAddress.take()) this.refused('no-address');
  }

  /**
   * While auditing, this router queries before a membership expires: the querier's queries may reach no host, or
   * allow answers too late.
   */
  setAuditing(isOn: boolean): void {
    if (isOn) this.auditAlarm.ringWithin(this.auditIntervalMs);
    else this.auditAlarm.cancel();
  }

  stop(): void {
    this.refusals.clear();
    this.roomAlarm.cancel();
    this.auditAlarm.cancel();
  }

  private get auditIntervalMs(): number {
    return this.host.settings().queryIntervalMs / AUDITS_PER_QUERY_INTERVAL;
  }

  private hasRoom(limit: Refusal): boolean {
    const { maxGroups, maxMemberships, maxSources } = this.host.settings();
    const { table, usage } = this.host;
    if (limit === 'group-limit') return table.groupCount < maxGroups && usage.memberships < maxMemberships;
    return !isOfState(limit) || usage.sources < maxSources;
  }

  private lookForRoom(): void {
    const { clock, usage } = this.host;
    const lifted =
      clock.now() < this.answeredAt ? [] : [...this.refusals].filter((each) => this.hasRoom(each));
    for (const limit of lifted) this.refusals.delete(limit);
    if (this.refusals.size > 0) this.roomAlarm.ringWithin(ROOM_POLL_MS);
    if (lifted.length === 0) return;
    // The answers are spread, so that they do not run into the limit on messages.
    const { maxMessageRate, queryResponseIntervalMs } = this.host.settings();
    const neededMs = (1000 * (usage.memberships + this.recordsPastRate)) / maxMessageRate;
    const maxResponseMs = Math.min(Math.max(neededMs, STARTUP_INTERVAL_MS), queryResponseIntervalMs);
    this.recordsPastRate = 0;
    this.answeredAt = clock.now() + maxResponseMs;
    this.host.query(maxResponseMs);
  }

  private audit(): void {
    const { queryResponseIntervalMs } = this.host.settings();
    this.auditAlarm.ringWithin(this.auditIntervalMs);
    if (this.host.table.hasTimerBefore(this.auditAlarm.deadline + queryResponseIntervalMs)) {
      this.host.query(queryResponseIntervalMs);
    }
  }
}
