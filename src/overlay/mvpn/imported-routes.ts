import type { Attributes } from '../../bgp/attributes.js';
import type { Path } from '../../bgp/client.js';
import type { Leaf, MvpnNlri, SourceActive, TreeJoin } from '../../bgp/nlri.js';
import { labelRoot } from '../../bier/roots.js';
import type { Address } from '../../net/address.js';
import { SmallMap } from '../../util/small-map.js';
import type { RouteDistinguisher } from '../../net/vpn-identifiers.js';
import { type Admission, type Leaves, NO_LEAVES } from './admission.js';
import { MapOfMaps } from './map-of-maps.js';
import type { VpnSettings } from './settings.js';
import { TunnelIndex, type TunnelName } from './tunnel-index.js';

/** Another PE's Intra-AS I-PMSI or S-PMSI A-D route. */
export interface TunnelRoute {
  readonly nlri: TunnelName;
  readonly attributes: Attributes;
}

export interface ActiveSource {
  readonly source: Address;
  readonly pe: Address;
  readonly rd: RouteDistinguisher;
  /** Among the paths of its NLRI; 0 is BGP's best. */
  readonly rank: number;
}

/** The Leaf A-D routes for one tunnel, by PE. */
class Answers extends SmallMap<Address, Attributes> {
  /** Computed on first use and cached, since thousands of flows may share one tunnel. */
  private judged: Leaves | undefined;
  private judgedBy: Admission | undefined;

  override set(pe: Address, attributes: Attributes | undefined): void {
    super.set(pe, attributes);
    this.judged = undefined;
  }

  leaves(admission: Admission): Leaves {
    if (this.judged && this.judgedBy === admission) return this.judged;
    this.judgedBy = admission;
    return (this.judged = admission.judge(this.values()));
  }
}

/** RFC 8556 §2: the label means something only with the root's BFR-id. Without a label, packets are public. */
function labelledRootOf({ pmsiTunnel }: Attributes, { isPublic, rfc8296 }: VpnSettings): Address | undefined {
  const { bier, label } = pmsiTunnel ?? {};
  if (!bier?.bfrId || (!label && !isPublic)) return undefined;
  return labelRoot({
    subDomain: bier.subDomain,
    label: label === 0 ? undefined : label,
    bfirId: rfc8296?.isPopped ? 0 : bier.bfrId,
  });
}

/**
 * The Prefix-SID and the MSID are both accepted, in either IPv6 encapsulation. A SID that is transposed into the
 * label is not.
 */
export function outerSourceOf(attributes: Attributes, settings: VpnSettings): Address | undefined {
  if (settings.rfc8296) return labelledRootOf(attributes, settings);
  const { serviceSid, msid } = attributes;
  return serviceSid && !serviceSid.transpositionLength ? serviceSid.address : msid?.address;
}

/** The MCAST-VPN routes that one instance has imported in one family, indexed as its flows need them. */
export class ImportedRoutes {
  private readonly membersByPe = new MapOfMaps<Address, RouteDistinguisher, TunnelRoute>();
  private readonly selectiveTunnels = new TunnelIndex<TunnelRoute>();
  private readonly joinsByGroup = new MapOfMaps<Address, string, TreeJoin>();
  private readonly activeByGroup = new MapOfMaps<Address, string, readonly ActiveSource[]>();
  private readonly answers = new TunnelIndex<Answers>();

  /** The paths come best first. Without any, the route is gone. `key` is the `nlriKey`. */
  update(key: string, nlri: MvpnNlri, paths: readonly Path[]): void {
    const attributes = paths[0]?.attributes;
    switch (nlri.type) {
      case 'intra-as-i-pmsi':
        return this.membersByPe.set(nlri.originator, nlri.rd, attributes && { nlri, attributes });
      case 's-pmsi':
        return this.selectiveTunnels.set(nlri, attributes && { nlri, attributes });
      case 'leaf':
        return this.updateAnswer(nlri, attributes);
      case 'source-active':
        return this.updateActive(nlri, paths);
      case 'shared-tree-join':
      case 'source-tree-join':
        return this.joinsByGroup.set(nlri.group, key, attributes && nlri);
    }
  }

  members(): TunnelRoute[] {
    return [...this.membersByPe.values()];
  }

  /** The PE's Intra-AS I-PMSI A-D route with that RD, or else any other of its own. */
  member(pe: Address, rd: RouteDistinguisher): TunnelRoute | undefined {
    const routes = this.membersByPe.get(pe);
    return routes.get(rd) ?? [...routes.values()][0];
  }

  tunnel(nlri: TunnelName): TunnelRoute | undefined {
    if (nlri.type === 'intra-as-i-pmsi') return this.membersByPe.get(nlri.originator).get(nlri.rd);
    return this.selectiveTunnels.get(nlri);
  }

  *tunnels(): Iterable<TunnelRoute> {
    yield* this.membersByPe.values();
    yield* this.selectiveTunnels.values();
  }

  selective(pe: Address, group: Address): Iterable<TunnelRoute> {
    return this.selectiveTunnels.ofGroup(pe, group);
  }

  joins(group: Address): Iterable<TreeJoin> {
    return this.joinsByGroup.get(group).values();
  }

  hasJoins(group: Address): boolean {
    return this.joinsByGroup.get(group).size > 0;
  }

  activeSources(group: Address): ActiveSource[] {
    return [...this.activeByGroup.get(group).values()].flat();
  }

  answer(key: TunnelName, pe: Address): Attributes | undefined {
    return this.answers.get(key)?.get(pe);
  }

  leaves(key: TunnelName, admission: Admission): Leaves {
    return this.answers.get(key)?.leaves(admission) ?? NO_LEAVES;
  }

  private updateAnswer({ key, originator }: Leaf, attributes: Attributes | undefined): void {
    if (key.type === 'inter-as-i-pmsi') return;
    const answers = this.answers.get(key) ?? new Answers();
    answers.set(originator, attributes);
    this.answers.set(key, answers.size > 0 ? answers : undefined);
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
