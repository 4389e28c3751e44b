import type { z } from 'zod';
import { familyOf, parseAddress, type Address, type Prefix } from '../../net/address.js';
import { Claims, Quota, type Checker } from '../checker.js';
import * as field from '../fields.js';
import type { Path, Report } from '../problems.js';
import { bgpBierSection, resolveBgpBier, type BgpBierConfig, type BgpRouter } from './bgp-bier.js';
import {
  type BgpEndpoint,
  type BgpListen,
  checkUnnumbered,
  endpointKeys,
  listenSection,
  listensFor,
  resolveEndpoint,
} from './bgp-endpoints.js';
import {
  ACCEPT_ALL,
  BGP_FAMILIES,
  exportFilter,
  families,
  importFilter,
  selectingFilter,
  type BgpFamily,
  type Filter,
} from './bgp-filter.js';

export const MAX_BGP_NEIGHBORS = 4096;

export interface BgpConfig {
  readonly as: number;
  readonly routerId: Address;
  readonly clusterId: Address;
  /** Absent if the router only calls its neighbours. */
  readonly listen?: BgpListen;
  readonly neighbors: readonly BgpNeighborConfig[];
  readonly networks: readonly Prefix[];
  /** The unicast routes that go into the kernel. */
  readonly install: Filter;
  readonly redistribute: BgpRedistribution;
  /** Absent if the router does not announce itself as a BFR. */
  readonly bier?: BgpBierConfig;
  readonly codePoints: BgpCodePoints;
}

export interface BgpRedistribution {
  /** The protocol that routes are taken `from` and put `into`. */
  readonly igp: string;
  readonly from?: Filter;
  readonly into?: Filter;
  readonly metric: number;
}

export interface BgpNeighborConfig extends BgpEndpoint {
  readonly as: number;
  readonly password?: string;
  readonly passive: boolean;
  readonly gracefulRestart: boolean;
  /** 0 for no keepalives. */
  readonly holdSeconds: number;
  /** A neighbour outside the BIER domain has no VPN or MCAST-VPN family. */
  readonly families: readonly BgpFamily[];
  /** The configured families that `families` leaves out for that reason. */
  readonly unusedFamilies: readonly BgpFamily[];
  readonly routeReflectorClient: boolean;
  readonly nextHopSelf: boolean;
  /**
   * Whether the neighbour is inside the BIER domain. Only then do VPN routes and BIER attributes cross the
   * session.
   */
  readonly bierDomain: boolean;
  /** `bier-domain: true` is explicit, so it also holds for a neighbour behind a VPN's access port. */
  readonly isDomainStated: boolean;
  /** Set by the daemon for a neighbour outside the domain: the VPN whose access port leads to that neighbour. */
  readonly vpn?: string;
  readonly maxPrefixes: number;
  /** Without a filter, no route passes in that direction (RFC 8212 §3). */
  readonly import?: Filter;
  readonly export?: Filter;
}

export interface BgpCodePoints {
  readonly msidAttribute: number;
  readonly msidSubTlv: number;
}

export const DEFAULT_BGP_CODE_POINTS: BgpCodePoints = { msidAttribute: 255, msidSubTlv: 1 };

// AS 0 (RFC 7607) and the last AS number (RFC 7300) are reserved.
const asNumber = field
  .integer(1, 0xfffffffe)
  .refine((as) => as !== 23456, '23456 only stands in for four-byte numbers; write the real one');

const identifier = field.scalar('four bytes that are not all zero, as 192.0.2.1', (text) => {
  const parsed = parseAddress(text);
  return parsed !== undefined && familyOf(parsed) === 4 && parsed !== '0.0.0.0' ? parsed : undefined;
});

const holdTime = field
  .duration(0, 65_535_000)
  .refine(
    (ms) => ms % 1000 === 0 && (ms === 0 || ms >= 3000),
    'write whole seconds: at least 3s, or 0s for none',
  );

const neighborSection = field.mapping({
  ...endpointKeys,
  as: asNumber,
  password: field.text(80).optional(),
  passive: field.boolean.default(false),
  'graceful-restart': field.boolean.default(true),
  'hold-time': holdTime.default(90_000),
  families: families.optional(),
  'route-reflector-client': field.boolean.default(false),
  'next-hop-self': field.boolean.default(false),
  'bier-domain': field.boolean.optional(),
  'max-prefixes': field.integer(1, 100_000_000).default(1_000_000),
  import: importFilter.optional(),
  export: exportFilter.optional(),
});

const codePointsSection = field.mapping({
  // The lower codes are assigned, and 67 is G-BIER's other attribute.
  'msid-attribute': field
    .integer(42, 255)
    .refine((code) => code !== 67, '67 is the G-BIER path attribute; write the code of the MSID attribute')
    .default(DEFAULT_BGP_CODE_POINTS.msidAttribute),
  'msid-sub-tlv': field.integer(0, 255).default(DEFAULT_BGP_CODE_POINTS.msidSubTlv),
});

