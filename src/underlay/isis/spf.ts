import { LIMITS } from '../../bier/limits.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import type { Address } from '../../net/address.js';
import type { Circuit } from './circuit.js';
import type { Node } from './graph.js';
import { Heap } from './heap.js';
import { nodeId, type NodeId } from './packet/ids.js';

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
  links?: readonly NextHop[];
  nextHops: readonly NextHop[];
  isSettled: boolean;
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
  const paths = [...new Map([...a, ...b].map((path) => [keyOf(path), path]))];
  paths.sort(([x], [y]) => (x < y ? -1 : 1));
  return paths.slice(0, LIMITS.ecmpTables).map(([, path]) => path);
}

export function mergeNextHops(a: readonly NextHop[], b: readonly NextHop[]): readonly NextHop[] {
  return mergePaths(a, b, hopKey);
}

/** The adjacencies that the database confirms from the other side. */
export function firstLinks(
  nodes: ReadonlyMap<NodeId, Node>,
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

/**
 * Dijkstra's algorithm with equal-cost paths (ISO 10589 annex C.2). It starts from the adjacencies, not from
 * this router's LSP, so that a failed link is avoided before the LSP is made again.
 */
export function shortestPaths(
  nodes: ReadonlyMap<NodeId, Node>,
  root: NodeId,
  level: IsisLevel,
  links: readonly FirstLink[],
): Tree {
  const vertices = new Map<Node, Vertex>();
  const queue = new Heap<Vertex>();
  /** Returns the vertex if no shorter path to it is known. */
  const reach = (node: Node, distance: number): Vertex | undefined => {
    const known = vertices.get(node);
    if (known && (known.isSettled || known.distance < distance)) return undefined;
    if (known?.distance === distance) return known;
    const vertex = { node, level, distance, parents: [], isAdjacent: false, nextHops: [], isSettled: false };
    vertices.set(node, vertex);
    // A pseudonode goes before routers at the same distance, which it may reach at no cost.
    queue.push(2 * distance + (node.isPseudonode ? 0 : 1), vertex);
    return vertex;
  };

  for (const { node, metric, nextHop } of links) {
    const vertex = reach(node, metric);
    if (!vertex) continue;
    vertex.isAdjacent = true;
    vertex.nextHops = mergeNextHops(vertex.nextHops, [nextHop]);
  }

  const tree: Vertex[] = [];
  for (let vertex = queue.pop(); vertex; vertex = queue.pop()) {
    if (vertices.get(vertex.node) !== vertex) continue;
    vertex.isSettled = true;
    if (vertex.isAdjacent) vertex.links = vertex.nextHops;
    tree.push(vertex);
    for (const parent of vertex.parents) vertex.nextHops = mergeNextHops(vertex.nextHops, parent.nextHops);
    if (vertex.node.overload) continue;
    for (const [id, metric] of vertex.node.metrics) {
      const node = nodes.get(id);
      if (id === root || !node?.metrics.has(vertex.node.id)) continue;
      reach(node, vertex.distance + metric)?.parents.push(vertex);
    }
  }
  return tree;
}
