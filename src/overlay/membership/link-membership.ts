// IGMP or MLD on one link: checks what arrives, and runs the two elections, of the querier and of the forwarder.
import type { MembershipConfig } from '../../config/sections/membership.js';
import {
  addressBytes,
  isLinkLocal,
  macBytes,
  type Address,
  type Family,
  type Mac,
  UNSPECIFIED,
} from '../../net/address.js';
import { encodeIpFrame, ipHeaderLength, type IpPacket } from '../../net/ip-packet.js';
import type { Link } from '../../net/link.js';
import type { Log } from '../../util/log.js';
import { RateLimit } from '../../util/rate-limit.js';
import { rememberLast } from '../../util/remember-last.js';
import { CUT_OFF, decodeHeartbeat, encodeHeartbeat, type ElectionFlags } from './heartbeat-message.js';
import type { DetectorHost } from '../forwarding-detector.js';
import { unionOf, type Filter } from '../source-filter.js';
import { ForeignQueriers } from './foreign-queriers.js';
import { ForwarderElection } from './forwarder.js';
import { Heartbeat } from './heartbeat.js';
import { Hosts, type Host, type HostCounter, type Sender } from './hosts.js';
import { encodeMessage, splitQuery, type Message, type Query, type Report } from '../igmp-mld/messages.js';
import { ownAddressOn } from './own-address.js';
import type { Peer } from './peer.js';
import { QuerierProbe } from './querier-probe.js';
import { Querier, STARTUP_INTERVAL_MS, type QuerierCounter } from '../igmp-mld/querier.js';
import { Requery } from './requery.js';
import type { MembershipTable, Usage } from '../igmp-mld/membership-table.js';
import { Advertiser } from './router-discovery.js';
import { withMappedSources } from './ssm.js';

export type LinkCounter = QuerierCounter | HostCounter | 'not-from-link' | 'older-querier';

export interface LinkOwner extends DetectorHost {
  readonly log: Log;
  random(): number;
  config(): MembershipConfig;
  isCutOff(): boolean;
  /** The link leads to this machine's containers or guests, so no other router is expected there. */
  isDirect(): boolean;
  count(counter: LinkCounter): void;
  delivered(group: Address): Filter;
  groupChanged(group: Address): void;
  /** The election's `role` or `foreignVersion` has changed. */
  changed(): void;
  /** As in HeartbeatHost. */
  greet(): void;
  proven(): void;
  lost(router: Mac): void;
}

/** Hosts times their groups, on one link. */
export const MAX_MEMBERSHIPS = 262_144;

const ALL_NODES = { 4: '224.0.0.1', 6: 'ff02::1' } as const;
const ALL_REPORT_ROUTERS = { 4: '224.0.0.22', 6: 'ff02::16' } as const;
const WARNING_SPACING_S = 600;
const SHORTEST_RESPONSE_MS = 100;
const CUT_OFF_BYTES = 4;
/** The longest query interval that is taken from another bierd. */
const MAX_ADOPTED_INTERVAL_MS = 600_000;

/** The lowest wins. Snooping switches query from 0.0.0.0 (RFC 4541 §2.1.1), which must not beat a router. */
function querierRank(address: Address, mac: Mac, isCutOff: boolean): Buffer {
  const handicaps = Buffer.of(Number(address === UNSPECIFIED[4]), Number(isCutOff));
  return Buffer.concat([handicaps, addressBytes(address), macBytes(mac)]);
}

export class LinkMembership {
  private readonly heartbeat: Heartbeat;
  readonly election: ForwarderElection;
  private readonly querier: Querier<Host>;
  private readonly foreignQueriers: ForeignQueriers;
  private readonly probe: QuerierProbe;
  private readonly hosts: Hosts;
  private readonly requery: Requery;
  private readonly advertiser: Advertiser;
  private readonly warnings: RateLimit;
  private readonly lossNotes: RateLimit;
  /** Undefined while the link is down. */
  private ownAddress: Address | undefined;
  /** Valid while another router is the querier. */
  private winner: { readonly mac: Mac; readonly rank: Buffer } | undefined;