const redistributeSection = field.mapping({
  'from-isis': importFilter.optional(),
  'to-isis': selectingFilter.optional(),
  'isis-metric': field.integer(0, 0xfe000000).default(10),
});

export const bgpSection = field.mapping({
  as: asNumber,
  'router-id': identifier,
  'cluster-id': identifier.optional(),
  listen: listenSection,
  neighbors: field.list(neighborSection).default([]),
  networks: field.list(field.prefix).default([]),
  install: selectingFilter.optional(),
  redistribute: redistributeSection.prefault({}),
  bier: bgpBierSection.optional(),
  'code-points': codePointsSection.prefault({}),
});

function resolveNeighbor(
  section: z.output<typeof neighborSection>,
  path: Path,
  own: { as: number; prefix: Address; listen: BgpListen | undefined },
  report: Report,
): BgpNeighborConfig {
  const internal = section.as === own.as;
  const endpoint = resolveEndpoint(section, { ...own, isInternal: internal }, path, report);
  if (section.passive && !listensFor(own.listen, endpoint)) {
    const why = own.listen ? `it cannot call ${own.listen.address}` : 'bgp.listen is none';
    report(
      [...path, 'passive'],
      `the neighbour has to call, but ${why}; remove this key, or change bgp.listen`,
    );
  }
  if (section['route-reflector-client'] && !internal) {
    report(
      [...path, 'route-reflector-client'],
      `only a neighbour in AS ${own.as} can be a client; remove this key`,
    );
  }
  section.export?.forEach((rule, index) => {
    const [key, kind] = internal ? ['prepend', 'EBGP'] : ['local-pref', 'IBGP'];
    if ((internal ? rule.prepend : rule.localPref) === undefined) return;
    report([...path, 'export', index, key], `applies only to ${kind} neighbours; remove this key`);
  });
  const bierDomain = section['bier-domain'] ?? internal; // RFC 9793 §7
  const isUsable = (family: BgpFamily): boolean => bierDomain || !family.includes('vpn');
  const unfiltered = internal || bierDomain ? ACCEPT_ALL : undefined;
  return {
    ...endpoint,
    as: section.as,
    password: section.password,
    passive: section.passive,
    gracefulRestart: section['graceful-restart'],
    holdSeconds: section['hold-time'] / 1000,
    families: BGP_FAMILIES.filter(
      (family) => isUsable(family) && (section.families?.includes(family) ?? true),
    ),
    unusedFamilies: section.families?.filter((family) => !isUsable(family)) ?? [],
    routeReflectorClient: section['route-reflector-client'],
    nextHopSelf: section['next-hop-self'],
    bierDomain,
    isDomainStated: section['bier-domain'] === true,
    maxPrefixes: section['max-prefixes'],
    import: section.import ?? unfiltered,
    export: section.export ?? unfiltered,
  };
}

export function resolveBgp(
  section: z.output<typeof bgpSection>,
  router: BgpRouter,
  { report }: Checker,
): BgpConfig {
  const { redistribute } = section;
  for (const key of ['from-isis', 'to-isis'] as const) {
    if (!redistribute[key] || router.hasIsis) continue;
    report(['bgp', 'redistribute', key], 'IS-IS is not configured; add an isis section, or remove this key');
  }
  const addresses = new Claims(report, 'list each neighbour once');
  const quota = new Quota(report, MAX_BGP_NEIGHBORS, 'BGP neighbours');
  const codePoints = section['code-points'];
  const own = { as: section.as, prefix: router.prefix, listen: section.listen };
  const neighbors = section.neighbors.map((written, index) => {
    const path = ['bgp', 'neighbors', index];
    const neighbor = resolveNeighbor(written, path, own, report);
    addresses.claim(neighbor.address, [...path, written.address === undefined ? 'interface' : 'address']);
    quota.take(neighbor.address, path);
    return neighbor;
  });
  checkUnnumbered(neighbors, report);
  // A list of routers means that unicast routing is another program's job.
  const isRoutedByOthers = router.subDomains.some(({ routers }) => routers.length > 0);
  return {
    as: section.as,
    routerId: section['router-id'],
    clusterId: section['cluster-id'] ?? section['router-id'],
    listen: section.listen,
    neighbors,
    networks: section.networks,
    install: section.install ?? (isRoutedByOthers ? [] : ACCEPT_ALL),
    redistribute: {
      igp: 'isis',
      from: redistribute['from-isis'],
      into: redistribute['to-isis'],
      metric: redistribute['isis-metric'],
    },
    bier: section.bier && resolveBgpBier(section.bier, router, report),
    codePoints: { msidAttribute: codePoints['msid-attribute'], msidSubTlv: codePoints['msid-sub-tlv'] },
  };
}
