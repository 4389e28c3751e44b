// The host side of IGMPv3 and MLDv2 (RFC 3376 §5), for a router's own interest and its virtual networks. It queues
// groups, never messages, so a report always carries the current state.
import type { VirtualNetwork } from '../../bier/flows.js';
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock, Random } from '../../util/clock.js';
import { admits, admitsNothing, NO_SOURCE, sameFilter, type Filter } from '../source-filter.js';
import type { GroupRecord, Query } from '../igmp-mld/messages.js';
import { encodeNetworkTlvs, networkKey, type NetworkUpdate } from './extensions.js';
import { ReportPacker, type ReportContent } from './report-packer.js';

export interface ListenerHost {
  readonly clock: Clock;
  readonly random: Random;
  robustness(): number;
  /** The bytes available for records and Virtual Network TLVs in one report. */
  room(): number;
  send(report: ReportContent): void;
}

/** How many more times a group's mode, and each changed source, is to be reported (RFC 3376 §5.1). */
interface Change {
  modeReports: number;
  readonly sourceReports: Map<Address, number>;
}

const UNSOLICITED_REPORT_INTERVAL_MS = 1000;
/** Bursts of this size and spacing stay within a querier's default message rate. */
const REPORTS_PER_BURST = 16;
const BURST_SPACING_MS = 20;

export class Listener {
  private readonly filters = new Map<Address, Filter>();
  private networks = new Map<number, VirtualNetwork>();
  private readonly changes = new Map<Address, Change>();
  private readonly networkChanges = new Map<number, { network: VirtualNetwork; reports: number }>();
  /** Groups that a specific query has named, until the answer's random delay is over. */
  private readonly asked = new Set<Address>();
  private readonly due = {
    changes: new Set<Address>(),
    states: new Set<Address>(),
    networks: new Map<number, VirtualNetwork>(),
  };
  private nextBurstAt = 0;
  private serial = 0;
  private readonly alarms: Readonly<Record<'send' | 'repeat' | 'general' | 'specific', Alarm>>;

  constructor(private readonly host: ListenerHost) {
    const alarm = (queue: () => void): Alarm =>
      new Alarm(host.clock, () => {
        queue();
        this.sendSoon();
      });
    this.alarms = {
      send: new Alarm(host.clock, () => this.sendBurst(REPORTS_PER_BURST)),
      repeat: alarm(() => {
        for (const group of this.changes.keys()) this.due.changes.add(group);
        for (const [key, { network }] of this.networkChanges) this.due.networks.set(key, network);
      }),
      general: alarm(() => {
        // Starts at a random group, so that a rate-limited querier does not drop the same groups each time.
        const groups = [...this.filters.keys()];
        const later = groups.splice(0, Math.floor(host.random() * groups.length));
        for (const group of [...groups, ...later]) this.due.states.add(group);
        for (const [key, network] of this.networks) this.due.networks.set(key, network);
      }),
      specific: alarm(() => {
        for (const group of this.asked) this.due.states.add(group);
        this.asked.clear();
      }),
    };
  }

  get reported(): { groups: ReadonlyMap<Address, Filter>; networks: VirtualNetwork[] } {
    return { groups: this.filters, networks: [...this.networks.values()] };
  }

  setFilter(group: Address, filter: Filter): void {
    const before = this.filters.get(group) ?? NO_SOURCE;
    if (sameFilter(before, filter)) return;
    if (admitsNothing(filter)) this.filters.delete(group);
    else this.filters.set(group, filter);

    const change: Change = this.changes.get(group) ?? { modeReports: 0, sourceReports: new Map() };
    this.changes.set(group, change);
    if (before.mode !== filter.mode || change.modeReports > 0) {
      // A filter-mode record lists every source.
      change.modeReports = this.host.robustness();
      change.sourceReports.clear();
    } else {
      for (const source of [...before.sources, ...filter.sources]) {
        if (admits(before, source) !== admits(filter, source))
          change.sourceReports.set(source, this.host.robustness());
      }
    }
    this.due.changes.add(group);
    this.sendSoon();
  }

  setNetworks(networks: readonly VirtualNetwork[]): void {
    const before = this.networks;
    this.networks = new Map(networks.map((network) => [networkKey(network), network]));
    for (const [key, network] of [...before, ...this.networks]) {
      if (before.has(key) === this.networks.has(key)) continue;
      this.networkChanges.set(key, { network, reports: this.host.robustness() });
      this.due.networks.set(key, network);
      this.sendSoon();
    }
  }

