// The egress PE's side of one flow: the tunnel it comes on, and the routes that ask for it.
import { PmsiFlag, TunnelType } from '../../bgp/attributes.js';
import type { Route } from '../../bgp/client.js';
import { nameRoot } from '../../bier/roots.js';
import type { TunnelKind } from '../../config/sections/mvpn.js';
import type { Address } from '../../net/address.js';
import type { RouteDistinguisher } from '../../net/vpn-identifiers.js';
import { joinsTo, selectPair, type RootHistory } from './dual-root.js';
import { outerSourceOf, type ActiveSource, type TunnelRoute } from './imported-routes.js';
import type { Channel } from './settings.js';
import { selectUpstream, type Upstream } from './upstream.js';
import type { VrfTables } from './vrf-tables.js';

export interface Reception {
  /** The source or RP whose unicast route decided it. */
  readonly towards?: Address;
  /** The upstream PE; absent where the source is local or unknown. */
  readonly pe?: Address;
  readonly rd?: RouteDistinguisher;
  readonly tunnel?: TunnelKind;
  /** The outer source to accept. */
  readonly root?: Address;
  readonly problem?: string;
  /** The second root, with `dual-root`. */
  readonly standby?: Reception;
  /** The upstream PE was first joined as the standby. */
  readonly wasStandby?: boolean;
}

/** A reception, with the routes to announce for it. */
export interface LeafPlan extends Reception {
  readonly routes: readonly Route[];
}

type Sender = Pick<Upstream, 'pe' | 'rd'>;

type RootCheck = { root: Address; problem?: undefined } | { root?: undefined; problem: string };

const TRACKING_FLAGS = PmsiFlag.leafInformation | PmsiFlag.leafInformationPerFlow;

function flagsOf({ attributes }: TunnelRoute): number {
  return attributes.pmsiTunnel?.flags ?? 0;
}

function hasTunnel({ attributes }: TunnelRoute): boolean {
  return (attributes.pmsiTunnel?.tunnelType ?? TunnelType.none) !== TunnelType.none;
}

/** The PE's routes that cover a flow, most specific first (RFC 6625 §3.2). */
function coveringRoutes(
  { imported, settings }: VrfTables,
  { source, group }: Channel,
  pe: Address,
  unicastRd: RouteDistinguisher,
): TunnelRoute[] {
  const member = imported.member(pe, unicastRd);
  const rd = member?.nlri.rd ?? unicastRd;
  const patterns = [{ source, group }, settings.isSsm(group) ? { source } : { group }, {}];
  const selective = patterns.map((pattern) =>
    imported.tunnel({ type: 's-pmsi', rd, originator: pe, ...pattern }),
  );
  return [...selective, member].filter((route) => route !== undefined);
}

/** A leaf may ask for a bit only if it can tell that the root's packets are of this instance. */
function checkRoot(
  { imported, settings, outerSources }: VrfTables,
  { nlri, attributes }: TunnelRoute,
): RootCheck {
  const refuse = (reason: string): RootCheck => ({ problem: `no tunnel: ${nlri.originator} ${reason}` });
  const bier = attributes.pmsiTunnel?.bier;
  if (!bier) return refuse('does not use BIER');
  if (bier.subDomain !== settings.subDomain) return refuse(`uses sub-domain ${bier.subDomain}`);
  const member = imported.tunnel({ type: 'intra-as-i-pmsi', rd: nlri.rd, originator: nlri.originator });
  const root = outerSourceOf(attributes, settings) ?? (member && outerSourceOf(member.attributes, settings));
  if (root === undefined) return refuse(`announces no ${settings.native ? 'label' : 'outer source'}`);
  if (outerSources.belongsTo(root, settings.instance)) return { root };
  return refuse(`announces ${nameRoot(root)}, which has another use here`);
}

/** RFC 8534 §5.2: with LIR-pF, a wildcard is also answered as if the flow had a route of its own. */
function answersTo({ own }: VrfTables, route: TunnelRoute, { source, group }: Channel): Route[] {
  const { nlri, attributes } = route;
  if (nlri.type !== 's-pmsi' || !(flagsOf(route) & TRACKING_FLAGS)) return [];
  const isWildcard = nlri.source !== source || nlri.group !== group;
  if (!isWildcard || !(flagsOf(route) & PmsiFlag.leafInformationPerFlow)) return [own.leaf(route)];
  return [own.leaf(route), own.leaf({ nlri: { ...nlri, source, group }, attributes })];
}

