import { isDeepStrictEqual } from 'node:util';
import { familyOf, formatPrefix, isLinkLocal, type Prefix } from '../../net/address.js';
import { type BierReach, readBierReaches } from './bier-rules.js';
import type { Context } from './context.js';
import type { Lsdb, StoredLsp } from './lsdb.js';
import { TOPOLOGY } from './packet/code-points.js';
import { isPseudonode, lspId, type NodeId, systemOf } from './packet/ids.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import { LSP_FLAG } from './packet/pdu.js';
import { each, type Steps } from '../link-state/steps.js';

/** Links and prefixes with higher metrics are not for SPF (RFC 5305 §3, RFC 5308 §2). */
export const MAX_LINK_METRIC = 0xfffffe;
export const MAX_PATH_METRIC = 0xfe000000;

export interface Reach {
  /** The prefix as text. */
  readonly key: string;
  readonly entry: PrefixEntry;
}

/** All fragments of a router or pseudonode, as they bear on this router's topology. */
export interface Node {
  readonly id: NodeId;
  /** Its index in a Snapshot. It keeps it for as long as it exists. */
  readonly slot: number;
  readonly isPseudonode: boolean;
  /** Its hostname, or else its system id. */
  readonly name: string;
  readonly areas: readonly string[];
  readonly overload: boolean;
  readonly attached: boolean;
  readonly metrics: ReadonlyMap<NodeId, number>;
  readonly prefixes: readonly Reach[];
  /** Its own array, which stays the same object until its content or the name changes. */
  readonly bier: readonly BierReach[];
}

/** A graph as it was at one moment, whatever LSPs arrive while SPF works on it. Both lists are by slot. */
export interface Snapshot {
  readonly nodes: readonly (Node | undefined)[];
  /** The links that both ends list (ISO 10589 §7.2.8.2): the far end's slot and the metric, in turns. */
  readonly edges: readonly (readonly number[])[];
}

/** Not link-local (RFC 5308 §2), multicast or loopback. */
export function isRoutable({ address }: Prefix): boolean {
  return !isLinkLocal(address) && !/^ff..:|^::1$|^(127|22[4-9]|23\d)\./.test(address);
}

function statusOf({ lsp, content }: StoredLsp, topology: number): Pick<Node, 'overload' | 'attached'> {
  if (topology === TOPOLOGY.standard) {
    return {
      overload: (lsp.flags & LSP_FLAG.overload) !== 0,
      attached: (lsp.flags & LSP_FLAG.attached) !== 0,
    };
  }
  const entry = content.topologies.find((each) => each.topology === topology);
  return { overload: entry?.overload ?? false, attached: entry?.attached ?? false };
}

function buildNode(
  id: NodeId,
  slot: number,
  fragments: readonly StoredLsp[],
  context: Context,
  before: Node | undefined,
): Node | undefined {
  const [first] = fragments;
  // Without fragment 0 the others do not count (ISO 10589 §7.2.5).
  if (first?.lsp.id !== lspId(id, 0)) return undefined;
  const contents = fragments.map(({ content }) => content);
  const name = contents.find(({ hostname }) => hostname)?.hostname ?? systemOf(id);
  const isLan = isPseudonode(id);
  // One pseudonode serves all topologies (RFC 5120 §3).
  const topology = isLan ? TOPOLOGY.standard : context.topology;

  const metrics = new Map<NodeId, number>();
  const reaches: Reach[] = [];
  for (const { neighbors, prefixes } of contents) {
    for (const neighbor of neighbors) {
      if (neighbor.topology !== topology || neighbor.metric > MAX_LINK_METRIC) continue;
      metrics.set(neighbor.id, Math.min(neighbor.metric, metrics.get(neighbor.id) ?? Infinity));
    }
    for (const entry of isLan ? [] : prefixes) {
      if (isRoutable(entry.prefix) && entry.metric <= MAX_PATH_METRIC)
        reaches.push({ key: formatPrefix(entry.prefix), entry });
    }
  }
  const status = statusOf(first, topology);
  const addresses = contents.flatMap((content) => content.addresses);
  const bier = readBierReaches({ name, level: first.lsp.level, addresses, reaches }, context);
  return {
    id,
    slot,
    isPseudonode: isLan,
    name,
    areas: first.content.areas,
    overload: !isLan && status.overload,
    attached: !isLan && status.attached,
    metrics,
    prefixes: reaches.filter(
      ({ entry }) => entry.topology === topology && familyOf(entry.prefix.address) === context.family,
    ),
    bier: before?.name === name && isDeepStrictEqual(before.bier, bier) ? before.bier : bier,
  };
}

/** One level's database in the form that SPF reads. Only the nodes that changed are built again. */
export class Graph {
  private readonly nodes = new Map<NodeId, Node>();
  private readonly bySlot: (Node | undefined)[] = [];
  private readonly edges: (readonly number[])[] = [];
  private readonly freeSlots: number[] = [];
  private readonly stale = new Set<NodeId>();
  /** Nodes whose edges are to be found again. */
  private readonly unlinked = new Set<NodeId>();

  constructor(
    private readonly context: Context,
    private readonly database: Lsdb,
  ) {}

  invalidate(id: NodeId): void {
    this.stale.add(id);
  }

  invalidateAll(): void {
    for (const id of this.nodes.keys()) this.stale.add(id);
  }

  /** As of the last `snapshot`. */
  get(id: NodeId): Node | undefined {
    return this.nodes.get(id);
  }

  /** LSPs that arrive meanwhile may be left to the next. Two may be under way at once. */
  *snapshot(): Steps<Snapshot> {
    for (const id of [...this.stale]) {
      if (this.stale.delete(id)) this.rebuild(id);
      yield;
    }
    yield* each(this.unlinked, (id) => this.link(id));
    return { nodes: this.bySlot.slice(), edges: this.edges.slice() };
  }

  private rebuild(id: NodeId): void {
    const before = this.nodes.get(id);
    const slot = before?.slot ?? this.freeSlots.pop() ?? this.bySlot.length;
    const node = buildNode(id, slot, this.database.fragmentsOf(id), this.context, before);
    this.bySlot[slot] = node;
    this.edges[slot] = [];
    if (node) this.nodes.set(id, node);
    else {
      this.nodes.delete(id);
      this.freeSlots.push(slot);
    }
    this.unlinked.add(id);
    for (const other of before?.metrics.keys() ?? []) if (!node?.metrics.has(other)) this.unlinked.add(other);
    for (const other of node?.metrics.keys() ?? []) if (!before?.metrics.has(other)) this.unlinked.add(other);
  }

  private link(id: NodeId): void {
    this.unlinked.delete(id);
    const node = this.nodes.get(id);
    if (!node) return;
    const edges: number[] = [];
    for (const [otherId, metric] of node.metrics) {
      const other = this.nodes.get(otherId);
      if (other?.metrics.has(id)) edges.push(other.slot, metric);
    }
    this.edges[node.slot] = edges;
  }
}
