import type { Attributes } from '../../bgp/attributes.js';
import type { Path } from '../../bgp/client.js';
import {
  nlriKey,
  type IntraAsIPmsi,
  type Leaf,
  type MvpnNlri,
  type SourceActive,
  type SPmsi,
  type TreeJoin,
} from '../../bgp/nlri.js';
import { nativeRoot } from '../../bier/roots.js';
import type { Address } from '../../net/address.js';
import type { RouteDistinguisher } from '../../net/vpn-identifiers.js';
import { MapOfMaps } from './map-of-maps.js';
import type { VpnSettings } from './settings.js';

/** Another PE's type 1 or type 3. */
export interface TunnelRoute {
  readonly nlri: IntraAsIPmsi | SPmsi;
  readonly attributes: Attributes;
}

export interface ActiveSource {
  readonly source: Address;
  readonly pe: Address;
  readonly rd: RouteDistinguisher;
  /** Among the paths of its NLRI; 0 is BGP's best. */
  readonly rank: number;
}

const NO_LEAVES: readonly number[] = [];

/** RFC 8556 §2: the label means something only with the root's BFR-id. Without a label, packets are public. */
function labelledRootOf({ pmsiTunnel }: Attributes, { isPublic, native }: VpnSettings): Address | undefined {
  const { bier, label } = pmsiTunnel ?? {};
  if (!bier?.bfrId || (!label && !isPublic)) return undefined;
  return nativeRoot({
    subDomain: bier.subDomain,
    label: label === 0 ? undefined : label,
    bfirId: native?.isPopped ? 0 : bier.bfrId,
  });
}

/** Either attribute serves in either IPv6 encapsulation. A SID that is partly in the label is of no use. */
export function outerSourceOf(attributes: Attributes, settings: VpnSettings): Address | undefined {
  if (settings.native) return labelledRootOf(attributes, settings);
  const { serviceSid, msid } = attributes;
  return serviceSid && !serviceSid.transpositionLength ? serviceSid.address : msid?.address;
}

/** The MCAST-VPN routes that one instance has imported in one family, indexed as its flows need them. */
export class ImportedRoutes {
  private readonly membersByPe = new MapOfMaps<Address, RouteDistinguisher, TunnelRoute>();
  private readonly selectiveByGroup = new MapOfMaps<Address | undefined, string, TunnelRoute>();
  private readonly joinsByGroup = new MapOfMaps<Address, string, TreeJoin>();
  private readonly activeByGroup = new MapOfMaps<Address, string, readonly ActiveSource[]>();
  private readonly answersByKey = new MapOfMaps<string, Address, Attributes>();
  /** Thousands of flows may share one tunnel's list. */
  private readonly leafLists = new Map<string, { subDomain: number; bfrIds: readonly number[] }>();

  /** The paths come best first. Without any, the route is gone. */
  update(nlri: MvpnNlri, paths: readonly Path[]): void {
    const attributes = paths[0]?.attributes;
    switch (nlri.type) {
      case 'intra-as-i-pmsi':
        return this.membersByPe.set(nlri.originator, nlri.rd, attributes && { nlri, attributes });
      case 's-pmsi':
        return this.selectiveByGroup.set(nlri.group, nlriKey(nlri), attributes && { nlri, attributes });
      case 'leaf':
        return this.updateAnswer(nlri, attributes);
      case 'source-active':
        return this.updateActive(nlri, paths);
      case 'shared-tree-join':
      case 'source-tree-join':
        return this.joinsByGroup.set(nlri.group, nlriKey(nlri), attributes && nlri);
    }
  }

  members(): TunnelRoute[] {
    return [...this.membersByPe.keys()].flatMap((pe) => [...this.membersByPe.get(pe).values()]);
  }

  /** The PE's type 1 with that RD, or else any other of its own. */
  member(pe: Address, rd: RouteDistinguisher): TunnelRoute | undefined {
    const routes = this.membersByPe.get(pe);
    return routes.get(rd) ?? routes.values().next().value;
  }

  tunnel(nlri: IntraAsIPmsi | SPmsi): TunnelRoute | undefined {
    if (nlri.type === 'intra-as-i-pmsi') return this.membersByPe.get(nlri.originator).get(nlri.rd);
    return this.selectiveByGroup.get(nlri.group).get(nlriKey(nlri));
  }

  tunnels(): TunnelRoute[] {
    return [
      ...this.members(),
      ...[...this.selectiveByGroup.keys()].flatMap((group) => [...this.selectiveByGroup.get(group).values()]),
    ];
  }

  selective(group: Address): Iterable<TunnelRoute> {
    return this.selectiveByGroup.get(group).values();
  }

  joins(group: Address): Iterable<TreeJoin> {
    return this.joinsByGroup.get(group).values();
  }

  activeSources(group: Address): ActiveSource[] {
    return [...this.activeByGroup.get(group).values()].flat();
  }

  answer(key: IntraAsIPmsi | SPmsi, pe: Address): Attributes | undefined {
    return this.answersByKey.get(nlriKey(key)).get(pe);
  }

  /** The ascending BFR-ids of the leaves that answered a route. One in another sub-domain gets no bit. */
  leaves(key: IntraAsIPmsi | SPmsi, subDomain: number): readonly number[] {
    const id = nlriKey(key);
    const known = this.leafLists.get(id);
    if (known?.subDomain === subDomain) return known.bfrIds;
    const answers = this.answersByKey.get(id);
    if (answers.size === 0) return NO_LEAVES;
    const found = new Set<number>();
    for (const { pmsiTunnel } of answers.values()) {
      if (pmsiTunnel?.bier?.subDomain === subDomain && pmsiTunnel.bier.bfrId > 0)
        found.add(pmsiTunnel.bier.bfrId);
    }
    const bfrIds = [...found].sort((a, b) => a - b);
    this.leafLists.set(id, { subDomain, bfrIds });
    return bfrIds;
  }

  private updateAnswer({ key, originator }: Leaf, attributes: Attributes | undefined): void {
    const id = nlriKey(key);
    this.answersByKey.set(id, originator, attributes);
    this.leafLists.delete(id);
  }

  /** In the global table, the routes of two roots are paths of one NLRI. */
  private updateActive({ rd, source, group }: SourceActive, paths: readonly Path[]): void {
    const announcers = paths.flatMap(({ attributes }, rank) => {
      const pe = attributes.routeImport?.address ?? attributes.nextHop;
      return pe === undefined ? [] : { source, pe, rd, rank };
    });
    this.activeByGroup.set(group, `${rd} ${source}`, announcers.length > 0 ? announcers : undefined);
  }
}
