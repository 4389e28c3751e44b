import { ORIGINS, type Attributes } from '../../bgp/attributes.js';
import { DEFAULT_LOCAL_PREF } from '../../bgp/best-path.js';
import type { Path } from '../../bgp/client.js';
import { asPathLength } from '../../bgp/codec/as-path.js';
import { FAMILIES, type BgpFamily } from '../../bgp/families.js';
import type { PrefixNlri, VpnNlri } from '../../bgp/nlri.js';
import type { MvpnConfig } from '../../config/sections/mvpn.js';
import { addressBytes, type Address, compareAddresses } from '../../net/address.js';
import { ZERO_RD, type RouteDistinguisher } from '../../net/vpn-identifiers.js';
import { groupBy } from '../../util/group-by.js';
import { PrefixMap } from './prefix-map.js';

/** A candidate Upstream Multicast Hop: a PE with a route to a source or RP (RFC 6513 §5.1). */
export interface Umh {
  readonly pe: Address;
  /** The PE's number for the VPN, from the VRF Route Import. */
  readonly number: number;
  readonly rd: RouteDistinguisher;
  readonly attributes: Attributes;
  /** The route is of SAFI 2 or 129, which overrules the unicast families (RFC 6513 §5.1.1). */
  readonly isMulticastOnly: boolean;
  /** Among the paths of its NLRI; 0 is BGP's best. */
  readonly rank: number;
}

/** BGP never compares routes of different RDs, so the first steps of RFC 4271 §9.1 are repeated across them. */
function compareRoutes(a: Umh, b: Umh): number {
  const [left, right] = [a.attributes, b.attributes];
  return (
    a.rank - b.rank ||
    (right.localPref ?? DEFAULT_LOCAL_PREF) - (left.localPref ?? DEFAULT_LOCAL_PREF) ||
    asPathLength(left.asPath) - asPathLength(right.asPath) ||
    ORIGINS.indexOf(left.origin ?? 'igp') - ORIGINS.indexOf(right.origin ?? 'igp') ||
    (left.med ?? 0) - (right.med ?? 0) ||
    compareAddresses(a.pe, b.pe) ||
    a.rd.localeCompare(b.rd)
  );
}

/** RFC 6513 §5.1.3. `towards` is the source or the RP. */
export function selectUmh(
  candidates: readonly Umh[],
  method: MvpnConfig['upstreamSelection'],
  towards: Address,
  group: Address,
): Umh | undefined {
  if (method === 'best' || candidates.length === 1) return candidates[0];
  const pes = [...new Set(candidates.map(({ pe }) => pe))].sort(compareAddresses);
  const hash = [...addressBytes(towards), ...addressBytes(group)].reduce((sum, byte) => sum ^ byte);
  const chosen = pes.at(method === 'highest' ? -1 : hash % pes.length);
  return candidates.find(({ pe }) => pe === chosen);
}

function isForeign({ attributes }: Umh): boolean {
  return !attributes.routeImport && asPathLength(attributes.asPath) > 0;
}

/** A PE has this route from its kernel, through a gateway. That may be the site's way to other sites' sources. */
function isRedistributed({ isMulticastOnly, attributes }: Umh): boolean {
  return isMulticastOnly && attributes.origin === 'incomplete';
}

/** Other PEs' routes to sources and RPs, for one instance and family. */
export class UmhRoutes {
  private readonly prefixes = new PrefixMap<readonly Umh[]>();
  /** Used only if none of those matches, however long their prefixes. */
  private readonly redistributed = new PrefixMap<readonly Umh[]>();
  /**
   * Routes of other ASes without a VRF Route Import. They are used only if no PE's route matches, however long their
   * prefixes.
   */
  private readonly foreign = new PrefixMap<readonly Umh[]>();

  update(family: BgpFamily, nlri: PrefixNlri | VpnNlri, paths: readonly Path[]): void {
    const rd = nlri.type === 'vpn' ? nlri.rd : ZERO_RD;
    const isMulticastOnly = FAMILIES[family].safi === 2 || FAMILIES[family].safi === 129;
    const routes = [this.prefixes, this.redistributed, this.foreign]
      .flatMap((map) => map.get(nlri.prefix) ?? [])
      .filter((other) => other.rd !== rd || other.isMulticastOnly !== isMulticastOnly);
    for (const [rank, { attributes }] of paths.entries()) {
      // Without a VRF Route Import a join can name no VPN, but it can name the global table (RFC 7716 §2.3).
      const pe = attributes.routeImport?.address ?? (nlri.type === 'prefix' ? attributes.nextHop : undefined);
      const number = attributes.routeImport?.number ?? 0;
      if (pe !== undefined) routes.push({ pe, number, rd, attributes, isMulticastOnly, rank });
    }
    const byMap = groupBy(routes.sort(compareRoutes), (route) =>
      isForeign(route) ? this.foreign : isRedistributed(route) ? this.redistributed : this.prefixes,
    );
    for (const map of [this.prefixes, this.redistributed, this.foreign]) map.set(nlri.prefix, byMap.get(map));
  }

  /** The routes of the longest prefix that holds an address, best first. `isCertain`: a PE has the source's link, or is told so. */
  candidates(address: Address): { length: number; isCertain: boolean; routes: readonly Umh[] } | undefined {
    const certain = this.prefixes.longestMatch(address);
    const own = certain ?? this.redistributed.longestMatch(address);
    const routes = (own ?? this.foreign.longestMatch(address))?.value;
    if (!routes) return undefined;
    const preferred = routes.filter((route) => route.isMulticastOnly);
    return {
      length: own?.length ?? 0,
      isCertain: certain !== undefined,
      routes: preferred.length > 0 ? preferred : routes,
    };
  }
}
