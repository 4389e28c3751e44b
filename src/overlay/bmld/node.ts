// This router's part in one BMLD instance, in one family (draft-ietf-bier-mld-04 §5): a querier, a listener or
// both, with BIER in place of a link. Nodes are known by the BIER extension, as IPv4 messages come from 0.0.0.0.
import type { BmldConfig } from '../../config/sections/bmld.js';
import { addressBytes, familyOf, type Address, type Family, UNSPECIFIED } from '../../net/address.js';
import type { Clock, Random } from '../../util/clock.js';
import { encodeIpPacket, ipHeaderLength, type IpPacket } from '../../net/ip-packet.js';
import { rememberLast } from '../../util/remember-last.js';
import {
  decodeMessage,
  encodeMessage,
  REPORT_HEADER_BYTES,
  splitQuery,
  type Extension,
  type Query,
  type Report,
} from '../igmp-mld/messages.js';
import { messageRateLimit, Querier, type QuerierCounter } from '../igmp-mld/querier.js';
import { CatchUp } from './catch-up.js';
import { decodeIdentity, decodeNetworkTlvs, encodeIdentity, type NodeIdentity } from './extensions.js';
import { Listener } from './listener.js';
import { Peer } from './peer.js';
import { Peers } from './peers.js';
import type { ReportContent } from './report-packer.js';
import { ReportReader, type ReadReport } from './report-reader.js';
import { decodePart, decodeSubTlvs, encodePart, encodeSubTlvs, PART_TLV_BYTES } from './sub-tlvs.js';
import type { Part, SubTlvs } from './sub-tlvs.js';

export type NodeCounter =
  | QuerierCounter
  | 'unexpected-message'
  | 'no-extension'
  | 'unknown-sender'
  | 'wrong-vpn'
  | 'part-lost'
  | 'bad-address'
  | 'rate-limit'
  | 'network-limit';

export interface NodeHost {
  readonly clock: Clock;
  readonly random: Random;
  /** The longest IP packet that fits every link of the domain. */
  maxPayload(): number;
  send(packet: Buffer, bfrIds: readonly number[]): void;
  count(counter: NodeCounter): void;
  /** Called for each accepted message. `source` is as given to `receive`. */
  heardFrom(sender: NodeIdentity, isNamed: boolean, source: Address | undefined): void;
  groupChanged(group: Address): void;
  networksChanged(): void;
}

const TTL = 64;
const TLV_HEADER_BYTES = 4;
/** The answers to a query for newcomers are spread over this long for each node, so that no querier is flooded. */
const CATCH_UP_MS_PER_NODE = 2;
const MIN_CATCH_UP_MS = 100;

export class BmldNode {
  readonly family: Family;
  readonly querier: Querier<Peer> | undefined;
  readonly listener: Listener | undefined;
  private readonly signature: Extension;
  private readonly vpn: Buffer;
  /** The instance's other nodes that are reachable, and the queriers among them. */
  private nodes = new Set<number>();
  private queriers: number[] = [];
  private readonly known: Peers;
  private readonly readers = new Map<Peer, ReportReader>();
  /** The readers whose listener has reached a limit. */
  private readonly atLimit = new Set<ReportReader>();
  private readonly newcomers: CatchUp;

