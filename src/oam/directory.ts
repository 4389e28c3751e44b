// Names, PHP requests and lost links for ping and trace, from the IGP's topology.
import { type Domain, type DomainNode, isReachable, type LinkEnd } from '../bier/domain.js';
import type { Address } from '../net/address.js';

export interface RouterName {
  /** The BFR-prefix; for a static neighbour that has not answered, its BIER address. */
  readonly address?: Address;
  readonly name?: string;
}

/** A link that `to` still advertises, and `from` no longer does. */
export interface LostLink {
  readonly from: RouterName;
  readonly to: RouterName;
}

/** What the IGP knows of one sub-domain's routers, reachable or not. Without an IGP the domain is empty. */
export class Directory {
  private readonly nodes: ReadonlyMap<string, DomainNode>;
  private readonly names = new Map<Address, string | undefined>();
  private readonly bfers = new Map<number, { advertiser: DomainNode; prefix: Address; php: boolean }>();
  private readonly lostLinksOf = new Map<DomainNode, readonly LostLink[]>();

  constructor(
    domain: Domain,
    private readonly subDomain: number,
  ) {
    this.nodes = new Map(domain.map((node) => [node.id, node]));
    // Later entries win: a BFER's own advertisement over a leaked one, and a nearer router over a farther one.
    for (const kind of ['leaked', 'bier'] as const) {
      for (const advertiser of domain.toReversed()) {
        for (const { subDomain: id, bfrId, prefix, address = prefix, php } of advertiser[kind]) {
          if (id !== subDomain) continue;
          if (bfrId !== undefined) this.bfers.set(bfrId, { advertiser, prefix, php });
          if (kind === 'bier') this.names.set(prefix, advertiser.hostname).set(address, advertiser.hostname);
        }
      }
    }
  }

  /** By BFR-prefix or BIER address. */
  nameOf(address: Address): string | undefined {
    return this.names.get(address);
  }

  bfer(bfrId: number): (RouterName & { readonly php: boolean }) | undefined {
    const bfer = this.bfers.get(bfrId);
    return bfer && { address: bfer.prefix, name: this.nameOf(bfer.prefix), php: bfer.php };
  }

  /** The links whose loss has cut off the partition that a BFER is in. */
  lostLinks(bfrId: number): readonly LostLink[] {
    const start = this.bfers.get(bfrId)?.advertiser;
    if (!start || isReachable(start)) return [];
    const known = this.lostLinksOf.get(start);
    if (known) return known;
    const partition = this.partitionOf(start);
    // A node that is unreachable only because of an overloaded router has lost no link.
    const edge = partition.some(isReachable) ? [] : partition.flatMap(({ oneWayLinks }) => oneWayLinks);
    const inside = new Set(partition.map(({ id }) => id));
    const links = edge
      .filter(({ neighbor }) => !inside.has(neighbor))
      .map(({ from, to }) => ({ from: this.routerOf(from), to: this.routerOf(to) }));
    for (const node of partition) this.lostLinksOf.set(node, links);
    return links;
  }

  /** The nodes that two-way links join to `start`, nearest first. The search stops at reachable nodes. */
  private partitionOf(start: DomainNode): DomainNode[] {
    const partition = new Set([start]);
    for (const node of partition) {
      const oneWay = new Set(node.oneWayLinks.map(({ neighbor }) => neighbor));
      for (const id of isReachable(node) ? [] : node.neighbors.keys()) {
        const neighbor = this.nodes.get(id);
        if (neighbor && !oneWay.has(id)) partition.add(neighbor);
      }
    }
    return [...partition];
  }

  private routerOf({ id, name }: LinkEnd): RouterName {
    const address = this.nodes.get(id)?.bier.find(({ subDomain }) => subDomain === this.subDomain)?.prefix;
    return { address, name };
  }
}
