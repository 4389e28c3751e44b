import { LIMITS } from '../../bier/limits.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import type { Address } from '../../net/address.js';
import type { Circuit } from '../isis/circuit.js';
import type { Graph, Node, Snapshot } from '../isis/graph.js';
import { Heap } from './heap.js';
import { nodeId, type NodeId } from '../isis/packet/ids.js';
import { ITEMS_PER_STEP, type Steps } from './steps.js';

export interface NextHop {
  readonly interface: string;
  /** Link-local, or IPv4 in the interface's subnet. */
  readonly address: Address;
}

export function hopKey(hop: NextHop): string {
  return `${hop.interface} ${hop.address}`;
}

/** From this router to a neighbour. */
export interface FirstLink {
  readonly node: Node;
  readonly metric: number;
  readonly nextHop: NextHop;
  /** The pseudonode between them. */
  readonly lan?: NodeId;
}

/** A node on the shortest paths from this router, which is no vertex itself. */
export interface Vertex {
  readonly node: Node;
  readonly level: IsisLevel;
  readonly distance: number;
  /** The vertices just before it, on all equal-cost paths. */
  readonly parents: Vertex[];
  /** Whether one of those paths is a single link from this router. */
  isAdjacent: boolean;
  /** Those single links. */
  links: readonly NextHop[] | undefined;
  nextHops: readonly NextHop[];
}

/** Each vertex comes after its parents. */
export type Tree = readonly Vertex[];

/**
 * The union of two lists of paths, ordered by their key so that the same ones stay when there are too many.
 * Most vertices share their parent's list.
 */
export function mergePaths<T>(a: readonly T[], b: readonly T[], keyOf: (path: T) => string): readonly T[] {
  if (a.length === 0) return b;
  if (a === b || b.every((path) => a.includes(path))) return a;
  if (a.every((path) => b.includes(path))) return b;
  const paths = [...new Map([...a, ...b].map((path) => [keyOf(path), path]))];
  paths.sort(([x], [y]) => (x < y ? -1 : 1));
  return paths.slice(0, LIMITS.ecmpTables).map(([, path]) => path);
}

export function mergeNextHops(a: readonly NextHop[], b: readonly NextHop[]): readonly NextHop[] {
  return mergePaths(a, b, hopKey);
}

/** The adjacencies that the database confirms from the other side. */
export function firstLinks(
  nodes: Pick<Graph, 'get'>,
  root: NodeId,
  level: IsisLevel,
  circuits: readonly Circuit[],
): FirstLink[] {
  return circuits.flatMap((circuit) => {
    const listed = circuit.neighborNode(level);
    const lan = circuit.config.network === 'broadcast' ? nodes.get(listed ?? '') : undefined;
    return circuit.upAt(level).flatMap(({ systemId, nextHop: address }) => {
      const node = nodes.get(nodeId(systemId));
      if (!node || address === undefined) return [];
      const isTwoWay = lan
        ? lan.metrics.has(root) && lan.metrics.has(node.id) && node.metrics.has(lan.id)
        : listed === node.id && node.metrics.has(root);
      const nextHop = { interface: circuit.link.name, address };
      return isTwoWay ? { node, metric: circuit.config.metric, nextHop, lan: lan?.id } : [];
    });
  });
}

const NO_HOPS: readonly NextHop[] = [];
const SETTLED = -1;

/** The state of Dijkstra's algorithm. */
class Search {
  readonly tree: Vertex[] = [];
  private readonly vertices: (Vertex | undefined)[];
  /** By slot, the shortest known or SETTLED. Most edges are turned down by this alone. */
  private readonly distances: Float64Array;
  private readonly queue = new Heap();

  constructor(
    private readonly graph: Snapshot,
    private readonly level: IsisLevel,
  ) {
    this.vertices = new Array<Vertex | undefined>(graph.nodes.length).fill(undefined);
    this.distances = new Float64Array(graph.nodes.length).fill(Infinity);
  }

  start({ node, metric, nextHop }: FirstLink): void {
    if (metric > (this.distances[node.slot] ?? SETTLED)) return;
    const vertex = this.vertices[node.slot];
    const equal = vertex?.distance === metric ? vertex : this.improve(node.slot, metric, []);
    if (!equal) return;
    equal.isAdjacent = true;
    equal.nextHops = mergeNextHops(equal.nextHops, [nextHop]);
  }

  /** False once none is left. */
  settleSome(): boolean {
    for (let count = 0; count < ITEMS_PER_STEP; count++) {
      const slot = this.queue.pop();
      if (slot === undefined) return false;
      const vertex = this.vertices[slot];
      if (vertex && this.distances[slot] !== SETTLED) this.settle(slot, vertex);
    }
    return true;
  }

  private settle(slot: number, vertex: Vertex): void {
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

  private improve(slot: number, distance: number, parents: Vertex[]): Vertex | undefined {
    const node = this.graph.nodes[slot];
    if (!node) return undefined;
    this.distances[slot] = distance;
    // A pseudonode goes before routers at the same distance, which it may reach at no cost.
    this.queue.push(2 * distance + (node.isPseudonode ? 0 : 1), slot);
    const { level } = this;
    const vertex = { node, level, distance, parents, isAdjacent: false, links: undefined, nextHops: NO_HOPS };
    return (this.vertices[slot] = vertex);
  }
}

/**
 * Dijkstra's algorithm with equal-cost paths (ISO 10589 annex C.2). It starts from the adjacencies, so that a
 * failed link is avoided before this router's LSP is made again. That LSP is not in the graph.
 */
export function* shortestPaths(graph: Snapshot, level: IsisLevel, links: readonly FirstLink[]): Steps<Tree> {
  const search = new Search(graph, level);
  for (const link of links) search.start(link);
  while (search.settleSome()) yield;
  return search.tree;
}
