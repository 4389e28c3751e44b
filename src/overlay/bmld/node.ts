// This router's part in one BMLD instance, in one family (draft-ietf-bier-mld-04 §5): a querier, a listener or
// both, with BIER in place of a link. Nodes are known by the BIER extension, as IPv4 messages come from 0.0.0.0.
import type { BmldConfig } from '../../config/sections/bmld.js';
import {
  addressBytes,
  familyOf,
  isRoutableGroup,
  type Address,
  type Family,
  UNSPECIFIED,
} from '../../net/address.js';
import { Alarm } from '../../net/alarm.js';
import type { Clock, Random } from '../../net/clock.js';
import { encodeIpPacket, ipHeaderLength, type IpPacket } from '../../net/ip-packet.js';
import { rememberLast } from '../../net/remember-last.js';
import { Walk } from '../../net/walk.js';
import {
  decodeMessage,
  encodeMessage,
  hasValidSources,
  REPORT_HEADER_BYTES,
  splitQuery,
  type Extension,
  type GroupRecord,
  type Query,
  type Report,
} from '../membership/messages.js';
import { messageRateLimit, Querier, type QuerierCounter } from '../membership/querier.js';
import {
  decodeIdentity,
  decodeNetworkTlvs,
  encodeIdentity,
  type NetworkUpdate,
  type NodeIdentity,
} from './extensions.js';
import { Listener } from './listener.js';
import { Peer } from './peer.js';
import type { ReportContent } from './report-packer.js';

export type NodeCounter =
  | QuerierCounter
  | 'unexpected-message'
  | 'no-extension'
  | 'unknown-sender'
  | 'bad-address'
  | 'rate-limit'
  | 'network-limit';

export interface NodeHost {
  readonly clock: Clock;
  readonly random: Random;
  /** The longest IP packet that fits the domain. */
  maxPayload(): number;
  send(packet: Buffer, bfrIds: readonly number[]): void;
  count(counter: NodeCounter): void;
  groupChanged(group: Address): void;
  networksChanged(): void;
}

const TTL = 64;
/** Small enough for links that this router knows nothing of. */
const MAX_PACKET_BYTES = 1280;
const TLV_HEADER_BYTES = 4;
/** A route can appear before its path works, so a node that becomes reachable is tried again after these pauses. */
const CATCH_UP_PAUSES_MS = [200, 800, 2000, 4000];
/** The answers to such a query are spread over this long for each node, so that no querier is flooded. */
const CATCH_UP_MS_PER_NODE = 2;
const MIN_CATCH_UP_MS = 100;

export class BmldNode {
  readonly family: Family;
  readonly querier: Querier<Peer> | undefined;
  readonly listener: Listener | undefined;
  private readonly signature: Extension;
  /** The instance's other nodes that are reachable, and the queriers among them. */
  private nodes = new Set<number>();
  private queriers: number[] = [];
  private readonly peersByPrefix = new Map<Address, Peer>();
  private readonly peersByBfrId = new Map<number, Peer>();
  private readonly newcomers = new Set<number>();
  private catchUpRound = 0;
  private readonly catchUpAlarm: Alarm;
  /** Peers yet to be forgotten. One that is back meanwhile goes too, since its leaves may have been missed. */
  private readonly departed = new Set<Peer>();
  private readonly departures: Walk;

  constructor(
    private settings: BmldConfig,
    readonly identity: NodeIdentity,
    private readonly host: NodeHost,
  ) {
    const { clock, random } = host;
    this.family = familyOf(settings.nodesGroup);
    this.signature = { type: settings.bierExtensionType, value: encodeIdentity(identity) };
    this.catchUpAlarm = new Alarm(clock, () => this.catchUp());
    this.departures = new Walk(clock, () => this.forgetDeparted());
    if (settings.isQuerier) {
      const limitsOf = rememberLast((config: BmldConfig) => ({
        ...config,
        maxGroups: Infinity,
        maxMemberships: config.maxGroups,
      }));
      this.querier = new Querier(clock, {
        settings: () => limitsOf(this.settings),
        send: (query) => {
          this.sendQuery(query, [...this.nodes]);
          // The other queriers hold this router's state only for as long as it answers too.
          this.listener?.hearQuery(query);
        },
        count: (counter) => host.count(counter),
        groupChanged: (group) => host.groupChanged(group),
      });
      this.querier.start();
    }
    if (settings.isListener) {
      this.listener = new Listener({
        clock,
        random,
        robustness: () => this.settings.robustness,
        room: () => this.messageRoom - REPORT_HEADER_BYTES - TLV_HEADER_BYTES,
        send: (report) => this.sendReport(report),
      });
    }
  }

