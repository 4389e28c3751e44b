import { setOf } from '../../bier/bitstring.js';
import { isRfc8296, staticBiftId } from '../../bier/header.js';
import type { BierNeighbor } from '../../bier/routes.js';
import type { SubDomainConfig } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import type { BierReach } from '../isis/bier-rules.js';
import { type BiftIdRange, IMPLICIT_NULL } from '../isis/packet/bier-info.js';
import type { Origin } from '../isis/routes.js';
import { mergePaths, type Tree, type Vertex } from './spf.js';
import { atOnce, each, type Steps } from './steps.js';

/** The first BIER routers on a vertex's shortest paths, and whether some path has none. */
interface FirstHops {
  readonly neighbors: readonly BierNeighbor[];
  readonly isOpen: boolean;
}

const OPEN: FirstHops = { neighbors: [], isOpen: true };
const UNREACHED: FirstHops = { neighbors: [], isOpen: false };

export function mergeNeighbors(
  a: readonly BierNeighbor[],
  b: readonly BierNeighbor[],
): readonly BierNeighbor[] {
  return mergePaths(a, b, ({ address }) => address);
}

function mergeHops(a: FirstHops, b: FirstHops): FirstHops {
  if (a === UNREACHED || a === b) return b;
  return { neighbors: mergeNeighbors(a.neighbors, b.neighbors), isOpen: a.isOpen || b.isOpen };
}

/** Ends the open paths at a neighbour. */
function closeAt(hops: FirstHops, neighbor: BierNeighbor): FirstHops {
  return { neighbors: mergeNeighbors(hops.neighbors, [neighbor]), isOpen: false };
}

/** A redistributed BFR-prefix may have lost its encapsulations (draft-ietf-bier-prefix-redistribute-01 §4). */
function isStripped({ isOwn, info }: BierReach): boolean {
  return !isOwn && info.ipv6.length + info.mpls.length + info.ethernet.length === 0;
}

/**
 * Finds the BIER neighbours for one sub-domain and BitString length, by RFC 8279 §6.9: the first router on
 * each shortest path that can forward the packet. One that lacks the sub-domain, the encapsulation, the length
 * (§6.10.2) or the set, or that asked for PHP, is passed like any IPv6 router. Over MPLS and Ethernet
 * that would take a tunnel, so a path that starts with such a router is not used.
 */
export class NeighborFinder {
  /** The distinct highest sets of transit routers, ascending. Sets between two of them route alike. */
  private thresholds: number[] = [];
  private readonly hopsByThreshold = new Map<number, Map<Vertex, FirstHops>>();
  private readonly isRfc8296: boolean;

  static *over(vertices: Tree, subDomain: SubDomainConfig, bsl: number): Steps<NeighborFinder> {
    const finder = new NeighborFinder(vertices, subDomain, bsl);
    const highestSets = new Set<number>();
    yield* each(vertices, (vertex) => {
      const reach = finder.ownReachOf(vertex);
      const range = reach && finder.transitRangeOf(reach);
      if (range) highestSets.add(range.maxSi);
    });
    finder.thresholds = [...highestSets].sort((a, b) => a - b);
    // Most domains need no other.
    yield* finder.findHops(finder.thresholdOf(0));
    return finder;
  }

  private constructor(
    private readonly vertices: Tree,
    private readonly subDomain: SubDomainConfig,
    private readonly bsl: number,
  ) {
    this.isRfc8296 = isRfc8296(subDomain.encapsulation);
  }

  /** Towards the BFER that an advertisement describes, whether the advertiser is that BFER or leaked it. */
  towardsBfer(origin: Origin<BierReach>, bfrId: number): readonly BierNeighbor[] {
    const { vertex, reach } = origin;
    const set = setOf(bfrId, this.bsl);
    const range = this.rangeOf(reach);
    const takesSet = range !== undefined && range.maxSi >= set;
    if (!takesSet && !isStripped(reach)) return [];
    const hops = this.hopsFor(set).get(vertex) ?? UNREACHED;
    // A BFER whose prefix was leaked lies beyond the router that advertises it.
    const isBeyond = this.isRfc8296 && !reach.isOwn;
    if (!hops.isOpen || !takesSet || isBeyond) return hops.neighbors;
    return closeAt(hops, this.neighborOf(origin, range)).neighbors;
  }

