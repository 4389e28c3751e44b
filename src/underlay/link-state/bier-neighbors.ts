import { setOf } from '../../bier/bitstring.js';
import { isRfc8296, staticBiftId } from '../../bier/header.js';
import { type BierNeighbor, mergeNeighbors } from '../../bier/routes.js';
import type { SubDomainConfig } from '../../config/types.js';
import { type Address, familyOf } from '../../net/address.js';
import { type BiftIdRange, IMPLICIT_NULL } from './bier-info.js';
import type { BierAdvertisement } from './graph.js';
import type { Path } from './routes.js';
import type { Tree, Vertex } from './spf.js';
import { atOnce, each, type Steps } from '../../util/steps.js';

/** The first BFRs on a vertex's shortest paths. `isOpen`: some path has not met a BFR yet. */
interface FirstHops {
  readonly neighbors: readonly BierNeighbor[];
  readonly isOpen: boolean;
}

const OPEN: FirstHops = { neighbors: [], isOpen: true };
const UNREACHED: FirstHops = { neighbors: [], isOpen: false };

function mergeHops(a: FirstHops, b: FirstHops): FirstHops {
  if (a === UNREACHED || a === b) return b;
  return { neighbors: mergeNeighbors(a.neighbors, b.neighbors), isOpen: a.isOpen || b.isOpen };
}

/** Ends the open paths at a neighbour. */
function closeAt(hops: FirstHops, neighbor: BierNeighbor): FirstHops {
  return { neighbors: mergeNeighbors(hops.neighbors, [neighbor]), isOpen: false };
}

/** A redistributed BFR-prefix may have lost its encapsulations (draft-ietf-bier-prefix-redistribute-01 §4). */
function isStripped({ isOwn, info }: BierAdvertisement): boolean {
  return !isOwn && info.ipv6.length + info.mpls.length + info.ethernet.length === 0;
}

/**
 * Finds the BIER neighbours for one sub-domain and BitString length, by RFC 8279 §6.9: the first router on
 * each shortest path that can forward the packet. A router that lacks the sub-domain, the encapsulation, the
 * length (§6.10.2) or the set, or that asked for PHP, is crossed like any IPv6 router. Over MPLS and
 * Ethernet that takes a tunnel, and without one a path that starts with such a router is not used.
 */
export class NeighborFinder {
  /** The distinct Max SIs of the transit routers, ascending. All sets between two of them have the same neighbours. */
  private thresholds: number[] = [];
  private readonly hopsByThreshold = new Map<number, Map<Vertex, FirstHops>>();
  private readonly isRfc8296: boolean;

  /** `prefix` is this router's BFR-prefix. */
  static *over(
    vertices: Tree,
    subDomain: SubDomainConfig,
    bsl: number,
    prefix: Address,
  ): Steps<NeighborFinder> {
    const finder = new NeighborFinder(vertices, subDomain, bsl, prefix);
    const highestSets = new Set<number>();
    yield* each(vertices, (vertex) => {
      const advertisement = finder.ownAdvertisementOf(vertex);
      const range = advertisement && finder.transitRangeOf(advertisement);
      if (range) highestSets.add(range.maxSi);
    });
    finder.thresholds = [...highestSets].sort((a, b) => a - b);
    // Computed here, in slices, because most domains have only this threshold.
    yield* finder.findHops(finder.thresholdOf(0));
    return finder;
  }

  private constructor(
    private readonly vertices: Tree,
    private readonly subDomain: SubDomainConfig,
    private readonly bsl: number,
    private readonly prefix: Address,
  ) {
    this.isRfc8296 = isRfc8296(subDomain.encapsulation);
  }

  /** Towards the BFER that an advertisement describes, whether the advertiser is that BFER or leaked it. */
  towardsBfer(path: Path<BierAdvertisement>, bfrId: number): readonly BierNeighbor[] {
    const { vertex, advertisement } = path;
    const set = setOf(bfrId, this.bsl);
    const range = this.rangeOf(advertisement);
    const takesSet = range !== undefined && range.maxSi >= set;
    if (!takesSet && !isStripped(advertisement)) return [];
    const hops = this.hopsFor(set).get(vertex) ?? UNREACHED;
    if (!hops.isOpen || !takesSet || !this.canReach(path)) return hops.neighbors;
    return closeAt(hops, this.neighborOf(path, range)).neighbors;
  }

  /** For a BFER that takes the packets but has no BIER neighbour: the adjacent routers that a tunnel would cross. */
  nonBierHopsTo(path: Path<BierAdvertisement>, bfrId: number): string[] {
    if (!((this.rangeOf(path.advertisement)?.maxSi ?? -1) >= setOf(bfrId, this.bsl))) return [];
    const ancestors = new Set(path.vertex.parents);
    for (const { parents } of ancestors) for (const parent of parents) ancestors.add(parent);
    return [...ancestors].filter(({ isAdjacent }) => isAdjacent).map(({ node }) => node.name);
  }

