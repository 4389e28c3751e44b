import { setOf } from '../../bier/bitstring.js';
import { isNative, staticBiftId } from '../../bier/header.js';
import type { BierNeighbor } from '../../bier/routes.js';
import type { SubDomainConfig } from '../../config/types.js';
import type { BierReach } from './bier-rules.js';
import { IMPLICIT_NULL } from './packet/bier-info.js';
import type { Origin } from './routes.js';
import { mergePaths, type Tree, type Vertex } from './spf.js';

/** A router that takes packets of the table in hand, for the sets up to `maxSi`. */
interface Receiver {
  readonly neighbor: BierNeighbor;
  readonly maxSi: number;
}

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

/** Ends the open paths at a neighbour, if there is one. */
function closeAt(hops: FirstHops, neighbor: BierNeighbor | undefined): FirstHops {
  if (!hops.isOpen || !neighbor) return hops;
  return { neighbors: mergeNeighbors(hops.neighbors, [neighbor]), isOpen: false };
}

/**
 * Finds the BIER neighbours for one sub-domain and BitString length, by RFC 8279 §6.9: the first router on
 * each shortest path that can forward the packet. One that lacks the sub-domain, the encapsulation, the length
 * (§6.10.2) or the set, or that asked for PHP, is passed like any IPv6 router. Over MPLS and Ethernet
 * that would take a tunnel, so a path that starts with such a router is not used.
 */
export class NeighborFinder {
  private readonly transits = new Map<Vertex, Receiver>();
  /** The distinct values of `maxSi` among transit routers, ascending. Sets between two of them route alike. */
  private readonly thresholds: number[];
  private readonly hopsByThreshold = new Map<number, Map<Vertex, FirstHops>>();

  constructor(
    private readonly trees: readonly Tree[],
    private readonly subDomain: SubDomainConfig,
    private readonly bsl: number,
  ) {
    for (const vertex of trees.flat()) {
      const reach = vertex.node.bier.find(({ isOwn, info }) => isOwn && info.subDomain === subDomain.id);
      const receiver = reach && this.receiverOf({ vertex, reach });
      if (receiver && !receiver.neighbor.php) this.transits.set(vertex, receiver);
    }
    this.thresholds = [...new Set([...this.transits.values()].map(({ maxSi }) => maxSi))].sort(
      (a, b) => a - b,
    );
  }

  /** Towards the BFER that an advertisement describes, whether the advertiser is that BFER or leaked it. */
  towardsBfer(origin: Origin<BierReach>, bfrId: number): readonly BierNeighbor[] {
    const { vertex, reach } = origin;
    const set = setOf(bfrId, this.bsl);
    const bfer = this.receiverOf(origin);
    const neighbor = bfer && bfer.maxSi >= set ? bfer.neighbor : undefined;
    // A redistributed BFR-prefix may have lost its encapsulations (draft-ietf-bier-prefix-redistribute-01 §4).
    const isStripped =
      !reach.isOwn && [reach.info.ipv6, reach.info.mpls, reach.info.ethernet].flat().length === 0;
    if (!neighbor && !isStripped) return [];
    // A BFER whose prefix was leaked lies beyond the router that advertises it.
    const isBeyond = isNative(this.subDomain.encapsulation) && !reach.isOwn;
    return closeAt(this.hopsFor(set).get(vertex) ?? UNREACHED, isBeyond ? undefined : neighbor).neighbors;
  }

  /** For a BFER without neighbours: the routers that a tunnel would have to pass, if it could take the packets. */
  obstaclesTo(origin: Origin<BierReach>, bfrId: number): string[] {
    if (!((this.receiverOf(origin)?.maxSi ?? -1) >= setOf(bfrId, this.bsl))) return [];
    const path = new Set(origin.vertex.parents);
    for (const { parents } of path) for (const parent of parents) path.add(parent);
    return [...path].filter(({ isAdjacent }) => isAdjacent).map(({ node }) => node.name);
  }

  /** Towards a BFR-id behind a border router, which must be able to forward to it. */
  towardsRange(origin: Origin<BierReach>, bfrId: number): readonly BierNeighbor[] {
    return origin.reach.info.phpRequest ? [] : this.towardsBfer(origin, bfrId);
  }

  private receiverOf(origin: Origin<BierReach>): Receiver | undefined {
    const { encapsulation } = this.subDomain;
    if (!isNative(encapsulation)) return this.ipv6ReceiverOf(origin);
    const { vertex, reach } = origin;
    const range = reach.info[encapsulation].find(({ bsl }) => bsl === this.bsl);
    if (!range) return undefined;
    const isNull = encapsulation === 'mpls' && range.first === IMPLICIT_NULL;
    const neighbor = {
      address: reach.entry.prefix.address,
      php: reach.info.phpRequest || isNull,
      firstBiftId: range.first,
      prefix: reach.entry.prefix.address,
      name: vertex.node.name,
      links: vertex.links,
    };
    return { neighbor, maxSi: range.maxSi };
  }

  private ipv6ReceiverOf({ vertex, reach: { info, isOwn, entry } }: Origin<BierReach>): Receiver | undefined {
    const isBierv6 = this.subDomain.encapsulation === 'bierv6';
    const [address] = isBierv6 ? info.endBier : info.mpra;
    const range = info.ipv6.find(({ bsl }) => bsl === this.bsl);
    if (address === undefined || address === this.subDomain.address || !range) return undefined;
    const isStatic =
      !isBierv6 || range.first === 0 || range.first === staticBiftId(info.subDomain, this.bsl, 0);
    const neighbor = {
      address,
      php: info.phpRequest,
      firstBiftId: isStatic ? undefined : range.first,
      prefix: entry.prefix.address,
      name: isOwn ? vertex.node.name : undefined,
    };
    return { neighbor, maxSi: range.maxSi };
  }

  private onwards(hops = UNREACHED): FirstHops {
    return hops.isOpen && isNative(this.subDomain.encapsulation) ? { ...hops, isOpen: false } : hops;
  }

  /** For each vertex, with the vertex itself counted among the routers on its paths. */
  private hopsFor(set: number): Map<Vertex, FirstHops> {
    const threshold = this.thresholds.find((maxSi) => maxSi >= set) ?? Infinity;
    const known = this.hopsByThreshold.get(threshold);
    if (known) return known;
    const hopsOf = new Map<Vertex, FirstHops>();
    for (const vertex of this.trees.flat()) {
      let hops = vertex.isAdjacent ? OPEN : UNREACHED;
      for (const parent of vertex.parents) hops = mergeHops(hops, this.onwards(hopsOf.get(parent)));
      const transit = this.transits.get(vertex);
      hopsOf.set(vertex, closeAt(hops, transit && transit.maxSi >= threshold ? transit.neighbor : undefined));
    }
    this.hopsByThreshold.set(threshold, hopsOf);
    return hopsOf;
  }
}
