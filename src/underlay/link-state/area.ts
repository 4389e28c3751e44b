// An area as an IGP supplies it: the graph, and this router's interfaces into it.
import type { Address } from '../../net/address.js';
import type { NextHop } from '../../rib/unicast.js';
import type { Graph, Node, NodeId } from './graph.js';

export interface AreaInterface {
  readonly name: string;
  readonly metric: number;
  /** The node that this router advertises a link to: the neighbour, or the LAN. */
  readonly linkedTo: NodeId | undefined;
  /** The adjacencies that are up and can serve as next hops. */
  readonly neighbors: readonly { readonly id: NodeId; readonly address: Address }[];
}

/** A flooding scope with its own SPF: an area in OSPF, a level in IS-IS. */
export interface Area<N extends Node = Node> {
  readonly id: number;
  readonly graph: Graph<N>;
  interfaces(): readonly AreaInterface[];
}

/** A link from this router to a neighbour, where SPF starts. */
export interface FirstLink {
  readonly node: Node;
  readonly slot: number;
  readonly metric: number;
  readonly nextHop: NextHop;
  /** The LAN that the link crosses. */
  readonly lan?: NodeId;
}

/** The adjacencies that pass the two-way check in the area's last snapshot. */
export function firstLinks(area: Area, root: NodeId): FirstLink[] {
  const { graph } = area;
  return area.interfaces().flatMap(({ name, metric, linkedTo, neighbors }) => {
    const linked = linkedTo === undefined ? undefined : graph.get(linkedTo);
    const lan = linked?.isLan ? linked : undefined;
    return neighbors.flatMap(({ id, address }) => {
      const [node, slot] = [graph.get(id), graph.slotOf(id)];
      if (!node || slot === undefined) return [];
      const isTwoWay = lan
        ? lan.metrics.has(root) && lan.metrics.has(id) && node.metrics.has(lan.id)
        : linkedTo === id && node.metrics.has(root);
      return isTwoWay ? { node, slot, metric, nextHop: { interface: name, address }, lan: lan?.id } : [];
    });
  });
}
