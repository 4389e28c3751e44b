// The topology that an IGP gives the RIB: its shortest-path trees, with this router and its own LANs put back in,
// and then the nodes that SPF does not reach.
import type { Announcement, Domain, DomainNode, LinkEnd, Participation } from '../../bier/domain.js';
import { type Area, firstLinks } from './area.js';
import type { BierAdvertisement, Node, NodeId } from './graph.js';
import type { LinkStateSettings } from './settings.js';
import { shortestPaths, type Vertex } from './spf.js';
import { atOnce } from '../../util/steps.js';

/** How an IGP names its nodes. Each function also gets ids that are no longer in the LSDB. */
export interface NodeNaming {
  /** The designated router of a LAN, or a router itself. */
  routerOf(id: NodeId): NodeId;
  /** For a router without a hostname. */
  formatId(router: NodeId): string;
  /** The name of a LAN, from that of its designated router. */
  lanName(lan: NodeId, routerName: string): string;
}

export interface DomainInput {
  readonly root: NodeId;
  readonly settings: LinkStateSettings;
  /** By sub-domain, the BFR-ids that this router advertises. */
  readonly bfrIds: ReadonlyMap<number, number>;
  /** The most preferred first. */
  readonly areas: readonly Area[];
  readonly naming: NodeNaming;
}

function participationOf({ info, prefix }: BierAdvertisement): Participation {
  return {
    subDomain: info.subDomain,
    bfrId: info.bfrId || undefined,
    prefix: prefix.address,
    address: info.endBier[0] ?? info.mpra[0],
    php: info.phpRequest,
  };
}

function announcementsOf({ bier }: Node, distance: number): Announcement[] {
  return bier.flatMap(({ info: { subDomain, bfrId, bfrIdRanges }, metric, isOwn }) => {
    const leaked = isOwn || bfrId === 0 ? [] : [[bfrId, bfrId] as const];
    return [...leaked, ...bfrIdRanges].map(([first, last]) => {
      return { subDomain, first, last, metric: distance + metric };
    });
  });
}

function selfOf({ root, settings, bfrIds }: DomainInput, neighbors: DomainNode['neighbors']): DomainNode {
  const { hostname, overload, prefix, subDomains } = settings;
  return {
    id: root,
    name: hostname,
    hostname,
    isLan: false,
    overload,
    metric: 0,
    parents: [],
    neighbors,
    bier: subDomains.map(({ id, address, phpRequest: php }) => {
      return { subDomain: id, bfrId: bfrIds.get(id), prefix, address, php };
    }),
    leaked: [],
    announcements: [],
    oneWayLinks: [],
  };
}

/** This router, the nodes that it reaches in one area, and the others with an infinite metric. */
function nodesOf(input: DomainInput, area: Area): DomainNode[] {
  const [{ root, settings, naming }, { graph }] = [input, area];
  const snapshot = atOnce(graph.snapshot());
  const tree = atOnce(shortestPaths(snapshot, firstLinks(area, root)));
  const ownLinks = new Map<NodeId, number>();
  for (const { linkedTo, metric } of area.interfaces()) {
    if (linkedTo === undefined || !graph.get(linkedTo)?.metrics.has(root)) continue;
    ownLinks.set(linkedTo, Math.min(metric, ownLinks.get(linkedTo) ?? Infinity));
  }

  const lanNameOf = ({ id }: Node): string => {
    const router = naming.routerOf(id);
    const name = router === root ? settings.hostname : graph.get(router)?.name;
    return naming.lanName(id, name ?? naming.formatId(router));
  };
  const describe = (node: Node, metric: number, parents: readonly NodeId[]): DomainNode => ({
    id: node.id,
    name: node.isLan ? lanNameOf(node) : node.name,
    hostname: node.hostname,
    isLan: node.isLan,
    overload: node.overload,
    metric,
    parents: [...new Set(parents)],
    neighbors: node.metrics,
    bier: node.bier.filter(({ isOwn }) => isOwn).map(participationOf),
    leaked: node.bier.filter(({ isOwn }) => !isOwn).map(participationOf),
    announcements: announcementsOf(node, metric),
    oneWayLinks: [],
  });
  const firstHopsTo = ({ node, distance, isAdjacent }: Vertex): NodeId[] =>
    [...ownLinks]
      .filter(([, metric]) => metric === distance)
      .flatMap(([id]) => {
        if (id === node.id) return [root];
        return isAdjacent && graph.get(id)?.isLan && node.metrics.has(id) ? [id] : [];
      });

  // SPF starts beyond this router's own LANs, and reaches them only through other routers.
  const distances = new Map(tree.map(({ node, distance }) => [node.id, distance]));
  const lans = [...ownLinks].flatMap(([id, metric]) => {
    const node = graph.get(id);
    return node?.isLan && metric < (distances.get(id) ?? Infinity) ? [describe(node, metric, [root])] : [];
  });
  return [
    selfOf(input, ownLinks),
    ...lans,
    ...tree.map((vertex) => {
      const parents = [...firstHopsTo(vertex), ...vertex.parents.map(({ node }) => node.id)];
      return describe(vertex.node, vertex.distance, parents);
    }),
    ...snapshot.nodes.flatMap((node) =>
      node && !distances.has(node.id) ? describe(node, Infinity, []) : [],
    ),
  ];
}

/** A router in several areas has the links of all, and its path in the first, which routes prefer too. */
function merge(nodes: readonly DomainNode[]): Map<NodeId, DomainNode> {
  const merged = new Map<NodeId, DomainNode>();
  for (const node of nodes) {
    const first = merged.get(node.id);
    merged.set(
      node.id,
      first
        ? {
            ...first,
            neighbors: new Map([...node.neighbors, ...first.neighbors]),
            leaked: [...first.leaked, ...node.leaked],
            announcements: [...first.announcements, ...node.announcements],
          }
        : node,
    );
  }
  return merged;
}

export function domainOf(input: DomainInput): Domain {
  const { naming, areas } = input;
  const all = areas.flatMap((area) => nodesOf(input, area));
  const reached = merge(all.filter(({ metric }) => metric < Infinity));
  const unreached = merge(all.filter(({ id }) => !reached.has(id)));
  const lists = (from: NodeId, to: NodeId): boolean =>
    reached.get(from)?.neighbors.has(to) || areas.some(({ graph }) => graph.get(from)?.metrics.has(to));
  const endOf = (node: NodeId): LinkEnd => {
    const id = naming.routerOf(node);
    return { id, name: (reached.get(id) ?? unreached.get(id))?.name ?? naming.formatId(id) };
  };
  return [
    ...reached.values(),
    ...Array.from(unreached.values(), (node) => {
      const silent = [...node.neighbors.keys()].filter((neighbor) => !lists(neighbor, node.id));
      const oneWayLinks = silent.map((neighbor) => ({ neighbor, from: endOf(neighbor), to: endOf(node.id) }));
      return { ...node, oneWayLinks };
    }),
  ];
}