  constructor(
    private readonly link: Link,
    readonly family: Family,
    /** A host interface has no other routers. */
    private readonly isHostInterface: boolean,
    private readonly owner: LinkOwner,
  ) {
    const { clock } = owner;
    const usage: Usage = { memberships: 0, sources: 0 };
    const settingsOf = rememberLast((config: MembershipConfig) => ({
      ...config,
      maxMemberships: MAX_MEMBERSHIPS,
    }));
    const settings = (): ReturnType<typeof settingsOf> => settingsOf(owner.config());
    this.warnings = new RateLimit(clock, 1 / WARNING_SPACING_S, 1);
    this.lossNotes = new RateLimit(clock, 1);
    this.election = new ForwarderElection(
      clock,
      () => this.table.groups(),
      () => owner.changed(),
    );
    this.foreignQueriers = new ForeignQueriers(
      clock,
      (mac) => this.heartbeat.isPeer(mac),
      () => owner.changed(),
    );
    this.probe = new QuerierProbe(clock, family, (records) => this.sendReport(records, []));
    this.heartbeat = new Heartbeat({
      ...owner,
      family,
      mac: () => link.state.mac,
      holdMs: () => owner.config().deadIntervalMs,
      flags: () => this.flags,
      send: (heartbeat) => this.sendReport([], encodeHeartbeat(heartbeat)),
      greet: () => this.greet(),
      changed: () => this.followPeers(),
      lost: (router) => this.loseRouter(router),
    });
    this.querier = new Querier(clock, {
      settings,
      send: (query) => this.send(query),
      count: (counter) => {
        if (counter !== 'query-limit') {
          this.missedReport();
          this.requery.refused(counter);
        }
        owner.count(counter);
      },
      groupChanged: (group) => owner.groupChanged(group),
      electionChanged: () => {
        this.requery.setAuditing(this.querier.otherQuerier !== undefined);
        this.followPeers();
      },
      // Another querier may never send last-member queries, or send them to only one port of a switch.
      queriesOnLeave: () => !this.election.isStandby,
    });
    const { querier } = this;
    this.requery = new Requery({
      clock,
      usage,
      settings,
      table: querier.table,
      query: (ms) => this.ask(ms),
    });
    this.hosts = new Hosts({
      ...owner,
      querier,
      usage,
      isHostInterface,
      version: () => this.version,
      foreignVersion: () => this.foreignVersion,
      refusedAtRate: () => this.requery.refused('rate-limit'),
    });
    this.advertiser = new Advertiser(family, {
      ...owner,
      timers: () => ({ ...querier.timers, ...(this.version === 1 && { robustness: 0 }) }),
      address: () => this.ownAddress,
      send: (packet) => link.send(encodeIpFrame(packet, link.state.mac)),
    });
  }

  get table(): MembershipTable<Host> {
    return this.querier.table;
  }

  /** Undefined while the link is down. */
  get querierAddress(): Address | undefined {
    return this.querier.otherQuerier ?? this.ownAddress;
  }

  get isForwarder(): boolean {
    return this.election.isForwarder;
  }

  /** The oldest version that a querier other than bierd uses, if there is one. */
  get foreignVersion(): number | undefined {
    return this.foreignQueriers.version;
  }

  /** The other bierds of the link that have proved themselves. */
  get provenRouters(): Mac[] {
    return this.heartbeat.peers.filter(({ isProven }) => isProven).map(({ mac }) => mac);
  }

  filter(group: Address): Filter {
    return unionOf(this.table.members(group).map(({ filter }) => filter));
  }

  /** Starts, stops or reruns the elections, as the link's state requires. An incumbent forwarder goes on forwarding. */
  followLink(isIncumbent = false): void {
    const address = ownAddressOn(this.link.state, this.family);
    if (address === this.ownAddress) return;
    if (address === undefined) return this.stop();
    if (this.ownAddress === undefined) {
      this.hosts.mayMissMembers(this.owner.config().robustness * STARTUP_INTERVAL_MS);
    }
    const startsDirect = this.ownAddress === undefined && this.owner.isDirect();
    this.ownAddress = address;
    if (isIncumbent || startsDirect || this.isHostInterface) this.election.resume();
    if (!this.isHostInterface) this.advertiser.start();
    this.querier.start();
    // A container may have joined already, and its answer cannot be part of a burst. In IGMPv2, 0 means IGMPv1.
    if (startsDirect) this.ask(this.version === 3 ? 0 : SHORTEST_RESPONSE_MS);
    this.heartbeat.announce();
    this.followPeers();
  }

