// The reports of one link's hosts: who sent them, what an older version means, and how soon a leave takes effect.
import type { MembershipConfig } from '../../config/sections/membership.js';
import {
  familyOf,
  isMulticast,
  isRoutableGroup,
  UNSPECIFIED,
  type Address,
  type Mac,
} from '../../net/address.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import type { Clock } from '../../util/clock.js';
import { admits, admitsNothing, unionOf, type Filter } from '../source-filter.js';
import { hasValidSources, type GroupRecord, type OlderReport } from '../igmp-mld/messages.js';
import type { Querier } from '../igmp-mld/querier.js';
import type { Reporter, Usage } from '../igmp-mld/membership-table.js';
import { mayBePartial } from '../igmp-mld/split-lists.js';
import { withSsmRules } from './ssm.js';

export type HostCounter = 'bad-address' | 'any-source-in-ssm';

export interface Host extends Reporter {
  readonly address: Address;
  readonly mac: Mac;
  /**
   * The IGMP version, or MLD's plus one. Older hosts suppress each other's reports, so those of one version share one
   * state.
   */
  readonly version: 1 | 2 | 3;
}

export interface Sender {
  readonly source: Address;
  readonly from: Mac;
  /**
   * The message exceeds the rate limit. It may still refresh the querier and existing memberships, but changes no
   * filter.
   */
  readonly isPastRate: boolean;
}

export interface HostsLink {
  readonly clock: Clock;
  readonly querier: Querier<Host>;
  readonly usage: Usage;
  readonly isHostInterface: boolean;
  config(): MembershipConfig;
  /** The version of this router's queries. */
  version(): number;
  /** The oldest version that a querier other than bierd uses, if there is one. */
  foreignVersion(): number | undefined;
  /** What this router delivers to the link, also from before a restart. */
  delivered(group: Address): Filter;
  count(counter: HostCounter): void;
  refusedAtRate(): void;
}

/** Hosts repeat a leave within seconds (RFC 3376 §5.1). */
const REPEAT_MS = 5000;
const REMEMBERED_LEAVES = 4096;

const givesUp = ({ type, sources }: GroupRecord): boolean =>
  type === 'to-include' || (type === 'block' && sources.length > 0);

export class Hosts {
  private allKnownAt = 0;
  private readonly lastLeaves = new BoundedCache<string, number>(REMEMBERED_LEAVES);

  constructor(private readonly link: HostsLink) {}

  /** Suspends fast leave for this long, since some member may be unknown. */
  mayMissMembers(durationMs: number): void {
    this.allKnownAt = Math.max(this.allKnownAt, this.link.clock.now() + durationMs);
  }

  hearRecords(sender: Sender, records: readonly GroupRecord[]): void {
    const host = this.hostOf(sender, 3);
    for (const record of records) this.hear(sender, host, record);
  }

  /** RFC 3376 §7.3.2, RFC 3810 §8.3.2. */
  hearOlder(sender: Sender, { kind, version, group }: OlderReport): void {
    const { table } = this.link.querier;
    const host = this.hostOf(sender, version);
    if (kind === 'join') return this.hear(sender, host, { type: 'is-exclude', group, sources: [] });
    const leave: GroupRecord = { type: 'to-include', group, sources: [] };
    // A host that has fallen back to an older version will never take back what it reported before.
    const former = this.hostOf(sender, 3);
    if (table.member(group, former.id)) this.hear(sender, former, leave);
    // IGMPv1 hosts are too slow to answer the queries that follow a leave.
    if (this.link.version() > 1 && !table.member(group, 'version 1')) this.hear(sender, host, leave);
  }

  /** Another querier makes the hosts use an older version than this router's. */
  private get areHeldBack(): boolean {
    return (this.link.foreignVersion() ?? Infinity) < this.link.version();
  }

  private hostOf({ source: address, from: mac }: Sender, version: Host['version']): Host {
    // This machine's kernel reports from whichever of its addresses it likes.
    const id = version < 3 ? `version ${version}` : this.link.isHostInterface ? mac : `${address} ${mac}`;
    return { id, address, mac, version, usage: this.link.usage };
  }

