// IGMP or MLD on one link: checks what arrives, translates for older hosts, and decides whether this router is
// the link's forwarder. As in RFC 4605 §3, the forwarder is the querier.
import type { MembershipConfig } from '../../config/sections/membership.js';
import {
  addressBytes,
  addressFromBytes,
  familyOf,
  isLinkLocal,
  isMulticast,
  isRoutableGroup,
  macBytes,
  type Address,
  type Family,
  type Mac,
  UNSPECIFIED,
} from '../../net/address.js';
import { Alarm } from '../../net/alarm.js';
import type { Clock } from '../../net/clock.js';
import { encodeIpFrame, ipHeaderLength, type IpPacket } from '../../net/ip-packet.js';
import type { Link } from '../../net/link.js';
import type { Log } from '../../net/log.js';
import { RateLimit } from '../../net/rate-limit.js';
import { rememberLast } from '../../net/remember-last.js';
import { unionOf, type Filter } from './filter.js';
import { Heartbeat, type DataWatch } from './heartbeat.js';
import {
  encodeMessage,
  hasValidSources,
  splitQuery,
  type Extension,
  type GroupRecord,
  type Message,
  type OlderReport,
  type Query,
  type Report,
} from './messages.js';
import { Querier, STARTUP_INTERVAL_MS, type QuerierCounter } from './querier.js';
import type { Reporter, Roster, Usage } from './roster.js';
import { withMappedSources, withSsmRules } from './ssm.js';

export type LinkCounter =
  QuerierCounter | 'malformed' | 'not-from-link' | 'bad-address' | 'any-source-in-ssm' | 'older-querier';

export interface LinkOwner {
  readonly clock: Clock;
  readonly log: Log;
  readonly watchData: DataWatch;
  config(): MembershipConfig;
  isCutOff(): boolean;
  count(counter: LinkCounter): void;
  groupChanged(group: Address): void;
  forwarderChanged(): void;
  /** As in HeartbeatHost. */
  greet(): void;
  lost(router: Mac): void;
}

export interface Host extends Reporter {
  readonly address: Address;
  readonly mac: Mac;
  /** As IGMP counts. Older hosts silence each other, so those of one version share one state. */
  readonly version: 1 | 2 | 3;
}

interface ReceivedPacket extends IpPacket {
  readonly from: Mac;
  /** It may then keep the querier and the memberships that there are, and change no filter. */
  readonly isPastRate: boolean;
}

/** Hosts times their groups, on one link. */
export const MAX_MEMBERSHIPS = 262_144;

const ALL_NODES = { 4: '224.0.0.1', 6: 'ff02::1' } as const;
/** A router that starts waits this long to hear of a querier before it forwards. */
const ELECTION_MS = 1000;
const REPLY_SPACING_MS = 250;
const WARNING_SPACING_S = 600;
/** Marks the queries of a router that is cut off. An experimental RFC 9279 type, which hosts ignore. */
const CUT_OFF: Extension = { type: 65534, value: Buffer.alloc(0) };
const CUT_OFF_BYTES = 4;
/** The other experimental type. It rides on a report without records, which only routers get. */
const HEARTBEAT_TYPE = 65535;
const ALL_REPORT_ROUTERS = { 4: '224.0.0.22', 6: 'ff02::16' } as const;

/** The link-local address that the kernel would choose (RFC 4291 appendix A). */
function linkLocalOf(mac: Mac): Address {
  const bytes = macBytes(mac);
  const identifier = [bytes.readUInt8(0) ^ 2, ...bytes.subarray(1, 3), 0xff, 0xfe, ...bytes.subarray(3)];
  return addressFromBytes(Uint8Array.of(0xfe, 0x80, 0, 0, 0, 0, 0, 0, ...identifier));
}

/** The lowest wins. Snooping switches query from 0.0.0.0 (RFC 4541 §2.1.1), which must not beat a router. */
function rank(address: Address, mac: Mac, isCutOff: boolean): Buffer {
  const handicaps = Buffer.of(Number(address === UNSPECIFIED[4]), Number(isCutOff));
  return Buffer.concat([handicaps, addressBytes(address), macBytes(mac)]);
}