  /** A specific query gets the group's whole state, which answers it for any of the sources. */
  hearQuery({ group, sources, maxResponseMs }: Query): void {
    if (group === undefined) return this.reportWithin(maxResponseMs);
    const filter = this.filters.get(group);
    if (!filter || (sources.length > 0 && !sources.some((source) => admits(filter, source)))) return;
    this.asked.add(group);
    this.alarms.specific.ringWithin(this.host.random() * maxResponseMs);
  }

  /** Reports everything after a random delay, unless that is to happen in time anyway. */
  reportWithin(maxDelayMs: number): void {
    const { clock, random } = this.host;
    if (this.alarms.general.deadline > clock.now() + maxDelayMs)
      this.alarms.general.ringWithin(random() * maxDelayMs);
  }

  /** Leaves every group and network, without retransmissions. */
  stop(): void {
    for (const group of this.filters.keys()) this.setFilter(group, NO_SOURCE);
    this.setNetworks([]);
    this.sendBurst(Infinity);
    for (const alarm of Object.values(this.alarms)) alarm.cancel();
  }

  private sendSoon(): void {
    this.alarms.send.ringBy(Math.max(this.nextBurstAt, this.host.clock.now()));
  }

  private sendBurst(maxReports: number): void {
    const { due, host } = this;
    const room = host.room();
    const packer = new ReportPacker(room, () => this.serial++ >>> 0);
    // Networks go first: a listener that joins with none gets all of a shared group.
    for (const tlv of encodeNetworkTlvs(this.takeNetworks((maxReports * room) / 4)))
      packer.addNetworkTlv(tlv);
    const drain = (groups: Set<Address>, recordsOf: (group: Address) => GroupRecord[]): void => {
      for (const group of groups) {
        if (packer.reports.length >= maxReports) return;
        groups.delete(group);
        for (const record of recordsOf(group)) packer.addRecord(record);
      }
    };
    drain(due.changes, (group) => this.takeChange(group));
    drain(due.states, (group) => this.currentState(group));
    for (const report of packer.reports) host.send(report);

    this.nextBurstAt = host.clock.now() + BURST_SPACING_MS;
    if (due.networks.size + due.changes.size + due.states.size > 0) this.sendSoon();
    if (this.changes.size + this.networkChanges.size > 0 && this.alarms.repeat.deadline === Infinity) {
      this.alarms.repeat.ringWithin(host.random() * UNSOLICITED_REPORT_INTERVAL_MS);
    }
  }

  private takeNetworks(limit: number): NetworkUpdate[] {
    const updates: NetworkUpdate[] = [];
    for (const [key, network] of this.due.networks) {
      if (updates.length >= limit) break;
      this.due.networks.delete(key);
      const change = this.networkChanges.get(key);
      if (change && --change.reports === 0) this.networkChanges.delete(key);
      updates.push({ action: this.networks.has(key) ? 'advertise' : 'withdraw', network });
    }
    return updates;
  }

  private currentState(group: Address): GroupRecord[] {
    const filter = this.filters.get(group);
    return filter ? [{ type: `is-${filter.mode}`, group, sources: [...filter.sources] }] : [];
  }

  private takeChange(group: Address): GroupRecord[] {
    const change = this.changes.get(group);
    if (!change) return [];
    const filter = this.filters.get(group) ?? NO_SOURCE;
    if (change.modeReports > 0) {
      if (--change.modeReports === 0) this.changes.delete(group);
      return [{ type: `to-${filter.mode}`, group, sources: [...filter.sources] }];
    }
    const changed = [...change.sourceReports.keys()];
    for (const [source, reports] of change.sourceReports) {
      if (reports > 1) change.sourceReports.set(source, reports - 1);
      else change.sourceReports.delete(source);
    }
    if (change.sourceReports.size === 0) this.changes.delete(group);
    const records: GroupRecord[] = [
      { type: 'allow', group, sources: changed.filter((source) => admits(filter, source)) },
      { type: 'block', group, sources: changed.filter((source) => !admits(filter, source)) },
    ];
    return records.filter(({ sources }) => sources.length > 0);
  }
}
