// What `bierctl show topology` gets: one sub-domain as this router knows it, and a tree on it. Pure.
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
  /** Whether it is the router that was asked. */
  readonly self: boolean;
  readonly bfrId?: number;
  readonly prefix?: Address;
  readonly php: boolean;
  readonly overload: boolean;
  readonly metric?: number;
  /** BFR-ids that are routed through it, where the rest of their way is unknown. */
  readonly towards: readonly number[];
  /** Absent if it is not on the tree. */
  readonly role?: TreeRole;
}

/** `from` is the end that is nearer to this router. */
export interface TopologyLink {
  readonly from: string;
  readonly to: string;
  /** Absent towards a neighbour that no link-state protocol knows, which may be several hops away. */
  readonly metric?: number;
  readonly reverseMetric?: number;
  /** The tree's BFR-ids that always cross it. */
  readonly bfrIds: readonly number[];
  /** Those that cross either it or an equal-cost path, by each packet's entropy. */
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
  readonly routes: readonly BestRoute[];
  readonly tree?: { readonly flow?: FlowName; readonly bfrIds: readonly number[] };
}

interface Place {
  readonly node: TopologyNode & { readonly towards: number[] };
  readonly parents: readonly string[];
  readonly neighbors: DomainNode['neighbors'];
  readonly announcements: DomainNode['announcements'];
  readonly address?: Address;
  /** For each BFR-id of the tree, the part of its equal-cost paths that leads here. */
  readonly shares: Map<number, number>;
  isEgress?: boolean;
  forwards?: boolean;
}

/** Shares are sums of fractions. */
const WHOLE = 1 - 1e-9;

const ascending = (a: number, b: number): number => a - b;

function placeOf(node: Partial<DomainNode> & { id: string }, subDomain?: number, self = false): Place {
  const { id, name = id, isLan, overload = false, metric, parents = [], announcements = [] } = node;
  const bier = node.bier?.find((each) => each.subDomain === subDomain);
  const { bfrId, prefix, address, php = false } = bier ?? {};
  const kind = isLan ? 'lan' : bier ? 'bier' : 'plain';
  return {
    node: { id, name, kind, self, bfrId, prefix, php, overload, metric, towards: [] },
    parents,
    neighbors: node.neighbors ?? new Map(),
    announcements: announcements.filter((each) => each.subDomain === subDomain),
    address,
    shares: new Map(),
  };
}

/** The routers and LANs, each after its parents, and where each BFR-id is among them. */
class Places {
  readonly byId = new Map<string, Place>();
  readonly self: Place;
  private readonly byAddress = new Map<Address | undefined, Place>();
  private readonly byBfrId = new Map<number | undefined, Place>();
  private readonly borders: Place[];

  constructor({ bier: { prefix, subDomains }, subDomain, domain }: TopologyInput) {
    const [first = { id: prefix, metric: 0 }, ...others] = domain.filter(isReachable);
    const bier = subDomains.map(({ id, bfrId, phpRequest }) => ({
      subDomain: id,
      bfrId,
      prefix,
      php: phpRequest,
    }));
    this.self = this.add(placeOf({ ...first, bier }, subDomain, true));
    const places = others.map((node) => this.add(placeOf(node, subDomain)));
    this.borders = places.filter(({ announcements }) => announcements.length > 0);
  }

  /** The BFER itself, or else the last routers on its way that are known. */
  endsOf({ bfrId, protocol, neighbors }: BestRoute): Place[] {
    const owner = this.byBfrId.get(bfrId);
    const known = protocol !== 'isis' ? [] : owner ? [owner] : this.nearestBorders(bfrId);
    return known.length > 0 ? known : neighbors.map((neighbor) => this.neighbor(neighbor));
  }

  private nearestBorders(bfrId: number): Place[] {
    const offers = this.borders.flatMap((place) =>
      place.announcements
        .filter(({ first, last }) => first <= bfrId && bfrId <= last)
        .map(({ metric }) => ({ place, metric })),
    );
    const lowest = Math.min(...offers.map(({ metric }) => metric));
    return [...new Set(offers.filter(({ metric }) => metric === lowest).map(({ place }) => place))];
  }

  private neighbor({ address, name, php }: BierNeighbor): Place {
    const known = this.byAddress.get(address);
    if (known) return known;
    const place = placeOf({ id: address, name, parents: [this.self.node.id] });
    return this.add({ ...place, address, node: { ...place.node, kind: 'bier', php } });
  }

  private add(place: Place): Place {
    this.byId.set(place.node.id, place);
    this.byAddress.set(place.address, place);
    this.byBfrId.set(place.node.bfrId, place);
    return place;
  }
}

/** Every router forwards along its own shortest paths, and those are parts of the ingress's. */
function passSharesUp({ byId }: Places): void {
  for (const { parents, shares } of [...byId.values()].reverse()) {
    for (const parent of parents.flatMap((id) => byId.get(id) ?? [])) {
      for (const [bfrId, share] of shares) {
        parent.shares.set(bfrId, (parent.shares.get(bfrId) ?? 0) + share / parents.length);
        parent.forwards = true;
      }
    }
  }
}

function roleOf({ node, isEgress, forwards }: Place): TreeRole | undefined {
  if (node.self) return 'ingress';
  if (isEgress) return forwards ? 'bud' : 'leaf';
  return forwards ? 'transit' : undefined;
}

function linkBetween(from: Place, to: Place): TopologyLink {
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
function linksOf({ byId }: Places): TopologyLink[] {
  const nearer = new Map<string, Place>();
  return [...byId].flatMap(([id, to]) => {
    const listed = [...to.neighbors.keys()].filter((other) => nearer.get(other)?.neighbors.has(id));
    const ends = [...new Set([...to.parents, ...listed])].flatMap((other) => nearer.get(other) ?? []);
    nearer.set(id, to);
    return ends.map((from) => linkBetween(from, to));
  });
}

/** SPF leaves the order of routers at one distance to chance. */
function nearestFirst(a: TopologyNode, b: TopologyNode): number {
  const distance = ({ self, metric = Number.MAX_SAFE_INTEGER }: TopologyNode): number => (self ? -1 : metric);
  return (
    distance(a) - distance(b) || Number(b.kind === 'lan') - Number(a.kind === 'lan') || (a.id < b.id ? -1 : 1)
  );
}

export function buildTopology(input: TopologyInput): Topology {
  const { subDomain, routes, tree } = input;
  const places = new Places(input);
  const unreached = new Set(tree?.bfrIds.filter((bfrId) => bfrId !== places.self.node.bfrId));
  for (const route of routes) {
    const ends = places.endsOf(route);
    const isOnTree = unreached.delete(route.bfrId);
    for (const place of ends) {
      const isBfer = place.node.bfrId === route.bfrId;
      if (!isBfer) place.node.towards.push(route.bfrId);
      if (!isOnTree) continue;
      place.shares.set(route.bfrId, 1 / ends.length);
      place[isBfer ? 'isEgress' : 'forwards'] = true;
    }
  }
  passSharesUp(places);
  const nodes = Array.from(places.byId.values(), (place) => ({ ...place.node, role: tree && roleOf(place) }));
  return {
    subDomain,
    tree: tree && { ...tree, unreachable: [...unreached] },
    nodes: nodes.sort(nearestFirst),
    links: linksOf(places),
  };
}
