// Names, PHP requests and lost links for ping and trace, from the IS-IS database.
import { type Address, parsePrefix } from '../../net/address.js';
import type { Directory, LostLink, RouterName } from '../../oam/router.js';
import { nodeId, type NodeId, nodeOf, systemOf } from '../../underlay/isis/packet/ids.js';
import type { LspRow } from '../../underlay/isis/views.js';

export class IsisDirectory implements Directory {
  private readonly names = new Map<Address, string | undefined>();
  private readonly routers = new Map<NodeId, RouterName>();
  private readonly neighbors = new Map<NodeId, Set<NodeId>>();
  private readonly bfers = new Map<number, { node: NodeId; address?: Address; php: boolean }>();
  private readonly lostLinksOf = new Map<NodeId, readonly LostLink[]>();
  private readonly own = new Set<NodeId>();

  constructor(lsps: readonly LspRow[], subDomain: number) {
    for (const { id, hostname: name, own, neighbors, prefixes } of lsps) {
      const node = nodeOf(id);
      if (own) this.own.add(node);
      this.neighbors.set(
        node,
        new Set([...(this.neighbors.get(node) ?? []), ...neighbors.map((each) => each.id)]),
      );
      this.routers.set(node, { ...this.routers.get(node), name });
      for (const { prefix, bier, leaked } of prefixes) {
        const info = bier.find((each) => each.subDomain === subDomain);
        const address = info && parsePrefix(prefix)?.address;
        if (!info || !address) continue;
        if (info.bfrId && !(leaked && this.bfers.has(info.bfrId))) {
          this.bfers.set(info.bfrId, { node, address, php: info.phpRequest });
        }
        if (leaked) continue;
        this.routers.set(node, { address, name });
        for (const each of [address, info.address ?? address]) this.names.set(each, name);
      }
    }
  }

  nameOf(address: Address): string | undefined {
    return this.names.get(address);
  }

  bfer(bfrId: number): ReturnType<Directory['bfer']> {
    const { address, php = false } = this.bfers.get(bfrId) ?? {};
    return address === undefined ? undefined : { address, name: this.nameOf(address), php };
  }

  /** Routers that are cut off cannot update their LSPs here, so these still list the links that failed. */
  lostLinks(bfrId: number): readonly LostLink[] {
    const start = this.bfers.get(bfrId)?.node;
    if (start === undefined) return [];
    const known = this.lostLinksOf.get(start);
    if (known) return known;
    const island = new Set([start]);
    const oneWay: [from: NodeId, to: NodeId][] = [];
    for (const node of island) {
      for (const neighbor of this.neighbors.get(node) ?? []) {
        if (this.neighbors.get(neighbor)?.has(node)) island.add(neighbor);
        else oneWay.push([neighbor, node]);
      }
    }
    const isCutOff = ![...this.own].some((node) => island.has(node));
    const links = oneWay
      .filter(([from]) => isCutOff && !island.has(from))
      .map(([from, to]) => ({ from: this.routerOf(from), to: this.routerOf(to) }));
    for (const node of island) this.lostLinksOf.set(node, links);
    return links;
  }

  /** A LAN goes by its designated router. */
  private routerOf(node: NodeId): RouterName {
    const { address, name = systemOf(node) } = this.routers.get(nodeId(systemOf(node))) ?? {};
    return { address, name };
  }
}
