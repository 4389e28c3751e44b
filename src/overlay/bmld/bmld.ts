// BMLD for one routing instance. The listener reports this router's interest and virtual networks to the queriers.
// The querier's membership table gives the BFR-ids of the flows that enter the domain here.
import { isDeepStrictEqual } from 'node:util';
import type { BmldConfig, LocalNetwork } from '../../config/sections/bmld.js';
import { familyOf, prefixContains, type Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { MalformedError } from '../../net/bytes.js';
import { decodeIpPacket } from '../../net/ip-packet.js';
import type { FlowRow } from '../flow-rows.js';
import { NO_SOURCE } from '../source-filter.js';
import type { LocalInterest } from '../interest.js';
import type { NodeIdentity } from './extensions.js';
import { BmldNode, type NodeCounter, type NodeHost } from './node.js';
import { flowRows } from './rows.js';

export type BmldCounter = NodeCounter | 'received' | 'sent' | 'malformed';

export interface BmldContext extends Pick<
  NodeHost,
  'clock' | 'random' | 'maxPayload' | 'send' | 'heardFrom'
> {
  /** The listeners whose joins count: those that are known to keep this router's data in its VPN. */
  served(): Pick<ReadonlySet<number>, 'has'>;
  count(counter: BmldCounter): void;
  setRows(group: Address, rows: readonly FlowRow[]): void;
}

/**
 * Computing a group's rows takes time in proportion to its members. One turn of the event loop handles only this many
 * members, so that in a burst of reports the waiting groups collect several changes.
 */
const MEMBERS_PER_TURN = 1000;
/** The fixed cost of a row, counted in members. */
const MEMBERS_PER_ROW = 20;

/** The settings that a running node cannot change. A new key makes a new node. */
function keyOf(config: BmldConfig, identity: NodeIdentity): string {
  const { vpnName, nodesGroup, queriersGroup, isListener, isQuerier, bierExtensionType } = config;
  return JSON.stringify([
    vpnName,
    nodesGroup,
    queriersGroup,
    isListener,
    isQuerier,
    bierExtensionType,
    identity,
  ]);
}

export class Bmld {
  private running = new Map<string, BmldNode>();
  private byControlGroup = new Map<Address, BmldNode>();
  private reachable: readonly number[] = [];
  private networksByGroup = new Map<Address, LocalNetwork[]>();
  private readonly staleGroups = new Set<Address>();
  private hasStaleNetworks = false;
  private readonly rowsAlarm: Alarm;
  private readonly host: NodeHost;
  private readonly stopWatching: () => void;

  constructor(
    private readonly interest: LocalInterest,
    private readonly context: BmldContext,
  ) {
    this.rowsAlarm = new Alarm(context.clock, () => this.writeRows(MEMBERS_PER_TURN));
    this.host = {
      ...context,
      send: (packet, bfrIds) => {
        context.count('sent');
        context.send(packet, bfrIds);
      },
      groupChanged: (group) => this.markStale([group]),
      networksChanged: () => {
        this.hasStaleNetworks = true;
        this.rowsAlarm.ringWithin(0);
      },
    };
    this.stopWatching = interest.watch((group) => this.report(group));
  }

  get nodes(): BmldNode[] {
    return [...this.running.values()];
  }

  /** Nodes whose key is unchanged keep their state. */
  configure(configs: readonly BmldConfig[], identity: NodeIdentity): void {
    const wanted = new Map(configs.map((config) => [keyOf(config, identity), config]));
    const before = this.running;
    for (const [key, node] of before) if (!wanted.has(key)) node.stop();
    this.markStale(this.byControlGroup.keys());
    this.running = new Map();
    this.byControlGroup = new Map();
    for (const [key, config] of wanted) {
      const node = before.get(key) ?? new BmldNode(config, identity, this.host);
      if (!isDeepStrictEqual(node.config, config)) node.reconfigure(config);
      node.setReachable(this.reachable);
      this.running.set(key, node);
      this.byControlGroup.set(config.nodesGroup, node).set(config.queriersGroup, node);
    }
    this.markStale(this.byControlGroup.keys());
    this.reportNetworks(this.interest.groups());
    this.writeRows();
  }

  /** The other routers of the sub-domain that there is a route to. */
  setReachable(bfrIds: readonly number[]): void {
    if (isDeepStrictEqual(bfrIds, this.reachable)) return;
    this.reachable = bfrIds;
    for (const node of this.running.values()) node.setReachable(bfrIds);
  }

  setNetworks(networks: readonly LocalNetwork[]): void {
    const before = this.networksByGroup;
    const after = new Map<Address, LocalNetwork[]>(networks.map(({ group }) => [group, []]));
    for (const network of networks) after.get(network.group)?.push(network);
    if (isDeepStrictEqual(before, after)) return;
    this.networksByGroup = after;
    this.markStale(before.keys());
    this.reportNetworks([...before.keys(), ...after.keys()]);
  }

  /** `served` has changed for one listener, or for any. */
  servedChanged(bfrId?: number): void {
    for (const node of this.running.values()) this.markStale(node.groupsOf(bfrId));
  }

  /** Queries one router and reports to it again, or does so for all. */
  catchUpWith(bfrId?: number): void {
    for (const node of this.running.values()) node.catchUpWith(bfrId);
  }

  /** The payload of a BIER packet of this routing instance, and its outer source if it has one. */
  receive(bytes: Buffer, source?: Address): void {
    try {
      const packet = decodeIpPacket(bytes);
      const node = this.byControlGroup.get(packet.destination);
      if (!node) return;
      this.context.count('received');
      node.receive(packet, source);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      this.context.count('malformed');
    }
  }

  /** Writes the rows of the groups that have changed. */
  writeRows(budget = Infinity): void {
    if (this.hasStaleNetworks) this.markStale(this.networksByGroup.keys());
    this.hasStaleNetworks = false;
    this.rowsAlarm.cancel();
    const { nodes } = this;
    for (const group of this.staleGroups) {
      if (budget <= 0) return this.rowsAlarm.ringWithin(0);
      this.staleGroups.delete(group);
      const networks = this.networksByGroup.get(group) ?? [];
      const rows: FlowRow[] = this.byControlGroup.has(group)
        ? [{ control: true }]
        : flowRows(group, nodes, networks, this.context.served());
      this.context.setRows(group, rows);
      budget -= rows.reduce((sum, row) => sum + MEMBERS_PER_ROW + (row.bfrIds?.length ?? 0), MEMBERS_PER_ROW);
    }
  }

  /** Says goodbye and withdraws all rows. */
  stop(): void {
    this.stopWatching();
    for (const node of this.running.values()) node.stop();
    this.markStale(this.byControlGroup.keys());
    this.running.clear();
    this.byControlGroup.clear();
    this.writeRows();
  }

  private liveNetworks(group: Address): LocalNetwork[] {
    return this.networksByGroup.get(group)?.filter(({ isDown }) => !isDown) ?? [];
  }

  private isInScope({ family, config: { groups, vni } }: BmldNode, group: Address): boolean {
    if (familyOf(group) !== family || this.byControlGroup.has(group)) return false;
    if (vni !== undefined && !this.liveNetworks(group).some(({ id }) => id === vni)) return false;
    return groups?.some((range) => prefixContains(range, group)) ?? true;
  }

  private report(group: Address): void {
    const filter = this.interest.filter(group);
    for (const node of this.running.values()) {
      node.listener?.setFilter(group, this.isInScope(node, group) ? filter : NO_SOURCE);
    }
  }

  /** Also reports `groups` again, whose scope may have changed. */
  private reportNetworks(groups: readonly Address[]): void {
    for (const node of this.running.values()) {
      // An instance for one VNI needs no TLV: its reports are about that VNI alone (draft-ietf-bier-mld-04 §A.3).
      const candidates = node.config.vni === undefined ? [...this.networksByGroup.keys()] : [];
      node.listener?.setNetworks(
        candidates.flatMap((group) => (this.isInScope(node, group) ? this.liveNetworks(group) : [])),
      );
    }
    for (const group of new Set(groups)) this.report(group);
    this.host.networksChanged();
  }

  private markStale(groups: Iterable<Address>): void {
    for (const group of groups) this.staleGroups.add(group);
    this.rowsAlarm.ringWithin(0);
  }
}
