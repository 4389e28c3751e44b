// What `bierctl show bgp` gets. Rows are built field by field, so that no password can reach one.
import { isUnnumbered } from '../config/sections/bgp-endpoints.js';
import { NAMED_COMMUNITIES } from '../config/sections/bgp-filter.js';
import type { Address } from '../net/address.js';
import { addressTarget } from '../net/vpn-identifiers.js';
import type { ZonedAddress } from '../net/zone.js';
import type { Attributes, BierSubDomain } from './attributes.js';
import { DEFAULT_LOCAL_PREF } from './best-path.js';
import { nextHopOf } from './client.js';
import { policyProblem } from './domain-edge.js';
import type { BgpFamily } from './families.js';
import type { Peer, PeerState } from './peer.js';
import type { Entry, LocRib } from './loc-rib.js';
import type { Candidate } from './path.js';

export interface NeighborRow {
  /** As it is configured: `fe80::%eth0` if it is unnumbered. */
  readonly address: ZonedAddress;
  readonly interface?: string;
  readonly port: number;
  /** Of an unnumbered neighbour, while the session is up. */
  readonly remoteAddress?: ZonedAddress;
  readonly as: number;
  readonly state: PeerState;
  readonly authenticated: boolean;
  readonly routeReflectorClient: boolean;
  /** The families that both sides advertised. */
  readonly families: readonly BgpFamily[];
  readonly routerId?: Address;
  readonly localAddress?: Address;
  readonly holdSeconds?: number;
  readonly upSeconds?: number;
  readonly received: number;
  readonly accepted: number;
  /** How many of the received routes are retained while the neighbour restarts. */
  readonly stale: number;
  readonly advertised: number;
  readonly timesEstablished: number;
  readonly lastError?: string;
  /** Why the configuration keeps routes from crossing the session, such as a missing policy. */
  readonly problem?: string;
}

type PlainField =
  'nextHop' | 'med' | 'originatorId' | 'clusterList' | 'routeTargets' | 'sourceAs' | 'unknownCodes';

export interface RouteRow extends Pick<
  Attributes,
  PlainField | 'pmsiTunnel' | 'serviceSid' | 'msid' | 'gBier'
> {
  readonly family: BgpFamily;
  readonly route: string;
  readonly state: 'best' | 'valid' | 'unreachable' | 'filtered';
  /** Why the path is `filtered`, if not by a filter rule. */
  readonly refusal?: string;
  /** Absent on this router's own routes. */
  readonly neighbor?: Address;
  readonly label?: number;
  readonly origin: string;
  /** A nested list is a set. */
  readonly asPath: readonly (number | readonly number[])[];
  readonly localPref: number;
  readonly communities?: readonly string[];
  readonly routeImport?: string;
  readonly bier?: readonly BierSubDomain[];
}

export function neighborRow(peer: Peer, now: number): NeighborRow {
  const { neighbor, exchange } = peer;
  const adjRibIn = exchange?.adjRibIn ?? peer.retention.adjRibIn;
  const adjRibsOut = [...(exchange?.adjRibsOut.values() ?? [])];
  return {
    address: neighbor.address,
    interface: neighbor.interface,
    port: neighbor.port,
    remoteAddress: isUnnumbered(neighbor) ? exchange?.session.connection.remoteAddress : undefined,
    as: neighbor.as,
    state: peer.state,
    authenticated: neighbor.password !== undefined,
    routeReflectorClient: neighbor.routeReflectorClient,
    families: exchange?.open.families ?? [],
    routerId: exchange?.open.routerId,
    localAddress: exchange?.session.connection.localAddresses[0],
    holdSeconds: exchange?.open.holdSeconds,
    upSeconds: exchange && Math.floor((now - exchange.since) / 1000),
    received: adjRibIn?.received ?? 0,
    accepted: adjRibIn?.accepted ?? 0,
    stale: adjRibIn?.stale ?? 0,
    advertised: adjRibsOut.reduce((sum, { advertised }) => sum + advertised, 0),
    timesEstablished: peer.timesEstablished,
    lastError: peer.lastError,
    problem: policyProblem(neighbor),
  };
}

function formatCommunity(community: number): string {
  const [name] = [...NAMED_COMMUNITIES].find(([, value]) => value === community) ?? [];
  return name ?? `${community >>> 16}:${community & 0xffff}`;
}

function stateOf(path: Candidate, { paths }: Entry): RouteRow['state'] {
  if (!path.accepted) return 'filtered';
  if (path === paths[0]) return 'best';
  return paths.includes(path) ? 'valid' : 'unreachable';
}

function routeRow(family: BgpFamily, entry: Entry, path: Candidate): RouteRow {
  const { attributes, nlri } = path;
  const { routeImport } = attributes;
  return {
    family,
    route: entry.key,
    state: stateOf(path, entry),
    refusal: path.accepted ? undefined : path.source.refusalOf?.(family, path),
    neighbor: path.peer?.address,
    nextHop: nextHopOf(path),
    label: nlri.type === 'vpn' ? nlri.label : undefined,
    origin: attributes.origin ?? 'igp',
    asPath: (attributes.asPath ?? []).flatMap<number | readonly number[]>(({ type, numbers }) =>
      type === 'set' ? [numbers] : numbers,
    ),
    localPref: attributes.localPref ?? DEFAULT_LOCAL_PREF,
    med: attributes.med,
    originatorId: attributes.originatorId,
    clusterList: attributes.clusterList,
    communities: attributes.communities?.map(formatCommunity),
    routeTargets: attributes.routeTargets,
    sourceAs: attributes.sourceAs,
    routeImport: routeImport && addressTarget(routeImport.address, routeImport.number),
    pmsiTunnel: attributes.pmsiTunnel,
    serviceSid: attributes.serviceSid,
    msid: attributes.msid,
    bier: attributes.bier?.subDomains.map(({ subDomain, bfrId, nextHop, encapsulations }) => ({
      subDomain,
      bfrId,
      nextHop,
      encapsulations: encapsulations.map((encapsulation) => ({ ...encapsulation, unknown: undefined })),
    })),
    gBier: attributes.gBier,
    unknownCodes: attributes.unknownCodes,
  };
}

/** The paths of each destination together, best first. Routes that come after the first row are left out. */
export function* routeRows(table: LocRib): Generator<RouteRow> {
  for (const entry of [...table.entries.values()]) {
    const paths = new Set([...entry.paths, ...entry.candidates]);
    yield* Array.from(paths, (path) => routeRow(table.family, entry, path));
  }
}