  /** Towards a BFR-id behind a border router, which must be able to forward to it. */
  towardsRange(path: Path<BierAdvertisement>, bfrId: number): readonly BierNeighbor[] {
    return path.advertisement.info.phpRequest ? [] : this.towardsBfer(path, bfrId);
  }

  /** A BFER whose prefix was leaked lies beyond the router that advertises it. */
  private needsTunnel({ vertex, advertisement }: Path<BierAdvertisement>): boolean {
    return this.isRfc8296 && !(vertex.isAdjacent && advertisement.isOwn);
  }

  /** A tunnel runs between two BFR-prefixes of one family. */
  private canReach(path: Path<BierAdvertisement>): boolean {
    if (!this.needsTunnel(path)) return true;
    const family = familyOf(path.advertisement.prefix.address);
    return this.subDomain.tunnel !== undefined && family === familyOf(this.prefix);
  }

  private ownAdvertisementOf({ node }: Vertex): BierAdvertisement | undefined {
    for (const advertisement of node.bier)
      if (advertisement.isOwn && advertisement.info.subDomain === this.subDomain.id) return advertisement;
    return undefined;
  }

  private bierAddressOf({ info }: BierAdvertisement): Address | undefined {
    return (this.subDomain.encapsulation === 'bierv6' ? info.endBier : info.mpra)[0];
  }

  /** Undefined unless the advertiser supports this encapsulation and BitString length. */
  private rangeOf(advertisement: BierAdvertisement): BiftIdRange | undefined {
    const { encapsulation, address: own } = this.subDomain;
    if (!this.isRfc8296 && (this.bierAddressOf(advertisement) ?? own) === own) return undefined;
    const kind = encapsulation === 'mpls' || encapsulation === 'ethernet' ? encapsulation : 'ipv6';
    for (const range of advertisement.info[kind]) if (range.bsl === this.bsl) return range;
    return undefined;
  }

  private transitRangeOf(advertisement: BierAdvertisement): BiftIdRange | undefined {
    const range = this.rangeOf(advertisement);
    return range && !this.asksForPhp(advertisement, range) ? range : undefined;
  }

  private asksForPhp({ info }: BierAdvertisement, { first }: BiftIdRange): boolean {
    return info.phpRequest || (this.subDomain.encapsulation === 'mpls' && first === IMPLICIT_NULL);
  }

  private neighborOf({ vertex, advertisement }: Path<BierAdvertisement>, range: BiftIdRange): BierNeighbor {
    const [prefix, php] = [advertisement.prefix.address, this.asksForPhp(advertisement, range)];
    const { first } = range;
    const { name } = vertex.node;
    if (this.needsTunnel({ vertex, advertisement })) {
      const known = { prefix, name: advertisement.isOwn ? name : undefined };
      // After a failure the same router may be adjacent for some routes, with other next hops.
      return {
        address: prefix,
        php,
        firstBiftId: first,
        isTunnelled: true,
        linksId: `udp ${prefix}`,
        ...known,
      };
    }
    if (this.isRfc8296)
      return { address: prefix, php, firstBiftId: first, prefix, name, links: vertex.links };
    const { id, encapsulation } = this.subDomain;
    const isStatic = encapsulation !== 'bierv6' || first === 0 || first === staticBiftId(id, this.bsl, 0);
    return {
      address: this.bierAddressOf(advertisement) ?? prefix,
      php,
      firstBiftId: isStatic ? undefined : first,
      prefix,
      name: advertisement.isOwn ? name : undefined,
    };
  }

  /** With the RFC 8296 encapsulations, a path whose first router is no BFR needs a tunnel. */
  private onwards(hops = UNREACHED): FirstHops {
    return hops.isOpen && this.isRfc8296 && !this.subDomain.tunnel ? { ...hops, isOpen: false } : hops;
  }

  private thresholdOf(set: number): number {
    for (const maxSi of this.thresholds) if (maxSi >= set) return maxSi;
    return Infinity;
  }

  private hopsFor(set: number): Map<Vertex, FirstHops> {
    const threshold = this.thresholdOf(set);
    return this.hopsByThreshold.get(threshold) ?? atOnce(this.findHops(threshold));
  }

  /** The first BFRs towards each vertex. The vertex itself may be one of them. */
  private *findHops(threshold: number): Steps<Map<Vertex, FirstHops>> {
    const hopsOf = new Map<Vertex, FirstHops>();
    yield* each(this.vertices, (vertex) => {
      let hops = vertex.isAdjacent ? OPEN : UNREACHED;
      for (const parent of vertex.parents) hops = mergeHops(hops, this.onwards(hopsOf.get(parent)));
      const advertisement = hops.isOpen ? this.ownAdvertisementOf(vertex) : undefined;
      const range = advertisement && this.transitRangeOf(advertisement);
      if (range && range.maxSi >= threshold && this.canReach({ vertex, advertisement }))
        hops = closeAt(hops, this.neighborOf({ vertex, advertisement }, range));
      hopsOf.set(vertex, hops);
    });
    this.hopsByThreshold.set(threshold, hopsOf);
    return hopsOf;
  }
}
