// The emulated IS-IS domain: a random graph, its routers' LSPs, and the expected shortest paths.
import { setOf } from '../../../src/bier/bitstring.js';
import { staticBiftId } from '../../../src/bier/header.js';
import type { IsisCodePoints } from '../../../src/config/sections/isis.js';
import { type Address, hostPrefix } from '../../../src/net/address.js';
import { packFragments } from '../../../src/underlay/isis/fragments.js';
import { seal } from '../../../src/underlay/isis/packet/authentication.js';
import { encodeBierInfo } from '../../../src/underlay/isis/packet/bier-info.js';
import { PLAIN_BIER_INFO } from '../../../src/underlay/link-state/bier-info.js';
import { NLPID_IPV6, TLV, TOPOLOGY } from '../../../src/underlay/isis/packet/code-points.js';
import { addressTlvs } from '../../../src/underlay/isis/packet/hello.js';
import { lspId, nodeId, type SystemId } from '../../../src/underlay/isis/packet/ids.js';
import {
  encodeNeighbor,
  encodePrefix,
  type TlvEntry,
} from '../../../src/underlay/isis/packet/lsp-content.js';
import { LSP_FLAG } from '../../../src/underlay/isis/packet/pdu.js';
import { areaTlvs, type Tlv } from '../../../src/underlay/isis/packet/tlv.js';
import { BSL, SUB_DOMAIN } from '../overlay/wire.js';

/** The only real router. Routers are numbered by their BFR-ids. */
export const MEASURED = 1;
export const NEIGHBORS = [2, 3, 4, 5] as const;
export const LINKS_PER_ROUTER = 4;
export const AREA = '490001';

const FIRST_LINK_METRIC = 10;
const HIGHEST_METRIC = 100;
const DRAINED_METRIC = 10_000;
const LSP_ROOM = 1400;
const LIFETIME = 1200;
const CODE_POINTS: IsisCodePoints = { endBier: 3, encapsulation: 6, mpra: 7, bfrIdRange: 8, nonMpls: 42 };

export const systemIdOf = (router: number): SystemId => `0000.0000.${router.toString(16).padStart(4, '0')}`;
export const prefixOf = (router: number): Address => `2001:db8:1::${router.toString(16)}`;
export const bierAddressOf = (router: number): Address => `2001:db8:b:1::${router.toString(16)}`;

/** Park and Miller's generator, so that every run has the same graph. */
function seeded(): (below: number) => number {
  let state = 1;
  return (below) => (state = (state * 48271) % 0x7fffffff) % below;
}

function prefixEntry(address: Address, subTlvs: readonly Tlv[]): TlvEntry {
  const fields = { topology: TOPOLOGY.standard, metric: 0, down: false, external: false };
  return encodePrefix({ ...fields, prefix: hostPrefix(address), subTlvs });
}

export class Domain {
  readonly maxSi: number;
  /** By router, the metric to each of its neighbours. */
  private readonly links = new Map<number, Map<number, number>>();
  /** The neighbour with the most routes. */
  private readonly changing: number;
  private changes = 0;

  /** A ring, so that all are connected, and random chords. */
  constructor(readonly routers: number) {
    this.maxSi = setOf(routers, BSL);
    const random = seeded();
    const anyOther = (): number => 2 + random(routers - 1);
    let count = 0;
    const join = (a: number, b: number, metric = 1 + random(HIGHEST_METRIC)): void => {
      if (a === b || this.linksOf(a).has(b)) return;
      this.linksOf(a).set(b, metric);
      this.linksOf(b).set(a, metric);
      count++;
    };
    for (const neighbor of NEIGHBORS) join(MEASURED, neighbor, FIRST_LINK_METRIC);
    for (let router = 2; router <= routers; router++) join(router, router === routers ? 2 : router + 1);
    while (count < LINKS_PER_ROUTER * routers) join(anyOther(), anyOther());
    const hops = [...this.firstHops().values()].flat();
    const loadOf = (neighbor: number): number => hops.filter((hop) => hop === neighbor).length;
    this.changing = NEIGHBORS.reduce((a, b) => (loadOf(b) > loadOf(a) ? b : a));
  }

  lsps(): Buffer[] {
    return [...this.links.keys()].filter((router) => router !== MEASURED).map((router) => this.lspOf(router));
  }

  /** The busiest neighbour drains its onward links, or takes them back into use. Gives its new LSP. */
  change(): Buffer {
    this.changes++;
    return this.lspOf(this.changing);
  }

  /**
   * The first hops towards each router. Computed by relaxation, so that the check shares no code with bierd's
   * SPF.
   */
  firstHops(): Map<number, number[]> {
    const from = NEIGHBORS.map((neighbor) => this.distancesFrom(neighbor));
    const hops = new Map<number, number[]>();
    for (let router = 2; router <= this.routers; router++) {
      const distances = from.map((each) => each.get(router) ?? Infinity);
      const nearest = NEIGHBORS.filter((_, index) => distances[index] === Math.min(...distances));
      hops.set(router, nearest);
    }
    return hops;
  }

  private distancesFrom(start: number): Map<number, number> {
    const distances = new Map([[start, 0]]);
    const improved = new Set([start]);
    for (const router of improved) {
      improved.delete(router);
      for (const [next, metric] of this.advertised(router)) {
        const distance = (distances.get(router) ?? Infinity) + metric;
        if (next === MEASURED || distance >= (distances.get(next) ?? Infinity)) continue;
        distances.set(next, distance);
        improved.add(next);
      }
    }
    return distances;
  }

  private linksOf(router: number): Map<number, number> {
    const links = this.links.get(router) ?? new Map<number, number>();
    this.links.set(router, links);
    return links;
  }

  private advertised(router: number): ReadonlyMap<number, number> {
    const links = this.linksOf(router);
    if (router !== this.changing || this.changes % 2 === 0) return links;
    return new Map(Array.from(links, ([to, metric]) => [to, to === MEASURED ? metric : DRAINED_METRIC]));
  }

  /** The LSP that a bierd with unnumbered links would originate. */
  private lspOf(router: number): Buffer {
    const info = {
      ...PLAIN_BIER_INFO,
      subDomain: SUB_DOMAIN,
      bfrId: router,
      ipv6: [{ bsl: BSL, maxSi: this.maxSi, first: staticBiftId(SUB_DOMAIN, BSL, 0) }],
      endBier: [bierAddressOf(router)],
    };
    const entries = [
      ...Array.from(this.advertised(router), ([to, metric]) =>
        encodeNeighbor({ topology: TOPOLOGY.standard, id: nodeId(systemIdOf(to)), metric }),
      ),
      prefixEntry(prefixOf(router), encodeBierInfo(info, CODE_POINTS)),
      prefixEntry(bierAddressOf(router), []),
    ];
    const head = [
      ...areaTlvs([AREA]),
      { type: TLV.protocols, value: Buffer.of(NLPID_IPV6) },
      { type: TLV.hostname, value: Buffer.from(`r${router}`) },
      ...addressTlvs([prefixOf(router)]),
    ];
    const flags = LSP_FLAG.level2Router;
    const node = { flags, head, entries: new Map(entries.map((entry, index) => [`${index}`, entry])) };
    const tlvs = packFragments(node, LSP_ROOM).fragments.get(0) ?? [];
    const id = lspId(nodeId(systemIdOf(router)), 0);
    const sequence = 1 + (router === this.changing ? this.changes : 0);
    return seal({ kind: 'lsp', level: 2, id, sequence, lifetime: LIFETIME, checksum: 0, flags, tlvs }, []);
  }
}