export class LinkMembership {
  readonly heartbeat: Heartbeat;
  private readonly querier: Querier<Host>;
  private readonly usage: Usage = { memberships: 0, sources: 0 };
  private readonly election: Alarm;
  private readonly warnings: RateLimit;
  private readonly replies: RateLimit;
  private readonly lossNotes: RateLimit;
  /** Undefined while the link is down. */
  private ownAddress: Address | undefined;
  /** Valid while another router is the querier. */
  private winner: { readonly mac: Mac; readonly rank: Buffer } | undefined;
  private allMembersKnownAt = 0;

  constructor(
    private readonly link: Link,
    readonly family: Family,
    /** No other router can be on it. */
    private readonly isHostInterface: boolean,
    private readonly owner: LinkOwner,
  ) {
    const { clock } = owner;
    this.election = new Alarm(clock, () => owner.forwarderChanged());
    this.warnings = new RateLimit(clock, 1 / WARNING_SPACING_S, 1);
    this.lossNotes = new RateLimit(clock, 1);
    this.replies = new RateLimit(clock, 1000 / REPLY_SPACING_MS);
    this.heartbeat = new Heartbeat({
      clock,
      watchData: owner.watchData,
      mac: () => link.state.mac,
      holdMs: () => owner.config().deadIntervalMs,
      send: (beat) => this.sendBeat(beat),
      greet: () => this.greet(),
      lost: (router) => this.loseRouter(router),
    });
    const settingsOf = rememberLast((config: MembershipConfig) => ({
      ...config,
      maxMemberships: MAX_MEMBERSHIPS,
    }));
    this.querier = new Querier(clock, {
      settings: () => settingsOf(owner.config()),
      send: (query) => this.send(query),
      count: (counter) => {
        if (counter !== 'query-limit') this.missedReport();
        owner.count(counter);
      },
      groupChanged: (group) => owner.groupChanged(group),
      electionChanged: () => owner.forwarderChanged(),
    });
  }

  get roster(): Roster<Host> {
    return this.querier.roster;
  }

  /** Undefined while the link is down. */
  get querierAddress(): Address | undefined {
    return this.querier.otherQuerier ?? this.ownAddress;
  }

  get isForwarder(): boolean {
    if (this.ownAddress === undefined) return false;
    if (this.isHostInterface || this.owner.config().alwaysForward) return true;
    return this.querier.otherQuerier === undefined && this.election.deadline === Infinity;
  }

  filter(group: Address): Filter {
    return unionOf(this.roster.members(group).map(({ filter }) => filter));
  }

  /** Another router has won the election. */
  get hasLost(): boolean {
    return !this.isForwarder && this.querier.otherQuerier !== undefined;
  }

  /** Starts, stops or stands for election again, as the link's state requires. An incumbent forwards meanwhile. */
  followLink(isIncumbent = false): void {
    const address = this.link.state.up ? this.chooseAddress() : undefined;
    if (address === this.ownAddress) return;
    if (address === undefined) return this.stop();
    if (!this.isForwarder && !isIncumbent) this.election.restart(ELECTION_MS);
    if (this.ownAddress === undefined) {
      this.allMembersKnownAt = this.owner.clock.now() + this.owner.config().robustness * STARTUP_INTERVAL_MS;
    }
    this.ownAddress = address;
    this.querier.start();
  }

  /** The querier tells the others of its new rank. Another router stands for election if it would now win. */
  followRank(): void {
    if (this.ownAddress === undefined || this.isHostInterface || this.version < 3) return;
    if (this.querier.otherQuerier === undefined) this.querier.start();
    else if (this.winner && !this.losesTo(this.winner.rank, this.ownAddress)) this.standForElection();
  }

  /** Lets hosts and other routers hear of new settings. */
  announce(): void {
    if (this.ownAddress !== undefined && this.querier.otherQuerier === undefined) this.querier.start();
  }

