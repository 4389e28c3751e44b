// The egress PE's side of one flow: the tunnel it comes on, and the routes that ask for it.
import { PmsiFlag, TunnelType } from '../../bgp/attributes.js';
import type { Route } from '../../bgp/client.js';
import { nameRoot } from '../../bier/roots.js';
import type { TunnelKind } from '../../config/sections/mvpn.js';
import type { Address } from '../../net/address.js';
import type { RouteDistinguisher } from '../../net/vpn-identifiers.js';
import { joinsTo, selectPair, type RootHistory } from './dual-root.js';
import { outerSourceOf, type ActiveSource, type TunnelRoute } from './imported-routes.js';
import { Reception } from './reception.js';
import { prevails } from './local-prefixes.js';
import type { Channel } from './settings.js';
import { selectUmh, type Umh } from './umh.js';
import type { VrfTables } from './vrf-tables.js';

/** What planning a flow needs. The routes to announce for it are added to `routes`. */
export interface LeafRequest {
  readonly channel: Channel;
  readonly history: RootHistory;
  readonly routes: Route[];
}

type Sender = Pick<Umh, 'pe' | 'rd'>;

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
  const selective = (source?: Address, group?: Address): TunnelRoute | undefined =>
    imported.tunnel({ type: 's-pmsi', rd, source, group, originator: pe });
  const wider = settings.isSsm(group) ? selective(source) : selective(undefined, group);
  return [selective(source, group), wider, selective(), member].filter((route) => route !== undefined);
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
  if (root === undefined) return refuse(`announces no ${settings.rfc8296 ? 'label' : 'outer source'}`);
  if (!outerSources.belongsTo(root, settings.instance))
    return refuse(`announces ${nameRoot(root)}, which has another use here`);
  if (outerSources.isReady(root, settings.instance)) return { root };
  return refuse(`announces ${nameRoot(root)}, which another instance is giving up`);
}

/** RFC 8534 §5.2: with LIR-pF, a wildcard is also answered as if the flow had a route of its own. */
function answersTo({ own }: VrfTables, route: TunnelRoute, { source, group }: Channel): Route[] {
  const { nlri, attributes } = route;
  if (nlri.type !== 's-pmsi' || !(flagsOf(route) & TRACKING_FLAGS)) return [];
  const isWildcard = nlri.source !== source || nlri.group !== group;
  if (!isWildcard || !(flagsOf(route) & PmsiFlag.leafInformationPerFlow)) return [own.leaf(route)];
  return [
    own.leaf(route),
    own.leaf({
      nlri: { type: 's-pmsi', rd: nlri.rd, source, group, originator: nlri.originator },
      attributes,
    }),
  ];
}

function kindOf({ nlri }: TunnelRoute, { source, group }: Channel): TunnelKind {
  if (nlri.type === 'intra-as-i-pmsi') return 'inclusive';
  return nlri.source === source && nlri.group === group ? 'selective' : 'wildcard';
}

/** Receives a flow on the tunnel that a PE sends it on, without a C-multicast join. */
function listenTo(vrf: VrfTables, channel: Channel, { pe, rd }: Sender, routes: Route[]): Reception {
  const covering = coveringRoutes(vrf, channel, pe, rd);
  const carrier = covering.find(hasTunnel);
  const check = carrier && checkRoot(vrf, carrier);
  const reception = new Reception(check ? check.problem : `no tunnel: ${pe} announces none for this flow`);
  reception.pe = pe;
  reception.rd = rd;
  if (!carrier || check?.root === undefined) return reception;
  reception.root = check.root;
  reception.tunnel = kindOf(carrier, channel);
  routes.push(...answersTo(vrf, carrier, channel));
  // A route without a tunnel may still ask who wants the flow (RFC 8534 §3).
  const tracker = covering.find((route) => hasTunnel(route) || flagsOf(route) & TRACKING_FLAGS);
  if (tracker && tracker !== carrier) routes.push(...answersTo(vrf, tracker, channel));
  return reception;
}

function listenToPair(
  vrf: VrfTables,
  { channel, routes }: LeafRequest,
  primary: Sender,
  second?: Sender,
): Reception {
  const reception = listenTo(vrf, channel, primary, routes);
  if (!second) return reception;
  const answers: Route[] = [];
  reception.standby = listenTo(vrf, channel, second, answers);
  if (reception.root === undefined || reception.root !== reception.standby.root) {
    routes.push(...answers);
  } else {
    // Every packet would be delivered twice.
    reception.standby = new Reception(`both roots have ${nameRoot(reception.root)}`);
    reception.standby.pe = second.pe;
  }
  return reception;
}

/** Receives a source from the first PE that announces it, without a C-multicast join (RFC 6514 §13.2). */
export function listenToAnnouncers(
  vrf: VrfTables,
  request: LeafRequest,
  announcers: readonly ActiveSource[],
): Reception | undefined {
  const [primary, standby] = selectPair(
    announcers,
    ([first]) => first,
    vrf.settings.dualRoot,
    request.history,
  );
  return primary && listenToPair(vrf, request, primary, standby);
}

function joinUmh(
  vrf: VrfTables,
  request: LeafRequest,
  towards: Address,
  candidates: readonly Umh[],
): Reception {
  const { channel, history, routes } = request;
  const { upstreamSelection, dualRoot } = vrf.settings;
  const select = (among: readonly Umh[]): Umh | undefined =>
    selectUmh(among, upstreamSelection, towards, channel.group);
  const [primary, standby] = selectPair(candidates, select, dualRoot, history);
  if (!primary)
    return new Reception(
      channel.source === undefined ? 'no route to the rendezvous point' : 'no route to the source',
    );
  const wasStandby = history.standbys.includes(primary.pe);
  routes.push(...joinsTo(vrf, channel, towards, { primary, standby, wasStandby, candidates }));
  const reception = listenToPair(vrf, request, primary, standby);
  reception.wasStandby = wasStandby;
  return reception;
}

/** Joins towards the source of an (S,G) or the RP of a (*,G), unless that is at this site. */
export function joinTowards(vrf: VrfTables, request: LeafRequest, towards: Address): Reception {
  const local = vrf.local.longestMatch(towards);
  const remote = vrf.umhRoutes.candidates(towards);
  const isLocal = local && prevails(local.value, remote);
  const reception = isLocal ? new Reception() : joinUmh(vrf, request, towards, remote?.routes ?? []);
  reception.towards = towards;
  return reception;
}

/** The Leaf A-D routes for inclusive tunnels, which every member originates whether or not it has receivers. */
export function answersToMembers(vrf: VrfTables): Route[] {
  const isAsked = (route: TunnelRoute): boolean =>
    vrf.settings.profile === 'vendor' || (flagsOf(route) & PmsiFlag.leafInformation) !== 0;
  return vrf.imported
    .members()
    .filter((route) => isAsked(route) && checkRoot(vrf, route).root !== undefined)
    .map((route) => vrf.own.leaf(route));
}
