// The view behind `bierctl show topology`: one sub-domain as this router knows it, and a tree on it. Pure.
import { type Domain, type DomainNode, isReachable } from '../../bier/domain.js';
import type { FlowName } from '../../bier/flows.js';
import type { BierNeighbor } from '../../bier/routes.js';
import type { BierConfig } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import type { BestRoute } from '../../rib/birt.js';

export type TreeRole = 'ingress' | 'transit' | 'bud' | 'leaf';

export interface TopologyNode {
  readonly id: string;
  readonly name: string;
  /** `plain` forwards only IPv6 in this sub-domain. */
  readonly kind: 'bier' | 'plain' | 'lan';
  /** True for the router that produced the view. */
  readonly self: boolean;
  readonly bfrId?: number;
  readonly prefix?: Address;
  readonly php: boolean;
  readonly overload: boolean;
  readonly metric?: number;
  /** BFR-ids that are routed through this node, beyond which their path is unknown. */
  readonly towards: readonly number[];
  /** Absent if the node is not on the tree. */
  readonly role?: TreeRole;
}

/** `from` is the end that is nearer to this router. */
export interface TopologyLink {
  readonly from: string;
  readonly to: string;
  /** Absent towards a neighbour that no link-state protocol knows, which may be several hops away. */
  readonly metric?: number;
  readonly reverseMetric?: number;
  /** The tree's BFR-ids that always cross this link. */
  readonly bfrIds: readonly number[];
  /** The BFR-ids that cross either this link or an equal-cost path, depending on each packet's entropy. */
  readonly equalCostBfrIds: readonly number[];
}

export interface Topology {
  readonly subDomain?: number;
  readonly tree?: {
    readonly flow?: FlowName;
    readonly bfrIds: readonly number[];
    readonly unreachable: readonly number[];
  };
  readonly nodes: readonly TopologyNode[];
  readonly links: readonly TopologyLink[];
}

export interface TopologyInput {
  readonly bier: BierConfig;
  readonly subDomain?: number;
  /** Empty without a link-state protocol. */
  readonly domain: Domain;
  /** The protocol that `domain` is from. */
  readonly igp?: string;
  readonly routes: readonly BestRoute[];
  readonly tree?: { readonly flow?: FlowName; readonly bfrIds: readonly number[] };
}

interface Vertex {
  readonly node: TopologyNode & { readonly towards: number[] };
  readonly parents: readonly string[];
  readonly neighbors: DomainNode['neighbors'];
  readonly announcements: DomainNode['announcements'];
  readonly address?: Address;
  /** For each BFR-id of the tree, the fraction of its equal-cost paths that passes through this vertex. */
  readonly shares: Map<number, number>;
  isEgress?: boolean;
  forwards?: boolean;
}

/** A share of 1, less the rounding error of summing fractions. */
const WHOLE = 1 - 1e-9;

const ascending = (a: number, b: number): number => a - b;

function vertexOf(node: Partial<DomainNode> & { id: string }, subDomain?: number, self = false): Vertex {
  const { id, name = id, isLan, overload = false, metric, parents = [], announcements = [] } = node;
  const bier = node.bier?.find((each) => each.subDomain === subDomain);
  const { bfrId, prefix, address, php = false } = bier ?? {};
  const kind = isLan ? 'lan' : bier ? 'bier' : 'plain';
  return {
    node: { id, name, kind, self, bfrId, prefix, php, overload, metric, towards: [] },
    parents,
    neighbors: node.neighbors ?? new Map(),
    announcements: announcements.filter((each) => each.subDomain === subDomain),
    address: address ?? prefix,
    shares: new Map(),
  };
}

/** The routers and LANs, each after its parents, indexed by id, BIER address and BFR-id. */
class Graph {
  readonly byId = new Map<string, Vertex>();
  readonly self: Vertex;
  private readonly byAddress = new Map<Address | undefined, Vertex>();
  private readonly byBfrId = new Map<number | undefined, Vertex>();
  private readonly borders: Vertex[];
  private readonly igp: string | undefined;

  constructor({ bier: { prefix, subDomains }, subDomain, domain, igp }: TopologyInput) {
    this.igp = igp;
    const [first = { id: prefix, metric: 0 }, ...others] = domain.filter(isReachable);
    const bier = subDomains.map(({ id, bfrId, phpRequest }) => ({
      subDomain: id,
      bfrId,
      prefix,
      php: phpRequest,
    }));
    this.self = this.add(vertexOf({ ...first, bier }, subDomain, true));
    const vertices = others.map((node) => this.add(vertexOf(node, subDomain)));
    this.borders = vertices.filter(({ announcements }) => announcements.length > 0);
  }

