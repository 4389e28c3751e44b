import type { z } from 'zod';
import { LIMITS } from '../../bier/limits.js';
import type { BfdTimers } from '../../net/liveness.js';
import { Claims, Quota, type Checker } from '../checker.js';
import * as field from '../fields.js';
import type { Path, Report } from '../problems.js';
import { bfdSetting, resolveBfd } from './bfd.js';
import type { SpfDelays } from './spf.js';

export type IsisLevel = 1 | 2;

const ALGORITHMS = [
  'hmac-md5',
  'hmac-sha-1',
  'hmac-sha-224',
  'hmac-sha-256',
  'hmac-sha-384',
  'hmac-sha-512',
] as const;

export interface IsisKey {
  readonly algorithm: (typeof ALGORITHMS)[number];
  /** Not sent with HMAC-MD5. */
  readonly id: number;
  readonly secret: string;
}

/** The types of the BIER sub-sub-TLVs that IANA has not assigned. */
export interface IsisCodePoints {
  readonly endBier: number;
  readonly encapsulation: number;
  readonly mpra: number;
  readonly nonMpls: number;
  readonly bfrIdRange: number;
  /** Absent if it is not configured and another sub-sub-TLV uses its default type. */
  readonly mtu?: number;
}

export const DEFAULT_ISIS_CODE_POINTS: Required<IsisCodePoints> = {
  endBier: 3,
  encapsulation: 6,
  mpra: 7,
  bfrIdRange: 8,
  nonMpls: 42,
  mtu: 43,
};

export interface IsisInterfaceConfig {
  readonly name: string;
  readonly network: 'point-to-point' | 'broadcast';
  readonly levels: readonly IsisLevel[];
  readonly metric: number;
  readonly priority: number;
  readonly passive: boolean;
  readonly helloInterval: number;
  readonly helloMultiplier: number;
  readonly helloPadding: boolean;
  /** The keys for hellos. The first key signs, and every key is accepted. */
  readonly keys: readonly IsisKey[];
  readonly bfd?: BfdTimers;
}

/** Times are in milliseconds. */
export interface IsisConfig {
  /** As `0000.0000.0001`. */
  readonly systemId: string;
  /** In hexadecimal, without dots. */
  readonly areas: readonly string[];
  readonly levels: readonly IsisLevel[];
  /** If absent, the machine's host name. */
  readonly hostname?: string;
  readonly multiTopology: boolean;
  /** If absent, the unicast topology of the BFR-prefix's family. */
  readonly topology?: number;
  readonly overload: boolean;
  readonly leakIntoLevel1: 'bier' | 'all' | 'none';
  readonly acceptReadvertisedBier: boolean;
  readonly purgeOriginator: boolean;
  readonly loopFreeAlternates: boolean;
  readonly lspLifetime: number;
  readonly lspMtu: number;
  readonly maxLsps: number;
  readonly spf: SpfDelays;
  /** The keys for LSPs and SNPs. */
  readonly keys: Readonly<Record<IsisLevel, readonly IsisKey[]>>;
  readonly codePoints: IsisCodePoints;
  readonly interfaces: readonly IsisInterfaceConfig[];
}

const MAX_AREAS = 3;
/** A pseudonode's number is one byte, and 0 is the router itself. */
const MAX_BROADCAST_INTERFACES = 255;

const net = field.scalar('a NET: area, six-byte system id and 00, as 49.0001.0000.0000.0001.00', (text) => {
  if (!/^([\da-f]{2})+(\.([\da-f]{2})+)*$/i.test(text)) return undefined;
  const digits = text.toLowerCase().replaceAll('.', '');
  const [, area, ...systemId] = /^(.{2,26})(.{4})(.{4})(.{4})00$/.exec(digits) ?? [];
  return area === undefined ? undefined : { area, systemId: systemId.join('.') };
});

const levels = field
  .choice([1, 2, '1-2'])
  .transform((level): IsisLevel[] => (level === '1-2' ? [1, 2] : [level]));

const keys = field.list(
  field
    .mapping({
      algorithm: field.choice(ALGORITHMS),
      'key-id': field.integer(0, 65535).default(1),
      key: field.text(255),
    })
    .transform(({ algorithm, 'key-id': id, key }): IsisKey => ({ algorithm, id, secret: key })),
);

const interfaceSection = field.mapping({
  name: field.interfaceName,
  network: field.choice(['broadcast', 'point-to-point']).default('broadcast'),
  level: levels.optional(),
  // 2^24 - 1 takes a link out of SPF (RFC 5305 §3).
  metric: field.integer(1, 0xfffffe).default(10),
  priority: field.integer(0, 127).default(64),
  passive: field.boolean.default(false),
  'hello-interval': field.duration(100, 600_000).default(3000),
  'hello-multiplier': field.integer(2, 100).default(10),
  'hello-padding': field.boolean.default(true),
  authentication: keys.optional(),
  bfd: bfdSetting,
});
type InterfaceSection = z.output<typeof interfaceSection>;

const spfDelay = field.duration(0, 60_000);
/** IANA has assigned 1 (MPLS encapsulation) and 2 (PHP request). */
const codePoint = field.integer(3, 255);

