// Whether a peer is told of a path, and with which attributes (RFC 4271 §5.1 and §9.2, RFC 4456).
import type { FilterRule } from '../config/sections/bgp-filter.js';
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import { familyOf, type Address } from '../net/address.js';
import { needsZone } from '../net/zone.js';
import { Community, type Attributes } from './attributes.js';
import { DEFAULT_LOCAL_PREF } from './best-path.js';
import type { PeerIdentity } from './client.js';
import { prepend } from './codec/as-path.js';
import { withoutLocalCommunities, type WireAttributes } from './codec/carried.js';
import type { Open } from './codec/open.js';
import type { Core } from './core.js';
import { withoutDomainAttributes } from './domain-edge.js';
import { FAMILIES, type BgpFamily } from './families.js';
import { acceptingRule, changesOf } from './filter.js';
import type { Candidate } from './path.js';

/** The other end of an established session. */
export interface ExportTarget {
  neighbor: BgpNeighborConfig;
  readonly peer: PeerIdentity;
  readonly open: Open;
  localAddresses: readonly Address[];
}

/** Compares addresses, since stale paths of the peer's previous session may still be in the Loc-RIB. */
export function cameFrom(path: Candidate, { peer }: ExportTarget): boolean {
  return path.peer?.address === peer.address;
}

function isReflected(path: Candidate, { peer }: ExportTarget): boolean {
  return path.peer?.external === false && !peer.external;
}

/** The export rule that lets the path through, if it may go there at all. */
export function exportRule(family: BgpFamily, path: Candidate, to: ExportTarget): FilterRule | undefined {
  if (cameFrom(path, to)) return undefined;
  if (path.peer?.vpn !== undefined && path.peer.vpn !== to.peer.vpn) return undefined;
  if (isReflected(path, to) && !path.source.routeReflectorClient && !to.neighbor.routeReflectorClient)
    return undefined;
  const isForbidden = (community: number): boolean =>
    community === Community.noAdvertise ||
    (to.peer.external && (community === Community.noExport || community === Community.noExportSubconfed));
  if (path.attributes.communities?.some(isForbidden)) return undefined;
  return acceptingRule(to.neighbor.export ?? [], family, path.nlri, path.attributes);
}

/**
 * The next hop to send, or undefined if the peer can accept none. VPN and MCAST-VPN routes keep their next hop even
 * between ASes: it names the PE, and tunnels are not segmented.
 */
export function exportedNextHop(family: BgpFamily, path: Candidate, to: ExportTarget): Address | undefined {
  const { kind, version } = FAMILIES[family];
  const fits = (address: Address): boolean => {
    if (kind === 'mvpn' || familyOf(address) === version) return true;
    return version === 4 ? to.open.extendedNextHop.includes(family) : kind === 'vpn';
  };
  const { nextHop } = path.attributes;
  // A link-local next hop means nothing on another link.
  const isOfOneLink = nextHop !== undefined && needsZone(nextHop);
  const isSelf =
    kind === 'prefix' &&
    (to.peer.external || isOfOneLink || (to.neighbor.nextHopSelf && !isReflected(path, to)));
  // Over an IPv4 core, a PE's route to IPv6 sources names it by a mapped address (RFC 4798 §2).
  const namesPe = version === 6 && path.attributes.routeImport !== undefined && to.neighbor.bierDomain;
  if (nextHop !== undefined && !isSelf)
    return (fits(nextHop) || namesPe) && !isOfOneLink ? nextHop : undefined;
  const own = to.localAddresses.filter(fits);
  const routable = own.filter((address) => !needsZone(address));
  if (kind !== 'prefix') return routable[0];
  // An unnumbered link's IPv4 address, if it has one, is a borrowed one that the neighbour has no route to.
  const linkLocal = own.find(needsZone);
  if (linkLocal !== undefined) return routable.find((address) => familyOf(address) === 6) ?? linkLocal;
  return own.find((address) => familyOf(address) === version) ?? own[0];
}

/** RFC 2545 §3: the address that follows this router's own IPv6 next hop, on a link-local session. */
export function linkLocalNextHop(family: BgpFamily, nextHop: Address, to: ExportTarget): Address | undefined {
  const isOwn = familyOf(nextHop) === 6 && to.localAddresses.includes(nextHop);
  return isOwn && FAMILIES[family].kind === 'prefix' ? to.localAddresses.find(needsZone) : undefined;
}

function forInternalPeer(core: Core, path: Candidate, to: ExportTarget): Attributes {
  const { localPref = DEFAULT_LOCAL_PREF, originatorId, clusterList = [] } = path.attributes;
  if (!isReflected(path, to)) return { localPref };
  return {
    localPref,
    originatorId: originatorId ?? path.peer?.routerId,
    clusterList: [core.config.clusterId, ...clusterList],
  };
}

function forExternalPeer(
  core: Core,
  { attributes: { asPath = [], med } }: Candidate,
  rule: FilterRule,
): Attributes {
  return {
    asPath: prepend(asPath, Array<number>(1 + (rule.prepend ?? 0)).fill(core.config.as)),
    med: asPath.length === 0 ? med : undefined,
    localPref: undefined,
    originatorId: undefined,
    clusterList: undefined,
  };
}

export function exportedAttributes(
  core: Core,
  path: Candidate,
  to: ExportTarget,
  rule: FilterRule,
): WireAttributes {
  const { external } = to.peer;
  const base = external ? path.attributes : (path.internal ?? path.attributes);
  const changes = external ? forExternalPeer(core, path, rule) : forInternalPeer(core, path, to);
  if (path.peer)
    for (const rewrite of core.rewrites.values()) Object.assign(changes, rewrite(path, to.peer, path.nlri));
  Object.assign(changes, changesOf(rule, base));
  const changed = core.carried.change(base, changes);
  const attributes = to.neighbor.bierDomain ? changed : withoutDomainAttributes(core.carried, changed);
  return external ? { ...attributes, carried: withoutLocalCommunities(attributes.carried) } : attributes;
}