  /** For a BFER without neighbours: the routers that a tunnel would have to pass, if it could take the packets. */
  obstaclesTo(origin: Origin<BierReach>, bfrId: number): string[] {
    if (!((this.rangeOf(origin.reach)?.maxSi ?? -1) >= setOf(bfrId, this.bsl))) return [];
    const path = new Set(origin.vertex.parents);
    for (const { parents } of path) for (const parent of parents) path.add(parent);
    return [...path].filter(({ isAdjacent }) => isAdjacent).map(({ node }) => node.name);
  }

  /** Towards a BFR-id behind a border router, which must be able to forward to it. */
  towardsRange(origin: Origin<BierReach>, bfrId: number): readonly BierNeighbor[] {
    return origin.reach.info.phpRequest ? [] : this.towardsBfer(origin, bfrId);
  }

  private ownReachOf({ node }: Vertex): BierReach | undefined {
    for (const reach of node.bier)
      if (reach.isOwn && reach.info.subDomain === this.subDomain.id) return reach;
    return undefined;
  }

  private bierAddressOf({ info }: BierReach): Address | undefined {
    return (this.subDomain.encapsulation === 'bierv6' ? info.endBier : info.mpra)[0];
  }

  /** Undefined unless the advertiser takes packets of the table in hand. */
  private rangeOf(reach: BierReach): BiftIdRange | undefined {
    const { encapsulation, address: own } = this.subDomain;
    if (!this.isRfc8296 && (this.bierAddressOf(reach) ?? own) === own) return undefined;
    const kind = encapsulation === 'mpls' || encapsulation === 'ethernet' ? encapsulation : 'ipv6';
    for (const range of reach.info[kind]) if (range.bsl === this.bsl) return range;
    return undefined;
  }

  private transitRangeOf(reach: BierReach): BiftIdRange | undefined {
    const range = this.rangeOf(reach);
    return range && !this.asksForPhp(reach, range) ? range : undefined;
  }

  private asksForPhp({ info }: BierReach, { first }: BiftIdRange): boolean {
    return info.phpRequest || (this.subDomain.encapsulation === 'mpls' && first === IMPLICIT_NULL);
  }

  private neighborOf({ vertex, reach }: Origin<BierReach>, range: BiftIdRange): BierNeighbor {
    const [prefix, php] = [reach.entry.prefix.address, this.asksForPhp(reach, range)];
    const { first } = range;
    const { name } = vertex.node;
    if (this.isRfc8296)
      return { address: prefix, php, firstBiftId: first, prefix, name, links: vertex.links };
    const { id, encapsulation } = this.subDomain;
    const isStatic = encapsulation !== 'bierv6' || first === 0 || first === staticBiftId(id, this.bsl, 0);
    return {
      address: this.bierAddressOf(reach) ?? prefix,
      php,
      firstBiftId: isStatic ? undefined : first,
      prefix,
      name: reach.isOwn ? name : undefined,
    };
  }

  private onwards(hops = UNREACHED): FirstHops {
    return hops.isOpen && this.isRfc8296 ? { ...hops, isOpen: false } : hops;
  }

  private thresholdOf(set: number): number {
    for (const maxSi of this.thresholds) if (maxSi >= set) return maxSi;
    return Infinity;
  }

  private hopsFor(set: number): Map<Vertex, FirstHops> {
    const threshold = this.thresholdOf(set);
    return this.hopsByThreshold.get(threshold) ?? atOnce(this.findHops(threshold));
  }

  /** For each vertex, with the vertex itself counted among the routers on its paths. */
  private *findHops(threshold: number): Steps<Map<Vertex, FirstHops>> {
    const hopsOf = new Map<Vertex, FirstHops>();
    yield* each(this.vertices, (vertex) => {
      let hops = vertex.isAdjacent ? OPEN : UNREACHED;
      for (const parent of vertex.parents) hops = mergeHops(hops, this.onwards(hopsOf.get(parent)));
      const reach = hops.isOpen ? this.ownReachOf(vertex) : undefined;
      const range = reach && this.transitRangeOf(reach);
      if (range && range.maxSi >= threshold) hops = closeAt(hops, this.neighborOf({ vertex, reach }, range));
      hopsOf.set(vertex, hops);
    });
    this.hopsByThreshold.set(threshold, hopsOf);
    return hopsOf;
  }
}