  /** Tells the other routers of this one's new rank, and stands for the elections that it would now win. */
  followRank(): void {
    if (this.ownAddress === undefined || this.isHostInterface) return;
    this.heartbeat.announce();
    this.followPeers();
    const wins =
      !this.querier.otherQuerier || !this.winner || !this.losesTo(this.winner.rank, this.ownAddress);
    if (wins && this.version === 3) this.querier.start();
  }

  /** Lets hosts and other routers hear of new settings. */
  announce(): void {
    if (this.ownAddress === undefined) return;
    if (this.querier.otherQuerier === undefined) this.querier.start();
    else this.ask(STARTUP_INTERVAL_MS);
    this.heartbeat.announce();
    this.followPeers();
  }

  /** Before a restart during which the data plane goes on. */
  announceAbsence(absenceMs: number): void {
    this.advertiser.suspend();
    this.heartbeat.leave(absenceMs);
  }

  /** Says goodbye. */
  close(): void {
    this.advertiser.terminate();
    this.heartbeat.leave(0);
    this.foreignQueriers.close();
    this.stop();
  }

  /** Without `mac`, the querier was heard before this router restarted. */
  noteForeignQuerier(version: number, mac: Mac = ''): void {
    this.foreignQueriers.hear(mac, version);
  }

  /** A report was dropped, so fast leave is suspended until all hosts have been queried again. */
  missedReport(): void {
    const { queryIntervalMs, queryResponseIntervalMs } = this.querier.timers;
    this.hosts.mayMissMembers(queryIntervalMs + queryResponseIntervalMs);
  }

  /** Throws MalformedError. */
  receive(packet: IpPacket & Sender, message: Message): void {
    if (this.ownAddress === undefined) return;
    // Every IPv6 host reports from :: while its address is checked; routers drop that (RFC 3810 §5.2.13).
    const isEarly = packet.source === UNSPECIFIED[6] && message.kind !== 'query';
    if (isEarly && !this.isHostInterface) return this.requery.discarded(message);
    const isValidMld = packet.routerAlert && (isEarly || isLinkLocal(packet.source));
    if (packet.ttl !== 1 || (this.family === 6 && !isValidMld)) return this.owner.count('not-from-link');
    if (message.kind === 'report') this.hearReport(packet, message);
    else if (message.kind !== 'query') this.hosts.hearOlder(packet, message);
    else if (message.group === undefined) this.hearGeneralQuery(packet, message, this.ownAddress);
    else this.hearGroupQuery(packet, message);
  }

  /** A message of RFC 4286. */
  discover(from: Mac, kind: 'advertisement' | 'solicitation'): void {
    if (this.ownAddress === undefined || this.isHostInterface) return;
    if (kind === 'solicitation') this.advertiser.solicited();
    // The first queries of a router are lost while its switch port is still blocked.
    else if (!this.heartbeat.isPeer(from)) this.heartbeat.trigger();
  }

  private get version(): 1 | 2 | 3 {
    const { igmpVersion, mldVersion } = this.owner.config();
    return this.family === 4 ? igmpVersion : mldVersion === 1 ? 2 : 3;
  }

  private get flags(): ElectionFlags {
    return { isCutOff: this.owner.isCutOff(), alwaysForwards: this.owner.config().alwaysForward };
  }

  /** Only version 3 queries can carry the cut-off mark, and all routers must rank each other alike. */
  private get queriesAsCutOff(): boolean {
    return this.version === 3 && !this.isHostInterface && this.owner.isCutOff();
  }

  private stop(): void {
    this.ownAddress = undefined;
    this.heartbeat.reset();
    this.advertiser.stop();
    this.requery.stop();
    this.querier.stop();
    this.election.reset();
  }

  private losesTo(other: Buffer, ownAddress: Address): boolean {
    return other.compare(querierRank(ownAddress, this.link.state.mac, this.queriesAsCutOff)) < 0;
  }

  private followPeers(): void {
    const { ownAddress: address, flags } = this;
    if (address === undefined) return;
    this.foreignQueriers.review();
    const { peers } = this.heartbeat;
    const querier = peers.find(({ mac }) => this.querier.otherQuerier && mac === this.winner?.mac);
    this.election.review({ address, mac: this.link.state.mac, flags }, peers, this.probe.follow(querier));
  }

  private ask(maxResponseMs: number): void {
    this.send(this.querier.generalQuery(maxResponseMs));
  }

