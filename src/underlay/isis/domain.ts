// The shortest-path trees as `show topology` needs them, with this router and its own LANs put back in.
import type { Announcement, Domain, DomainNode } from '../../bier/domain.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import type { Circuit } from './circuit.js';
import type { IsisSettings } from './context.js';
import type { Graph, Node } from './graph.js';
import { nodeId, type NodeId, systemOf } from './packet/ids.js';
import { firstLinks, shortestPaths, type Vertex } from '../link-state/spf.js';
import { atOnce } from '../link-state/steps.js';

function announcementsOf({ bier }: Node, distance: number): Announcement[] {
  return bier.flatMap(({ info: { subDomain, bfrId, bfrIdRanges }, entry, isOwn }) => {
    const leaked = isOwn || bfrId === 0 ? [] : [[bfrId, bfrId] as const];
    const metric = distance + entry.metric;
    return [...leaked, ...bfrIdRanges].map(([first, last]) => ({ subDomain, first, last, metric }));
  });
}

function describe(node: Node, name: string, metric: number, parents: readonly NodeId[]): DomainNode {
  return {
    id: node.id,
    name,
    isLan: node.isPseudonode,
    overload: node.overload,
    metric,
    parents: [...new Set(parents)],
    neighbors: node.metrics,
    bier: node.bier
      .filter(({ isOwn }) => isOwn)
      .map(({ info, entry }) => ({
        subDomain: info.subDomain,
        bfrId: info.bfrId || undefined,
        prefix: entry.prefix.address,
        address: info.endBier[0] ?? info.mpra[0],
        php: info.phpRequest,
      })),
    announcements: announcementsOf(node, metric),
  };
}

function levelOf(
  settings: IsisSettings,
  level: IsisLevel,
  nodes: Graph,
  circuits: readonly Circuit[],
): Domain {
  const root = nodeId(settings.systemId);
  const graph = atOnce(nodes.snapshot());
  const tree = atOnce(shortestPaths(graph, level, firstLinks(nodes, root, level, circuits)));
  const own = new Map<NodeId, number>();
  for (const circuit of circuits) {
    const id = circuit.neighborNode(level);
    if (id === undefined || !nodes.get(id)?.metrics.has(root)) continue;
    own.set(id, Math.min(circuit.config.metric, own.get(id) ?? Infinity));
  }

  /** A LAN is named after its DIS, with the circuit id, as `core.02`. */
  const nameOf = ({ id, name, isPseudonode }: Node): string => {
    if (!isPseudonode) return name;
    const dis = nodeId(systemOf(id));
    return `${dis === root ? settings.hostname : (nodes.get(dis)?.name ?? name)}${id.slice(-3)}`;
  };
  const firstHopsTo = ({ node, distance, isAdjacent }: Vertex): NodeId[] =>
    [...own]
      .filter(([, metric]) => metric === distance)
      .flatMap(([id]) => {
        if (id === node.id) return [root];
        return isAdjacent && nodes.get(id)?.isPseudonode && node.metrics.has(id) ? [id] : [];
      });

  // SPF steps over this router's own LANs, and finds them again only through other routers.
  const distances = new Map(tree.map(({ node, distance }) => [node.id, distance]));
  const lans = [...own].flatMap(([id, metric]) => {
    const node = nodes.get(id);
    const isNearest = node?.isPseudonode && metric < (distances.get(id) ?? Infinity);
    return isNearest ? [describe(node, nameOf(node), metric, [root])] : [];
  });
  const self = { id: root, name: settings.hostname, isLan: false, overload: settings.overload };
  return [
    { ...self, metric: 0, parents: [], neighbors: own, bier: [], announcements: [] },
    ...lans,
    ...tree.map((vertex) => {
      const parents = [...firstHopsTo(vertex), ...vertex.parents.map(({ node }) => node.id)];
      return describe(vertex.node, nameOf(vertex.node), vertex.distance, parents);
    }),
  ];
}

/** A router in both levels has the links of both, and its path in level 1, which routes prefer too. */
export function domainOf(
  settings: IsisSettings,
  levels: ReadonlyMap<IsisLevel, Graph>,
  circuits: readonly Circuit[],
): Domain {
  const merged = new Map<NodeId, DomainNode>();
  for (const [level, nodes] of [...levels].sort(([a], [b]) => a - b)) {
    for (const node of levelOf(settings, level, nodes, circuits)) {
      const first = merged.get(node.id);
      merged.set(
        node.id,
        first
          ? {
              ...first,
              neighbors: new Map([...node.neighbors, ...first.neighbors]),
              announcements: [...first.announcements, ...node.announcements],
            }
          : node,
      );
    }
  }
  return [...merged.values()];
}