function kindOf({ nlri }: TunnelRoute, { source, group }: Channel): TunnelKind {
  if (nlri.type === 'intra-as-i-pmsi') return 'inclusive';
  return nlri.source === source && nlri.group === group ? 'selective' : 'wildcard';
}

/** Takes a flow from the tunnel that a PE sends it on, without joining. */
function listenTo(vrf: VrfTables, channel: Channel, { pe, rd }: Sender): LeafPlan {
  const covering = coveringRoutes(vrf, channel, pe, rd);
  const carrier = covering.find(hasTunnel);
  if (!carrier) return { pe, rd, routes: [], problem: `no tunnel: ${pe} announces none for this flow` };
  const { root, problem } = checkRoot(vrf, carrier);
  if (root === undefined) return { pe, rd, routes: [], problem };
  // A route without a tunnel may still ask who wants the flow (RFC 8534 §3).
  const tracker = covering.find((route) => hasTunnel(route) || flagsOf(route) & TRACKING_FLAGS) ?? carrier;
  const routes = [...new Set([carrier, tracker])].flatMap((route) => answersTo(vrf, route, channel));
  return { pe, rd, root, routes, tunnel: kindOf(carrier, channel) };
}

function listenToPair(vrf: VrfTables, channel: Channel, primary: Sender, second?: Sender): LeafPlan {
  const plan = listenTo(vrf, channel, primary);
  if (!second) return plan;
  const { routes, ...standby } = listenTo(vrf, channel, second);
  if (standby.root === undefined || standby.root !== plan.root)
    return { ...plan, standby, routes: [...plan.routes, ...routes] };
  // Every packet would be delivered twice.
  return { ...plan, standby: { pe: second.pe, problem: `both roots have ${nameRoot(standby.root)}` } };
}

/** Takes a source from the first of the PEs that announce it, without joining (RFC 6514 §13.2). */
export function listenToAnnouncers(
  vrf: VrfTables,
  channel: Channel,
  announcers: readonly ActiveSource[],
  history: RootHistory,
): LeafPlan | undefined {
  const [primary, standby] = selectPair(announcers, ([first]) => first, vrf.settings.dualRoot, history);
  return primary && listenToPair(vrf, channel, primary, standby);
}

/** Joins towards the source of an (S,G) or the RP of a (*,G), unless that is at this site. */
export function joinTowards(
  vrf: VrfTables,
  channel: Channel,
  towards: Address,
  history: RootHistory,
): LeafPlan {
  const { upstreamSelection, dualRoot } = vrf.settings;
  const local = vrf.local.longestMatch(towards);
  const remote = vrf.upstreams.candidates(towards);
  if (local && local.length >= (remote?.length ?? 0)) return { towards, routes: [] };
  const candidates = remote?.routes ?? [];
  const select = (among: readonly Upstream[]): Upstream | undefined =>
    selectUpstream(among, upstreamSelection, towards, channel.group);
  const [primary, standby] = selectPair(candidates, select, dualRoot, history);
  if (!primary) {
    const what = channel.source === undefined ? 'rendezvous point' : 'source';
    return { towards, routes: [], problem: `no route to the ${what}` };
  }
  const plan = listenToPair(vrf, channel, primary, standby);
  const wasStandby = history.standbys.includes(primary.pe);
  const joins = joinsTo(vrf, channel, towards, { primary, standby, wasStandby, candidates });
  return { ...plan, towards, wasStandby, routes: [...joins, ...plan.routes] };
}

/** The answers to inclusive tunnels, which every member gives whether or not it has receivers. */
export function answersToMembers(vrf: VrfTables): Route[] {
  const isAsked = (route: TunnelRoute): boolean =>
    vrf.settings.profile === 'vendor' || (flagsOf(route) & PmsiFlag.leafInformation) !== 0;
  return vrf.imported
    .members()
    .filter((route) => isAsked(route) && checkRoot(vrf, route).root !== undefined)
    .map((route) => vrf.own.leaf(route));
}