  private hear({ isPastRate }: Sender, host: Host, heard: GroupRecord): void {
    const { querier, clock } = this.link;
    if (!isRoutableGroup(heard.group)) {
      if (!isMulticast(heard.group)) this.link.count('bad-address');
      return;
    }
    if (!hasValidSources(heard)) return this.link.count('bad-address');
    const record = withSsmRules(this.link.config(), heard) ?? this.withLostSources(host, heard);
    if (!record) return this.link.count('any-source-in-ssm');
    if (isPastRate) return this.hearPastRate(host, record);
    if (querier.queriesOnLeave && this.concernsAll(host, record))
      return querier.hearRecordForAll(host, record);
    if (host.version < 3) return querier.hearRecord(host, record, 'elected');
    // A current-state report from an unknown member suggests that a snooping switch is suppressing reports.
    const isAnswer = record.type.startsWith('is-') && clock.now() >= this.allKnownAt;
    if (isAnswer && !querier.table.member(record.group, host.id)) this.mayMissMembers(querier.holdMs);
    const isFast = this.isFast(host) && !mayBePartial(record, querier.table.member(record.group, host.id));
    querier.hearRecord(host, record, isFast ? 'now' : 'after-queries');
  }

  /**
   * A host that another querier has forced to an older version cannot name its sources, though it still filters by
   * them. Its report is taken to ask for the sources that the link is known to want, or else for any source. RFC 4604
   * §3.1 would leave the host without its channel.
   */
  private withLostSources({ version }: Host, record: GroupRecord): GroupRecord | undefined {
    if (version === 3 || !this.areHeldBack) return undefined;
    const filters = this.link.querier.table.members(record.group).map(({ filter }) => filter);
    const known = filters.length > 0 ? unionOf(filters) : this.link.delivered(record.group);
    if (known.mode === 'exclude' || admitsNothing(known)) return record;
    return { type: 'is-include', group: record.group, sources: [...known.sources] };
  }

  private hearPastRate({ id }: Host, record: GroupRecord): void {
    const { querier } = this.link;
    const { type, group, sources } = record;
    querier.table.prolong(id, record, querier.holdMs);
    const member = querier.table.member(group, id);
    if (member && querier.queriesOnLeave) querier.defer(group, member.state.queryScopeOf(record), id);
    const asksForMore = type.endsWith('exclude')
      ? member?.filter.mode !== 'exclude'
      : type !== 'block' && sources.some((source) => !member || !admits(member.filter, source));
    if (asksForMore) this.link.refusedAtRate();
  }

  /**
   * Whether fast leave is safe. A report from the unspecified address may be a switch's proxy report for several
   * hosts, and so may any report on a link with a foreign querier.
   */
  private isFast({ address }: Host): boolean {
    const { clock, isHostInterface } = this.link;
    if (!this.link.config().fastLeave || clock.now() < this.allKnownAt) return false;
    const isAnonymous = !isHostInterface && address === UNSPECIFIED[familyOf(address)];
    return !isAnonymous && this.link.foreignVersion() === undefined;
  }

  /**
   * Whether the state that a record gives up may be held under another reporter's id, so that every member must be
   * queried.
   */
  private concernsAll(host: Host, record: GroupRecord): boolean {
    const { querier, clock } = this.link;
    const { table } = querier;
    const { group } = record;
    // IGMPv1 members would not answer the queries in time (RFC 3376 §7.3.2).
    const hasVersion1 = (): boolean => this.link.foreignVersion() === 1 || !!table.member(group, 'version 1');
    if (!this.link.config().fastLeave) return !hasVersion1();
    if (!givesUp(record) || !table.has(group) || hasVersion1()) return false;

    const key = `${host.address} ${host.mac} ${group}`;
    const isRepeat = clock.now() < (this.lastLeaves.get(key) ?? -Infinity) + REPEAT_MS;
    const isMember = table.member(group, host.id) !== undefined;
    if (isMember) this.lastLeaves.set(key, clock.now());
    // A host that fell back to an older version sends no leave if its reports were suppressed.
    if ((!isMember && !isRepeat) || (host.version < 3 && this.areHeldBack)) return true;
    const hasAddress = host.address !== UNSPECIFIED[familyOf(group)];
    return table.members(group).some(({ reporter: { id, address, mac } }) => {
      return id !== host.id && (mac === host.mac || (hasAddress && address === host.address));
    });
  }
}
