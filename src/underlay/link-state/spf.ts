import FlatQueue from 'flatqueue';
import { mergePaths } from '../../bier/routes.js';
import type { NextHop } from '../../rib/unicast.js';
import type { FirstLink } from './area.js';
import type { Node, Snapshot } from './graph.js';
import { ITEMS_PER_STEP, type Steps } from '../../util/steps.js';

export function hopKey(hop: NextHop): string {
  return `${hop.interface} ${hop.address}`;
}

/** A node on the shortest-path tree. This router, the root, has no vertex. */
export interface Vertex<N extends Node = Node> {
  readonly node: N;
  readonly distance: number;
  /** The vertices just before this one, on all equal-cost paths. */
  readonly parents: Vertex<N>[];
  /** Whether one of the shortest paths is a single link from this router. */
  isAdjacent: boolean;
  /** The next hops of those single links. */
  links: readonly NextHop[] | undefined;
  nextHops: readonly NextHop[];
}

/** Each vertex comes after its parents. */
export type Tree<N extends Node = Node> = readonly Vertex<N>[];

export function mergeNextHops(a: readonly NextHop[], b: readonly NextHop[]): readonly NextHop[] {
  return mergePaths(a, b, hopKey);
}

const NO_HOPS: readonly NextHop[] = [];
const SETTLED = -1;

class Dijkstra<N extends Node> {
  readonly tree: Vertex<N>[] = [];
  private readonly vertices: (Vertex<N> | undefined)[];
  /** By slot, the shortest known distance or SETTLED. Most edges are rejected without reading a vertex. */
  private readonly distances: Float64Array;
  private readonly candidates = new FlatQueue<number>();

  constructor(private readonly graph: Snapshot<N>) {
    this.vertices = new Array<Vertex<N> | undefined>(graph.nodes.length).fill(undefined);
    this.distances = new Float64Array(graph.nodes.length).fill(Infinity);
  }

  start({ slot, metric, nextHop }: FirstLink): void {
    if (metric > (this.distances[slot] ?? SETTLED)) return;
    const vertex = this.vertices[slot];
    const equal = vertex?.distance === metric ? vertex : this.improve(slot, metric, []);
    if (!equal) return;
    equal.isAdjacent = true;
    equal.nextHops = mergeNextHops(equal.nextHops, [nextHop]);
  }

  /** False once no candidate is left. */
  settleSome(): boolean {
    for (let count = 0; count < ITEMS_PER_STEP; count++) {
      const slot = this.candidates.pop();
      if (slot === undefined) return false;
      const vertex = this.vertices[slot];
      if (vertex && this.distances[slot] !== SETTLED) this.settle(slot, vertex);
    }
    return true;
  }

  private settle(slot: number, vertex: Vertex<N>): void {
    const { distances } = this;
    distances[slot] = SETTLED;
    if (vertex.isAdjacent) vertex.links = vertex.nextHops;
    this.tree.push(vertex);
    for (const parent of vertex.parents) vertex.nextHops = mergeNextHops(vertex.nextHops, parent.nextHops);
    const edges = this.graph.edges[slot];
    if (!edges || vertex.node.overload) return;
    for (let at = 0; at < edges.length; at += 2) {
      const next = edges[at] ?? slot;
      const distance = vertex.distance + (edges[at + 1] ?? 0);
      const known = distances[next] ?? SETTLED;
      if (distance < known) this.improve(next, distance, [vertex]);
      else if (distance === known) this.vertices[next]?.parents.push(vertex);
    }
  }

  private improve(slot: number, distance: number, parents: Vertex<N>[]): Vertex<N> | undefined {
    const node = this.graph.nodes[slot];
    if (!node) return undefined;
    this.distances[slot] = distance;
    // A LAN is settled before the routers at the same distance, because its links to them cost nothing.
    this.candidates.push(slot, 2 * distance + (node.isLan ? 0 : 1));
    const vertex = { node, distance, parents, isAdjacent: false, links: undefined, nextHops: NO_HOPS };
    return (this.vertices[slot] = vertex);
  }
}

/**
 * Dijkstra's algorithm with equal-cost paths (ISO 10589 annex C.2). It starts from the adjacencies instead of this
 * router's own advertisement, so it avoids a failed link before that advertisement has been originated again.
 */
export function* shortestPaths<N extends Node>(
  graph: Snapshot<N>,
  links: readonly FirstLink[],
): Steps<Tree<N>> {
  const dijkstra = new Dijkstra(graph);
  for (const link of links) dijkstra.start(link);
  while (dijkstra.settleSome()) yield;
  return dijkstra.tree;
}