  get config(): BmldConfig {
    return this.settings;
  }

  get peers(): Peer[] {
    return [...this.peersByBfrId.values()];
  }

  /** For changes that leave the groups, the roles and the extension types alone. Call `setReachable` next. */
  reconfigure(config: BmldConfig): void {
    this.settings = config;
    for (const peer of this.peers) peer.rate = messageRateLimit(this.host.clock, config);
    if (this.querier?.otherQuerier === undefined) this.querier?.start();
  }

  setReachable(reachable: readonly number[]): void {
    const before = this.nodes;
    const { nodes, queriers } = this.settings;
    const listed = nodes && new Set([...nodes, ...(queriers ?? [])]);
    this.nodes = new Set(reachable.filter((bfrId) => listed?.has(bfrId) ?? true));
    const queriersBefore = new Set(this.queriers);
    this.queriers = (queriers ?? reachable).filter((bfrId) => this.nodes.has(bfrId));
    for (const peer of this.peersByBfrId.values()) if (!this.nodes.has(peer.bfrId)) this.departed.add(peer);
    this.departures.start();

    const newNodes = [...this.nodes].filter((bfrId) => !before.has(bfrId));
    const newQueriers = this.queriers.filter((bfrId) => !queriersBefore.has(bfrId));
    if (newNodes.length + newQueriers.length === 0) return;
    for (const bfrId of [...newNodes, ...newQueriers]) this.newcomers.add(bfrId);
    this.catchUpRound = 0;
    this.catchUpAlarm.ringWithin(0);
  }

  /** Takes a packet for either of the two groups (§5.2.3, §5.2.4). Throws MalformedError. */
  receive(packet: IpPacket): void {
    const message = decodeMessage(packet);
    const isForNodes = packet.destination === this.settings.nodesGroup;
    const isQuery = message?.kind === 'query' && message.version === 3 && isForNodes;
    const isReport = message?.kind === 'report' && !isForNodes;
    if (!isQuery && !isReport) return this.host.count('unexpected-message');
    if (isReport && !this.querier) return;

    const [signature, second] = message.extensions.filter(({ type }) => type === this.signature.type);
    if (!signature || second) return this.host.count('no-extension');
    const peer = this.peerOf(decodeIdentity(signature.value));
    if (!peer) return this.host.count('unknown-sender');
    if (!peer.rate.take()) return this.hearPastRate(peer, message);
    if (message.kind === 'query') this.hearQuery(peer, message);
    else if (this.querier) this.hearReport(this.querier, peer, message);
  }

  stop(): void {
    this.listener?.stop();
    this.querier?.stop();
    this.catchUpAlarm.cancel();
    this.departures.cancel();
    for (const peer of this.peers) peer.stop();
  }

  /** For a message without the BIER extension. */
  private get messageRoom(): number {
    const packetBytes = Math.min(MAX_PACKET_BYTES, this.host.maxPayload());
    return packetBytes - ipHeaderLength(this.family) - TLV_HEADER_BYTES - this.signature.value.length;
  }

  /** Only reachable nodes are heard. One that is not will be asked when it is. */
  private peerOf({ subDomain, bfrId, prefix }: NodeIdentity): Peer | undefined {
    if (subDomain !== this.identity.subDomain || !this.nodes.has(bfrId)) return undefined;
    const known = this.peersByPrefix.get(prefix);
    if (known?.bfrId === bfrId && !this.departed.has(known)) return known;
    for (const former of new Set([known, this.peersByBfrId.get(bfrId)])) if (former) this.forget(former);
    const { clock } = this.host;
    const peer = new Peer(prefix, bfrId, messageRateLimit(clock, this.settings), clock, () =>
      this.host.networksChanged(),
    );
    this.peersByPrefix.set(prefix, peer);
    this.peersByBfrId.set(bfrId, peer);
    return peer;
  }