  stop(): void {
    this.ownAddress = undefined;
    this.election.cancel();
    this.heartbeat.reset();
    this.querier.stop();
    this.owner.forwarderChanged();
  }

  /** Some member may now be unknown, so leaves are slow until all have been asked again. */
  missedReport(): void {
    const { queryIntervalMs, queryResponseIntervalMs } = this.querier.timers;
    this.allMembersKnownAt = this.owner.clock.now() + queryIntervalMs + queryResponseIntervalMs;
  }

  receive(packet: ReceivedPacket, message: Message): void {
    if (this.ownAddress === undefined) return;
    // Every IPv6 host reports from :: while its address is checked; routers drop that (RFC 3810 §5.2.13).
    const isEarly = packet.source === UNSPECIFIED[6] && message.kind !== 'query';
    if (isEarly && !this.isHostInterface) return;
    const isValidMld = packet.routerAlert && (isEarly || isLinkLocal(packet.source));
    if (packet.ttl !== 1 || (this.family === 6 && !isValidMld)) return this.owner.count('not-from-link');
    if (message.kind === 'query') this.hearQuery(packet, message, this.ownAddress);
    else if (message.kind === 'report') this.hearReport(packet, message);
    else this.hearOlder(packet, message);
  }

  private get version(): 1 | 2 | 3 {
    const { igmpVersion, mldVersion } = this.owner.config();
    return this.family === 4 ? igmpVersion : mldVersion === 1 ? 2 : 3;
  }

  /** Older queries have no room to say so, and all routers must rank each other alike. */
  private get isCutOff(): boolean {
    return this.version === 3 && !this.isHostInterface && this.owner.isCutOff();
  }

  private losesTo(other: Buffer, ownAddress: Address): boolean {
    return other.compare(rank(ownAddress, this.link.state.mac, this.isCutOff)) < 0;
  }

  private standForElection(): void {
    this.election.restart(ELECTION_MS);
    this.querier.start();
  }

  /** Two queriers that have just found each other must not wait for the next periodic query. */
  private greet(): void {
    if (this.querier.otherQuerier === undefined) this.send(this.querier.generalQuery(STARTUP_INTERVAL_MS));
    this.owner.greet();
  }

  /** A querier that is there after all answers the election, before this router has forwarded anything. */
  private loseRouter(mac: Mac): void {
    const { otherQuerier } = this.querier;
    if (otherQuerier !== undefined && mac === this.winner?.mac) {
      const fields = { interface: this.link.name, querier: otherQuerier };
      if (this.lossNotes.take()) this.owner.log.info(fields, 'the querier is gone');
      this.standForElection();
    }
    this.owner.lost(mac);
  }

  private chooseAddress(): Address {
    const { addresses, mac } = this.link.state;
    const own = addresses
      .map(({ address }) => address)
      .filter((address) => familyOf(address) === this.family);
    return this.family === 4 ? (own[0] ?? UNSPECIFIED[4]) : (own.find(isLinkLocal) ?? linkLocalOf(mac));
  }

  private hearQuery({ source, from, isPastRate }: ReceivedPacket, query: Query, ownAddress: Address): void {
    if (isPastRate && query.group !== undefined) return;
    if (query.version < this.version && query.group === undefined) {
      this.owner.count('older-querier');
      const fields = { interface: this.link.name, querier: source };
      if (this.warnings.take()) this.owner.log.warn(fields, 'another router queries with an older version');
    }
    if (query.group === undefined && !this.isHostInterface) this.heartbeat.offer();
    const isCutOff = query.extensions.some(({ type }) => type === CUT_OFF.type);
    const sender = { mac: from, rank: rank(source, from, isCutOff) };
    const outranks = this.losesTo(sender.rank, ownAddress);
    if (outranks) this.winner = sender;
    this.querier.hearQuery(withMappedSources(this.owner.config(), query), outranks ? source : undefined);
    const hasSteppedDown = !outranks && source === this.querier.otherQuerier && from === this.winner?.mac;
    if (hasSteppedDown) return this.standForElection();
    // A newcomer would otherwise take itself for the forwarder until the next periodic query.
    const isChallenge = query.group === undefined && this.querier.otherQuerier === undefined;
    if (isChallenge && this.replies.take()) this.send(this.querier.generalQuery(STARTUP_INTERVAL_MS));
  }