  /** Two queriers that have just found each other must not wait for the next periodic query. */
  private greet(): void {
    if (this.querier.otherQuerier === undefined) this.ask(STARTUP_INTERVAL_MS);
    this.owner.greet();
  }

  private loseRouter({ address, mac }: Peer): void {
    if (this.lossNotes.take()) {
      this.owner.log.info({ interface: this.link.name, router: address }, 'another router is gone');
    }
    if (this.querier.otherQuerier !== undefined && mac === this.winner?.mac) this.querier.start();
    this.owner.lost(mac);
  }

  private hearGeneralQuery({ source, from }: Sender, query: Query, ownAddress: Address): void {
    if (query.version < this.version) {
      this.owner.count('older-querier');
      const fields = { interface: this.link.name, querier: source };
      if (this.warnings.take()) this.owner.log.warn(fields, 'another router queries with an older version');
    }
    const isCutOff = query.extensions.some(({ type }) => type === CUT_OFF.type);
    this.noteForeignQuerier(query.version, from);
    this.advertiser.heardQuery();
    this.heartbeat.noteCutOff(from, isCutOff);
    if (!this.isHostInterface) this.heartbeat.trigger();

    const sender = { mac: from, rank: querierRank(source, from, isCutOff) };
    if (this.losesTo(sender.rank, ownAddress)) {
      this.winner = sender;
      this.querier.hearQuery(this.withSafeTimers(query, from), source);
    } else if (source === this.querier.otherQuerier && from === this.winner?.mac) {
      this.querier.start();
    }
  }

  /**
   * Takes the robustness and query interval only from another bierd. RFC 3376 §4.1.6 and §4.1.7 would let any host
   * set how long this router stays silent, and how soon its memberships expire.
   */
  private withSafeTimers(query: Query, from: Mac): Query {
    const { robustness, queryIntervalMs } = this.owner.config();
    if (!this.heartbeat.isPeer(from)) return { ...query, robustness, intervalMs: queryIntervalMs };
    return {
      ...query,
      robustness: Math.max(robustness, query.robustness),
      intervalMs: Math.max(queryIntervalMs, Math.min(query.intervalMs, MAX_ADOPTED_INTERVAL_MS)),
    };
  }

  /**
   * Only a standby lowers its timers, and only for a bierd's queries: another querier's may never have reached the
   * hosts.
   */
  private hearGroupQuery({ from, isPastRate }: Sender, query: Query): void {
    if (query.group && this.probe.hear(from, query.group)) return this.followPeers();
    if (isPastRate || !this.election.isStandby || !this.heartbeat.isPeer(from)) return;
    const config = this.owner.config();
    const maxResponseMs = Math.max(query.maxResponseMs, config.lastMemberIntervalMs);
    this.querier.hearQuery(withMappedSources(config, { ...query, maxResponseMs }), undefined);
  }

  private hearReport(sender: Sender, { records, extensions }: Report): void {
    this.hosts.hearRecords(sender, records);
    const heartbeat =
      extensions.length === 0 || this.isHostInterface ? undefined : decodeHeartbeat(extensions);
    if (heartbeat) this.heartbeat.receive(sender.source, sender.from, heartbeat);
  }

  private sendReport(records: Report['records'], extensions: Report['extensions']): void {
    const { family, ownAddress: source } = this;
    if (source === undefined) return;
    const report: Report = { kind: 'report', records, extensions };
    const header = { source, destination: ALL_REPORT_ROUTERS[family], ttl: 1, routerAlert: true };
    this.link.send(encodeIpFrame(encodeMessage(report, header), this.link.state.mac));
  }

  private send(query: Query): void {
    const { family, version, queriesAsCutOff: isCutOff, ownAddress: source } = this;
    if (source === undefined) return;
    const { mtu, mac } = this.link.state;
    const header = { source, destination: query.group ?? ALL_NODES[family], ttl: 1, routerAlert: true };
    const room = mtu - ipHeaderLength(family, true) - (isCutOff ? CUT_OFF_BYTES : 0);
    const extensions = isCutOff ? [CUT_OFF] : [];
    const parts = version < 3 ? [{ ...query, version }] : splitQuery({ ...query, extensions }, family, room);
    for (const part of parts) this.link.send(encodeIpFrame(encodeMessage(part, header), mac));
  }
}