  /** A route's BFER, or else the last known routers on the path to it. */
  endsOf({ bfrId, protocol, neighbors }: BestRoute): Vertex[] {
    const owner = this.byBfrId.get(bfrId);
    const known = protocol !== this.igp ? [] : owner ? [owner] : this.nearestBorders(bfrId);
    return known.length > 0 ? known : neighbors.map((neighbor) => this.neighbor(neighbor));
  }

  private nearestBorders(bfrId: number): Vertex[] {
    const offers = this.borders.flatMap((vertex) =>
      vertex.announcements
        .filter(({ first, last }) => first <= bfrId && bfrId <= last)
        .map(({ metric }) => ({ vertex, metric })),
    );
    const lowest = Math.min(...offers.map(({ metric }) => metric));
    return [...new Set(offers.filter(({ metric }) => metric === lowest).map(({ vertex }) => vertex))];
  }

  private neighbor({ address, name, php }: BierNeighbor): Vertex {
    const known = this.byAddress.get(address);
    if (known) return known;
    const vertex = vertexOf({ id: address, name, parents: [this.self.node.id] });
    return this.add({ ...vertex, address, node: { ...vertex.node, kind: 'bier', php } });
  }

  private add(vertex: Vertex): Vertex {
    this.byId.set(vertex.node.id, vertex);
    this.byAddress.set(vertex.address, vertex);
    this.byBfrId.set(vertex.node.bfrId, vertex);
    return vertex;
  }
}

/** Sums the shares towards the root. Each router's shortest paths are parts of the BFIR's, so one SPF tree is enough. */
function passSharesUp({ byId }: Graph): void {
  for (const { parents, shares } of [...byId.values()].reverse()) {
    for (const parent of parents.flatMap((id) => byId.get(id) ?? [])) {
      for (const [bfrId, share] of shares) {
        parent.shares.set(bfrId, (parent.shares.get(bfrId) ?? 0) + share / parents.length);
        parent.forwards = true;
      }
    }
  }
}

function roleOf({ node, isEgress, forwards }: Vertex): TreeRole | undefined {
  if (node.self) return 'ingress';
  if (isEgress) return forwards ? 'bud' : 'leaf';
  return forwards ? 'transit' : undefined;
}

function linkBetween(from: Vertex, to: Vertex): TopologyLink {
  const carried = to.parents.includes(from.node.id) ? [...to.shares.keys()].sort(ascending) : [];
  const isCertain = (bfrId: number): boolean => (to.shares.get(bfrId) ?? 0) / to.parents.length > WHOLE;
  return {
    from: from.node.id,
    to: to.node.id,
    metric: from.neighbors.get(to.node.id),
    reverseMetric: to.neighbors.get(from.node.id),
    bfrIds: carried.filter(isCertain),
    equalCostBfrIds: carried.filter((bfrId) => !isCertain(bfrId)),
  };
}

/** A link counts if both its ends list it, as in SPF. */
function linksOf({ byId }: Graph): TopologyLink[] {
  const nearer = new Map<string, Vertex>();
  return [...byId].flatMap(([id, to]) => {
    const listed = [...to.neighbors.keys()].filter((other) => nearer.get(other)?.neighbors.has(id));
    const ends = [...new Set([...to.parents, ...listed])].flatMap((other) => nearer.get(other) ?? []);
    nearer.set(id, to);
    return ends.map((from) => linkBetween(from, to));
  });
}

/** Gives a stable order, since SPF's order of routers at equal distance is arbitrary. */
function nearestFirst(a: TopologyNode, b: TopologyNode): number {
  const distance = ({ self, metric = Number.MAX_SAFE_INTEGER }: TopologyNode): number => (self ? -1 : metric);
  return (
    distance(a) - distance(b) || Number(b.kind === 'lan') - Number(a.kind === 'lan') || (a.id < b.id ? -1 : 1)
  );
}

export function buildTopology(input: TopologyInput): Topology {
  const { subDomain, routes, tree } = input;
  const graph = new Graph(input);
  const unreached = new Set(tree?.bfrIds.filter((bfrId) => bfrId !== graph.self.node.bfrId));
  for (const route of routes) {
    const ends = graph.endsOf(route);
    const isOnTree = unreached.delete(route.bfrId);
    for (const vertex of ends) {
      const isBfer = vertex.node.bfrId === route.bfrId;
      if (!isBfer) vertex.node.towards.push(route.bfrId);
      if (!isOnTree) continue;
      vertex.shares.set(route.bfrId, 1 / ends.length);
      vertex[isBfer ? 'isEgress' : 'forwards'] = true;
    }
  }
  passSharesUp(graph);
  const nodes = Array.from(graph.byId.values(), (vertex) => ({
    ...vertex.node,
    role: tree && roleOf(vertex),
  }));
  return {
    subDomain,
    tree: tree && { ...tree, unreachable: [...unreached] },
    nodes: nodes.sort(nearestFirst),
    links: linksOf(graph),
  };
}