  constructor(
    private settings: BmldConfig,
    readonly identity: NodeIdentity,
    private readonly host: NodeHost,
  ) {
    const { clock, random } = host;
    this.family = familyOf(settings.nodesGroup);
    this.signature = { type: settings.bierExtensionType, value: encodeIdentity(identity) };
    this.vpn = Buffer.from(settings.vpnName, 'latin1');
    this.newcomers = new CatchUp(clock, (bfrIds) => this.catchUp(bfrIds));
    this.known = new Peers(clock, {
      create: (prefix, bfrId) =>
        new Peer(prefix, bfrId, messageRateLimit(clock, this.settings), clock, () => {
          host.networksChanged();
          this.checkRoom();
        }),
      forgotten: (peer) => this.forget(peer),
    });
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
          // This router answers its own query too, or its state would expire at the other queriers.
          this.listener?.hearQuery(query);
        },
        count: (counter) => host.count(counter),
        groupChanged: (group) => {
          host.groupChanged(group);
          this.checkRoom();
        },
      });
      this.querier.start();
    }
    if (settings.isListener) {
      this.listener = new Listener({
        clock,
        random,
        robustness: () => this.settings.robustness,
        room: () => this.messageRoom - REPORT_HEADER_BYTES - Math.max(TLV_HEADER_BYTES, PART_TLV_BYTES),
        send: (report) => this.sendReport(report),
      });
    }
  }

  get config(): BmldConfig {
    return this.settings;
  }

  get peers(): Peer[] {
    return this.known.all;
  }

  /** For changes that leave the name, the groups, the roles and the extension types alone. Call `setReachable` next. */
  reconfigure(config: BmldConfig): void {
    this.settings = config;
    for (const peer of this.peers) peer.rate = messageRateLimit(this.host.clock, config);
    for (const reader of this.readers.values()) reader.limitsChanged();
    if (this.querier?.otherQuerier === undefined) this.querier?.start();
  }

  setReachable(reachable: readonly number[]): void {
    const before = this.nodes;
    const { nodes, queriers } = this.settings;
    const listed = nodes && new Set([...nodes, ...(queriers ?? [])]);
    this.nodes = new Set(reachable.filter((bfrId) => listed?.has(bfrId) ?? true));
    const queriersBefore = new Set(this.queriers);
    this.queriers = (queriers ?? reachable).filter((bfrId) => this.nodes.has(bfrId));
    this.known.keepOnly(this.nodes);

    const newNodes = [...this.nodes].filter((bfrId) => !before.has(bfrId));
    const newQueriers = this.queriers.filter((bfrId) => !queriersBefore.has(bfrId));
    this.newcomers.add([...newNodes, ...newQueriers]);
  }

  /** Queries one node and reports to it again, or does so for all. */
  catchUpWith(bfrId?: number): void {
    this.newcomers.add(bfrId === undefined ? [...this.nodes] : [bfrId]);
  }

  /** The groups that one listener has joined. Without `bfrId`, all groups. */
  groupsOf(bfrId?: number): Address[] {
    const table = this.querier?.table;
    if (!table || bfrId === undefined) return table?.groups() ?? [];
    return this.known
      .withBfrId(bfrId)
      .flatMap(({ id, usage }) =>
        usage.memberships > 0 ? table.groups().filter((group) => table.member(group, id)) : [],
      );
  }

  /** Takes a packet for either of the two groups (§5.2.3, §5.2.4). Throws MalformedError. */
  receive(packet: IpPacket, source: Address | undefined): void {
    const message = decodeMessage(packet);
    const isForNodes = packet.destination === this.settings.nodesGroup;
    const isQuery = message?.kind === 'query' && message.version === 3 && isForNodes;
    const isReport = message?.kind === 'report' && !isForNodes;
    if (!isQuery && !isReport) return this.host.count('unexpected-message');
    if (isReport && !this.querier) return;

    const [signature, second] = message.extensions.filter(({ type }) => type === this.signature.type);
    if (!signature || second) return this.host.count('no-extension');
    const sender = decodeIdentity(signature.value);
    // Messages from unreachable nodes are ignored. A node is queried when it becomes reachable.
    if (sender.subDomain !== this.identity.subDomain || !this.nodes.has(sender.bfrId))
      return this.host.count('unknown-sender');
    const subTlvs = decodeSubTlvs(message.extensions, this.settings.networkExtensionType);
    if (subTlvs.vpn?.equals(this.vpn) === false) return this.host.count('wrong-vpn');
    this.host.heardFrom(sender, subTlvs.vpn !== undefined, source);

    const peer = this.known.of(sender);
    const isWithinRate = peer.rate.take();
    if (!isWithinRate) this.host.count('rate-limit');
    if (message.kind === 'report') this.hearReport(peer, this.readReport(message, subTlvs), isWithinRate);
    else if (isWithinRate) this.hearQuery(peer, message);
    else if (message.group === undefined)
      this.hearQuery(peer, { ...message, maxResponseMs: this.settings.queryResponseIntervalMs });
  }

  stop(): void {
    this.atLimit.clear();
    for (const reader of this.readers.values()) reader.stop();
    this.listener?.stop();
    this.querier?.stop();
    this.newcomers.stop();
    this.known.stop();
  }

  /** The bytes available for a message, after the BIER extension and the VPN's name. */
  private get messageRoom(): number {
    const tlvBytes = 2 * TLV_HEADER_BYTES + this.signature.value.length + this.nameExtension().value.length;
    return this.host.maxPayload() - ipHeaderLength(this.family) - tlvBytes;
  }

  private nameExtension(part?: Part): Extension {
    const value = encodeSubTlvs({ vpn: this.vpn, part: part && encodePart(part) });
    return { type: this.settings.networkExtensionType, value };
  }

  private forget(peer: Peer): void {
    const reader = this.readers.get(peer);
    reader?.stop();
    if (reader) this.atLimit.delete(reader);
    this.readers.delete(peer);
    if (peer.usage.memberships > 0) this.querier?.table.remove(peer.id);
    if (this.querier?.otherQuerier === peer.id) this.querier.start();
  }

  private hearQuery(peer: Peer, query: Query): void {
    const outranks = addressBytes(peer.id).compare(addressBytes(this.identity.prefix)) < 0;
    this.querier?.hearQuery(query, outranks ? peer.id : undefined);
    this.listener?.hearQuery(query);
  }

  private readReport({ records, extensions }: Report, { vpn, part }: SubTlvs): ReadReport {
    const tlvs = extensions.filter(({ type }) => type === this.settings.networkExtensionType);
    const networks = tlvs.flatMap(({ value }) => decodeNetworkTlvs(value));
    return { records, networks, part: part && decodePart(part), marksParts: vpn !== undefined };
  }

  private hearReport(peer: Peer, report: ReadReport, isWithinRate: boolean): void {
    const reader = this.querier && (this.readers.get(peer) ?? this.addReader(this.querier, peer));
    if (isWithinRate) reader?.hear(report);
    else reader?.hearPastRate(report);
  }

  private addReader(querier: Querier<Peer>, peer: Peer): ReportReader {
    const reader: ReportReader = new ReportReader(querier, peer, {
      clock: this.host.clock,
      settings: () => this.settings,
      count: (counter) => this.host.count(counter),
      // The S flag keeps that node's own querier from lowering the other listeners' timers.
      ask: (group) =>
        this.sendQuery({ ...querier.generalQuery(MIN_CATCH_UP_MS), group, suppress: true }, [peer.bfrId]),
      waitsForRoom: (waits) => (waits ? this.atLimit.add(reader) : this.atLimit.delete(reader)),
    });
    this.readers.set(peer, reader);
    return reader;
  }

  private checkRoom(): void {
    for (const reader of this.atLimit) reader.checkRoom();
  }

  private catchUp(bfrIds: ReadonlySet<number>): void {
    const newcomers = [...bfrIds].filter((bfrId) => this.nodes.has(bfrId));
    const spreadMs = Math.max(MIN_CATCH_UP_MS, CATCH_UP_MS_PER_NODE * this.nodes.size);
    const maxResponseMs = Math.min(spreadMs, this.settings.queryResponseIntervalMs);
    if (this.querier) this.sendQuery(this.querier.generalQuery(maxResponseMs), newcomers);
    if (this.queriers.some((bfrId) => bfrIds.has(bfrId))) this.listener?.reportWithin(maxResponseMs);
  }

  private sendQuery(query: Query, bfrIds: readonly number[]): void {
    for (const part of splitQuery(query, this.family, this.messageRoom)) {
      this.send(
        { ...part, extensions: [this.signature, this.nameExtension()] },
        this.settings.nodesGroup,
        bfrIds,
      );
    }
  }

  private sendReport({ records, networkTlvs, part }: ReportContent): void {
    const networks = { type: this.settings.networkExtensionType, value: Buffer.concat(networkTlvs) };
    const extensions = [
      this.signature,
      ...(networkTlvs.length > 0 ? [networks] : []),
      this.nameExtension(part),
    ];
    this.send({ kind: 'report', records, extensions }, this.settings.queriersGroup, this.queriers);
  }

  private send(message: Query | Report, destination: Address, bfrIds: readonly number[]): void {
    if (bfrIds.length === 0) return;
    const { prefix } = this.identity;
    const source = familyOf(prefix) === this.family ? prefix : UNSPECIFIED[this.family];
    this.host.send(encodeIpPacket(encodeMessage(message, { source, destination, ttl: TTL })), bfrIds);
  }
}