  /** One lost link can take all peers, with all their groups. */
  private *forgetDeparted(): Generator<undefined> {
    for (const peer of this.departed) {
      this.forget(peer);
      yield;
    }
  }

  private forget(peer: Peer): void {
    peer.stop();
    this.departed.delete(peer);
    this.peersByPrefix.delete(peer.id);
    this.peersByBfrId.delete(peer.bfrId);
    if (peer.usage.memberships > 0) this.querier?.roster.remove(peer.id);
    if (this.querier?.otherQuerier === peer.id) this.querier.start();
  }

  private hearQuery(peer: Peer, query: Query): void {
    const outranks = addressBytes(peer.id).compare(addressBytes(this.identity.prefix)) < 0;
    this.querier?.hearQuery(query, outranks ? peer.id : undefined);
    this.listener?.hearQuery(query);
  }

  /** Changes nothing, but keeps alive what there is, so that existing flows go on. */
  private hearPastRate(peer: Peer, message: Query | Report): void {
    this.host.count('rate-limit');
    const { querier } = this;
    if (message.kind === 'query') {
      const maxResponseMs = this.settings.queryResponseIntervalMs;
      if (message.group === undefined) this.hearQuery(peer, { ...message, maxResponseMs });
    } else if (querier) {
      for (const record of message.records) querier.roster.prolong(peer.id, record, querier.holdMs);
      for (const update of this.networkUpdates(message)) {
        if (update.action === 'advertise') peer.update(update, querier.holdMs, 0);
      }
    }
  }

  private networkUpdates({ extensions }: Report): NetworkUpdate[] {
    const tlvs = extensions.filter(({ type }) => type === this.settings.networkExtensionType);
    return tlvs.flatMap(({ value }) => decodeNetworkTlvs(value));
  }

  private hearReport(querier: Querier<Peer>, peer: Peer, report: Report): void {
    for (const update of this.networkUpdates(report)) {
      if (!peer.update(update, querier.holdMs, this.settings.maxNetworks)) this.host.count('network-limit');
    }
    for (const record of report.records) {
      // This state is one listener's own, so what it says it excludes now needs no time to prove itself.
      const firm: GroupRecord = record.type === 'is-exclude' ? { ...record, type: 'to-exclude' } : record;
      if (isRoutableGroup(record.group) && hasValidSources(record)) querier.hearRecord(peer, firm, 'now');
      else this.host.count('bad-address');
    }
  }

  private catchUp(): void {
    const newcomers = [...this.newcomers].filter((bfrId) => this.nodes.has(bfrId));
    const spreadMs = Math.max(MIN_CATCH_UP_MS, CATCH_UP_MS_PER_NODE * this.nodes.size);
    const maxResponseMs = Math.min(spreadMs, this.settings.queryResponseIntervalMs);
    if (this.querier) this.sendQuery(this.querier.generalQuery(maxResponseMs), newcomers);
    if (this.queriers.some((bfrId) => this.newcomers.has(bfrId))) this.listener?.reportWithin(maxResponseMs);
    const pauseMs = CATCH_UP_PAUSES_MS[this.catchUpRound++];
    if (pauseMs === undefined) this.newcomers.clear();
    else this.catchUpAlarm.ringWithin(pauseMs);
  }

  private sendQuery(query: Query, bfrIds: readonly number[]): void {
    for (const part of splitQuery(query, this.family, this.messageRoom)) {
      this.send({ ...part, extensions: [this.signature] }, this.settings.nodesGroup, bfrIds);
    }
  }

  private sendReport({ records, networkTlvs }: ReportContent): void {
    const networks = { type: this.settings.networkExtensionType, value: Buffer.concat(networkTlvs) };
    const extensions = networkTlvs.length > 0 ? [this.signature, networks] : [this.signature];
    this.send({ kind: 'report', records, extensions }, this.settings.queriersGroup, this.queriers);
  }

  private send(message: Query | Report, destination: Address, bfrIds: readonly number[]): void {
    if (bfrIds.length === 0) return;
    const { prefix } = this.identity;
    const source = familyOf(prefix) === this.family ? prefix : UNSPECIFIED[this.family];
    this.host.send(encodeIpPacket(encodeMessage(message, { source, destination, ttl: TTL })), bfrIds);
  }
}