export const isisSection = field.mapping({
  net: field.nonEmptyList(net, 'write a NET, as 49.0001.0000.0000.0001.00'),
  level: levels.default([2]),
  hostname: field.name.optional(),
  'multi-topology': field.boolean.default(false),
  topology: field.integer(0, 4095).optional(),
  overload: field.boolean.default(false),
  'leak-into-level-1': field.choice(['bier', 'all', 'none']).default('bier'),
  'accept-readvertised-bier': field.boolean.default(false),
  'purge-originator': field.boolean.default(true),
  'loop-free-alternates': field.boolean.default(true),
  bfd: bfdSetting,
  'lsp-lifetime': field.duration(30_000, 65_535_000).default(1_200_000),
  'lsp-mtu': field.integer(512, 9000).default(1492),
  'max-lsps': field.integer(1, 1_000_000).default(100_000),
  spf: field
    .mapping({
      'initial-delay': spfDelay.default(0),
      'short-delay': spfDelay.default(50),
      'long-delay': spfDelay.default(500),
      'time-to-learn': spfDelay.default(1000),
      'hold-down': spfDelay.default(3000),
    })
    .prefault({}),
  authentication: keys.default([]),
  'area-authentication': keys.optional(),
  'domain-authentication': keys.optional(),
  'code-points': field
    .mapping({
      'end-bier': codePoint.default(DEFAULT_ISIS_CODE_POINTS.endBier),
      encapsulation: codePoint.default(DEFAULT_ISIS_CODE_POINTS.encapsulation),
      mpra: codePoint.default(DEFAULT_ISIS_CODE_POINTS.mpra),
      'bfr-id-range': codePoint.default(DEFAULT_ISIS_CODE_POINTS.bfrIdRange),
      'non-mpls': codePoint.default(DEFAULT_ISIS_CODE_POINTS.nonMpls),
      mtu: codePoint.optional(),
    })
    .prefault({}),
  interfaces: field.list(field.named(interfaceSection)).optional(),
});
type IsisSection = z.output<typeof isisSection>;

function checkNets({ net: nets }: IsisSection, path: Path, report: Report): void {
  const areas = new Claims(report, 'list each area once');
  const quota = new Quota(report, MAX_AREAS, 'areas');
  nets.forEach(({ area, systemId }, index) => {
    areas.claim(area, [...path, index]);
    quota.take(area, [...path, index]);
    if (systemId === nets[0]?.systemId) return;
    report([...path, index], `a router has one system id; write ${nets[0]?.systemId} in every NET`);
  });
}

function resolveInterfaces(
  interfaces: readonly InterfaceSection[],
  section: IsisSection,
  path: Path,
  report: Report,
): IsisInterfaceConfig[] {
  const names = new Claims(report, 'list each interface once');
  const all = new Quota(report, LIMITS.ports, 'IS-IS interfaces');
  const remedy = 'give some network: point-to-point';
  const lans = new Quota(report, MAX_BROADCAST_INTERFACES, 'broadcast interfaces', remedy);
  return interfaces.map((each, index) => {
    const at = [...path, index];
    names.claim(each.name, at);
    all.take(each.name, at);
    if (each.network === 'broadcast' && !each.passive) lans.take(each.name, at);
    if (each.level?.some((level) => !section.level.includes(level))) {
      report([...at, 'level'], `the router runs only level ${section.level[0]}; set isis.level to 1-2`);
    }
    return {
      name: each.name,
      network: each.network,
      levels: each.level ?? section.level,
      metric: each.metric,
      priority: each.priority,
      passive: each.passive,
      helloInterval: each['hello-interval'],
      helloMultiplier: each['hello-multiplier'],
      helloPadding: each['hello-padding'],
      keys: each.authentication ?? section.authentication,
      bfd: each.passive ? undefined : resolveBfd(each.bfd, section.bfd),
    };
  });
}

export function resolveIsis(
  section: IsisSection,
  path: Path,
  coreInterfaces: readonly string[],
  checker: Checker,
): IsisConfig {
  const { report } = checker;
  const { spf, 'code-points': codePoints } = section;
  checkNets(section, [...path, 'net'], report);
  if (spf['hold-down'] <= spf['time-to-learn']) {
    report([...path, 'spf'], 'hold-down must be longer than time-to-learn; raise it');
  }
  const types = new Claims(report, 'give each sub-sub-TLV its own type');
  for (const [key, type] of Object.entries(codePoints)) types.claim(type, [...path, 'code-points', key]);
  const { mtu: mtuType } = DEFAULT_ISIS_CODE_POINTS;

  const interfaces =
    section.interfaces ?? [...new Set(coreInterfaces)].map((name) => interfaceSection.parse({ name }));
  return {
    systemId: section.net[0]?.systemId ?? '',
    areas: section.net.map(({ area }) => area),
    levels: section.level,
    hostname: section.hostname,
    multiTopology: section['multi-topology'] || Boolean(section.topology),
    topology: section.topology,
    overload: section.overload,
    leakIntoLevel1: section['leak-into-level-1'],
    acceptReadvertisedBier: section['accept-readvertised-bier'],
    purgeOriginator: section['purge-originator'],
    loopFreeAlternates: section['loop-free-alternates'],
    lspLifetime: section['lsp-lifetime'],
    lspMtu: section['lsp-mtu'],
    maxLsps: section['max-lsps'],
    spf: {
      initialDelay: spf['initial-delay'],
      shortDelay: spf['short-delay'],
      longDelay: spf['long-delay'],
      timeToLearn: spf['time-to-learn'],
      holdDown: spf['hold-down'],
    },
    keys: {
      1: section['area-authentication'] ?? section.authentication,
      2: section['domain-authentication'] ?? section.authentication,
    },
    codePoints: {
      endBier: codePoints['end-bier'],
      encapsulation: codePoints.encapsulation,
      mpra: codePoints.mpra,
      nonMpls: codePoints['non-mpls'],
      mtu: codePoints.mtu ?? (Object.values(codePoints).includes(mtuType) ? undefined : mtuType),
      bfrIdRange: codePoints['bfr-id-range'],
    },
    interfaces: resolveInterfaces(interfaces, section, [...path, 'interfaces'], report),
  };
}