  private hearReport(packet: ReceivedPacket, { records, extensions }: Report): void {
    const host = this.hostOf(packet, 3);
    for (const record of records) this.hear(packet, host, record);
    const beat = this.isHostInterface ? undefined : extensions.find(({ type }) => type === HEARTBEAT_TYPE);
    if (beat && !this.heartbeat.receive(packet.from, beat.value)) this.owner.count('malformed');
  }

  /** RFC 3376 §7.3.2, RFC 3810 §8.3.2. */
  private hearOlder(packet: ReceivedPacket, { kind, version, group }: OlderReport): void {
    // A host that has fallen back to an older version will never take back what it reported before.
    if (kind === 'leave' && this.roster.member(group, this.idOf(packet, 3)))
      this.hear(packet, this.hostOf(packet, 3), { type: 'to-include', group, sources: [] });
    // IGMPv1 hosts are too slow to answer the queries that follow a leave.
    if (kind === 'leave' && (this.version === 1 || this.roster.member(group, 'version 1'))) return;
    this.hear(packet, this.hostOf(packet, version), {
      type: kind === 'join' ? 'is-exclude' : 'to-include',
      group,
      sources: [],
    });
  }

  private idOf({ source, from }: ReceivedPacket, version: Host['version']): string {
    if (version < 3) return `version ${version}`;
    // This machine's kernel reports from whichever of its addresses it likes.
    return this.isHostInterface ? from : `${source} ${from}`;
  }

  private hostOf(packet: ReceivedPacket, version: Host['version']): Host {
    return {
      id: this.idOf(packet, version),
      address: packet.source,
      mac: packet.from,
      version,
      usage: this.usage,
    };
  }

  private hear(packet: ReceivedPacket, host: Host, heard: GroupRecord): void {
    if (!isRoutableGroup(heard.group)) {
      if (!isMulticast(heard.group)) this.owner.count('bad-address');
      return;
    }
    if (!hasValidSources(heard)) return this.owner.count('bad-address');
    const config = this.owner.config();
    const record = withSsmRules(config, heard);
    if (!record) return this.owner.count('any-source-in-ssm');
    if (packet.isPastRate) return this.roster.prolong(host.id, record, this.querier.holdMs);
    // IGMPv1 members would not answer the queries in time (RFC 3376 §7.3.2).
    const asksAll = !config.fastLeave && !this.roster.member(record.group, 'version 1');
    if (asksAll && this.querier.otherQuerier === undefined)
      return this.querier.hearRecordForAll(host, record);
    const isFast = config.fastLeave && this.owner.clock.now() >= this.allMembersKnownAt;
    this.querier.hearRecord(host, record, host.version < 3 ? 'elected' : isFast ? 'now' : 'after-queries');
  }

  private sendBeat(value: Buffer): void {
    const { family, ownAddress: source } = this;
    if (source === undefined) return;
    const report: Report = { kind: 'report', records: [], extensions: [{ type: HEARTBEAT_TYPE, value }] };
    const header = { source, destination: ALL_REPORT_ROUTERS[family], ttl: 1, routerAlert: true };
    this.link.send(encodeIpFrame(encodeMessage(report, header), this.link.state.mac));
  }

  private send(query: Query): void {
    const { family, version, isCutOff, ownAddress: source } = this;
    if (source === undefined) return;
    const { mtu, mac } = this.link.state;
    const header = { source, destination: query.group ?? ALL_NODES[family], ttl: 1, routerAlert: true };
    const room = mtu - ipHeaderLength(family, true) - (isCutOff ? CUT_OFF_BYTES : 0);
    const extensions = isCutOff ? [CUT_OFF] : [];
    const parts = version < 3 ? [{ ...query, version }] : splitQuery({ ...query, extensions }, family, room);
    for (const part of parts) this.link.send(encodeIpFrame(encodeMessage(part, header), mac));
  }
}
