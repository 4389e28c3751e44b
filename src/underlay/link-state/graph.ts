// The LSDB of one area, in the protocol-neutral form that SPF reads.
import { isDeepStrictEqual } from 'node:util';
import { isLinkLocal, type Prefix } from '../../net/address.js';
import type { BierInfo } from './bier-info.js';
import { each, type Steps } from '../../util/steps.js';

/** Unique among the routers and LANs of all areas. */
export type NodeId = string;

/** A prefix, as one node advertises it. */
export interface Advertisement {
  /** The prefix as text. */
  readonly key: string;
  readonly prefix: Prefix;
  /** From the advertising node. */
  readonly metric: number;
  /** The IGP's rank of the route type, such as intra-area or external. The lower wins, whatever the metric. */
  readonly preference: number;
}

/** A BFR-prefix in one sub-domain. */
export interface BierAdvertisement extends Advertisement {
  readonly info: BierInfo;
  /** False if the advertising router leaked or redistributed it for another BFR. */
  readonly isOwn: boolean;
}

/** A router or LAN, with only those of its advertisements that the IGP finds valid. */
export interface Node {
  readonly id: NodeId;
  /** A transit network: a pseudonode in IS-IS, a network LSA in OSPF. */
  readonly isLan: boolean;
  readonly hostname?: string;
  /** The hostname, or else the IGP's identifier. */
  readonly name: string;
  /** Paths may end at the node, but not pass through it. */
  readonly overload: boolean;
  /** By neighbour, the metric of the cheapest link to it. */
  readonly metrics: ReadonlyMap<NodeId, number>;
  readonly prefixes: readonly Advertisement[];
  /** In a Graph each node has its own array, which is replaced only when its content or the name changes. */
  readonly bier: readonly BierAdvertisement[];
}

/** A graph at one moment, unaffected by updates that arrive while SPF works on it. Both lists are by slot. */
export interface Snapshot<N extends Node = Node> {
  readonly nodes: readonly (N | undefined)[];
  /** The links that pass the two-way check (ISO 10589 §7.2.8.2), as pairs of the far end's slot and the metric. */
  readonly edges: readonly (readonly number[])[];
}

/** Not link-local (RFC 5308 §2), multicast or loopback. */
export function isRoutable({ address }: Prefix): boolean {
  return !isLinkLocal(address) && !/^ff..:|^::1$|^(127|22[4-9]|23\d)\./.test(address);
}

/** Holds every node but this router. Only the nodes that changed are read from the LSDB again. */
export class Graph<N extends Node = Node> {
  /** A node keeps its slot for as long as it exists. */
  private readonly slots = new Map<NodeId, number>();
  private readonly nodes: (N | undefined)[] = [];
  private readonly edges: (readonly number[])[] = [];
  private readonly freeSlots: number[] = [];
  private readonly stale = new Set<NodeId>();
  /** Nodes whose edges are out of date. */
  private readonly unlinked = new Set<NodeId>();

  /** `read` gives undefined for a node that the LSDB does not have. */
  constructor(private readonly read: (id: NodeId) => N | undefined) {}

  /** Call when a node has been added to the LSDB, changed, or removed. */
  invalidate(id: NodeId): void {
    this.stale.add(id);
  }

  invalidateAll(): void {
    for (const id of this.slots.keys()) this.stale.add(id);
  }

  /** As of the last snapshot. */
  slotOf(id: NodeId): number | undefined {
    return this.slots.get(id);
  }

  /** As of the last snapshot. */
  get(id: NodeId): N | undefined {
    const slot = this.slots.get(id);
    return slot === undefined ? undefined : this.nodes[slot];
  }

  /** Changes that arrive during a snapshot may be left to the next. Two snapshots may be under way at once. */
  *snapshot(): Steps<Snapshot<N>> {
    for (const id of [...this.stale]) {
      if (this.stale.delete(id)) this.rebuild(id);
      yield;
    }
    yield* each(this.unlinked, (id) => this.link(id));
    return { nodes: this.nodes.slice(), edges: this.edges.slice() };
  }

  private rebuild(id: NodeId): void {
    const slot = this.slots.get(id) ?? this.freeSlots.pop() ?? this.nodes.length;
    const [before, node] = [this.nodes[slot], this.read(id)];
    this.edges[slot] = [];
    if (node) {
      const isSame = before?.name === node.name && isDeepStrictEqual(before.bier, node.bier);
      this.nodes[slot] = { ...node, bier: isSame ? before.bier : [...node.bier] };
      this.slots.set(id, slot);
    } else {
      this.nodes[slot] = undefined;
      this.slots.delete(id);
      this.freeSlots.push(slot);
    }
    this.unlinked.add(id);
    for (const other of before?.metrics.keys() ?? []) if (!node?.metrics.has(other)) this.unlinked.add(other);
    for (const other of node?.metrics.keys() ?? []) if (!before?.metrics.has(other)) this.unlinked.add(other);
  }

  private link(id: NodeId): void {
    this.unlinked.delete(id);
    const slot = this.slots.get(id);
    if (slot === undefined) return;
    const edges: number[] = [];
    for (const [other, metric] of this.nodes[slot]?.metrics ?? []) {
      const otherSlot = this.slots.get(other);
      if (otherSlot !== undefined && this.nodes[otherSlot]?.metrics.has(id)) edges.push(otherSlot, metric);
    }
    this.edges[slot] = edges;
  }
}
