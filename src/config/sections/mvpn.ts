import type { z } from 'zod';
import type { Encapsulation } from '../../bier/header.js';
import type { Address } from '../../net/address.js';
import {
  parseRouteDistinguisher,
  parseRouteTarget,
  ZERO_RD,
  type RouteDistinguisher,
  type RouteTarget,
} from '../../net/vpn-identifiers.js';
import * as field from '../fields.js';
import type { Path, Report } from '../problems.js';

/** All export targets must fit in an UPDATE of 4,096 bytes, beside the other attributes. */
const MAX_EXPORT_TARGETS = 128;
const BITS_PER_SECOND: Readonly<Record<string, number>> = { '': 1, k: 1e3, m: 1e6, g: 1e9 };

const rate = field.scalar('a rate with its unit, as 500kbps or 2mbps', (text) => {
  if (text === '0') return 0;
  const [, amount, unit] = /^(\d{1,12}(?:\.\d+)?) ?([kmg]?)bps$/.exec(text.toLowerCase()) ?? [];
  return unit === undefined ? undefined : Number(amount) * (BITS_PER_SECOND[unit] ?? 1);
});

const targets = field
  .list(field.scalar('a route target, as 65000:100 or 192.0.2.1:100', parseRouteTarget))
  .default([]);

export const mvpnSection = field.mapping({
  rd: field.scalar('a route distinguisher, as 65000:1 or 192.0.2.1:1', parseRouteDistinguisher).optional(),
  'route-targets': targets,
  'import-targets': targets,
  'export-targets': targets,
  profile: field.choice(['vendor', 'rfc']).default('vendor'),
  'upstream-selection': field.choice(['best', 'highest', 'hash']).optional(),
  tunnel: field.choice(['selective', 'inclusive', 'wildcard']).default('selective'),
  'switch-to-selective': field
    .mapping({ threshold: rate.default(0), 'hold-down': field.duration(0, 3_600_000).default(60_000) })
    .optional(),
  'switch-delay': field.duration(0, 60_000).default(3000),
  'dual-root': field
    .mapping({
      period: field.duration(1, 60_000).default(100),
      revert: field.boolean.default(true),
      'wait-to-restore': field.duration(0, 86_400_000).default(10_000),
      'preferred-root': field.unicastAddress.optional(),
    })
    .optional(),
  'any-source': field.choice(['spt-only', 'rpt-spt']).default('spt-only'),
  'source-timeout': field.duration(2000, 86_400_000).default(210_000),
  'source-family': field.choice(['unicast', 'multicast']).optional(),
  'source-attribute': field.choice(['prefix-sid', 'msid']).optional(),
  'msid-prefix-length': field.integer(0, 128).default(108),
  'code-points': field
    .mapping({
      'src-dt4': field.integer(0, 0xffff).default(0x45),
      'src-dt6': field.integer(0, 0xffff).default(0x44),
    })
    .prefault({}),
});
type MvpnSection = z.output<typeof mvpnSection>;

export type TunnelKind = MvpnSection['tunnel'];

export interface DualRootConfig {
  readonly period: number;
  readonly revert: boolean;
  readonly waitToRestore: number;
  /** The BFR-prefix of the PE that is the primary whenever it is a candidate. */
  readonly preferredRoot?: Address;
}

/** Times are in milliseconds. */
export interface MvpnConfig {
  readonly rd: RouteDistinguisher;
  readonly importTargets: readonly RouteTarget[];
  readonly exportTargets: readonly RouteTarget[];
  readonly profile: MvpnSection['profile'];
  readonly upstreamSelection: NonNullable<MvpnSection['upstream-selection']>;
  /** The kind of tunnel that a new flow starts on. */
  readonly tunnel: TunnelKind;
  /**
   * A flow has a selective tunnel while its rate reaches `threshold` bits a second, and for `holdDown`
   * afterwards.
   */
  readonly switchToSelective?: { readonly threshold: number; readonly holdDown: number };
  readonly switchDelay: number;
  readonly dualRoot?: DualRootConfig;
  readonly anySource: MvpnSection['any-source'];
  readonly sourceTimeout: number;
  /** If absent, unicast, except for kernel routes and a default route in `public`. */
  readonly sourceFamily?: MvpnSection['source-family'];
  readonly sourceAttribute: NonNullable<MvpnSection['source-attribute']>;
  readonly msidPrefixLength: number;
  /** The SRv6 behaviours Src.DT4 and Src.DT6, by customer family. */
  readonly behaviors: { readonly 4: number; readonly 6: number };
}

function checkIdentity(config: MvpnConfig, isPublic: boolean, path: Path, report: Report): void {
  if (isPublic && config.rd !== ZERO_RD) {
    report([...path, 'rd'], `the public instance always uses ${ZERO_RD}; remove rd`);
  }
  if (!isPublic && config.rd === ZERO_RD) {
    report(path, `a VPN needs a route distinguisher other than ${ZERO_RD}; add rd, as 65000:1`);
  }
  if (!isPublic && (config.importTargets.length === 0 || config.exportTargets.length === 0)) {
    report(path, 'a VPN needs targets to import and to export; add route-targets, as [65000:100]');
  }
  if (config.exportTargets.length > MAX_EXPORT_TARGETS) {
    report(path, `there are more than ${MAX_EXPORT_TARGETS} targets to export; remove some`);
  }
}

function checkTunnels(config: MvpnConfig, path: Path, report: Report): void {
  if (config.tunnel === 'inclusive' && config.profile === 'rfc') {
    const what = 'in the rfc profile no leaf answers an inclusive tunnel';
    report([...path, 'tunnel'], `${what}; write wildcard, or use the vendor profile`);
  }
  if (config.tunnel === 'selective' && config.switchToSelective) {
    const what = 'flows already start on selective tunnels';
    report([...path, 'switch-to-selective'], `${what}; set tunnel to inclusive or wildcard`);
  }
}

export function resolveMvpn(
  section: MvpnSection,
  instance: string,
  subDomain: { readonly id: number; readonly 'bfr-id'?: number; readonly encapsulation: Encapsulation },
  path: Path,
  report: Report,
): MvpnConfig {
  const isPublic = instance === 'public';
  const switching = section['switch-to-selective'];
  const dual = section['dual-root'];
  const config: MvpnConfig = {
    rd: section.rd ?? ZERO_RD,
    importTargets: [...new Set([...section['route-targets'], ...section['import-targets']])],
    exportTargets: [...new Set([...section['route-targets'], ...section['export-targets']])],
    profile: section.profile,
    upstreamSelection:
      section['upstream-selection'] ?? (section.profile === 'rfc' && !isPublic ? 'highest' : 'best'),
    tunnel: section.tunnel,
    switchToSelective: switching && { threshold: switching.threshold, holdDown: switching['hold-down'] },
    switchDelay: section['switch-delay'],
    dualRoot: dual && {
      period: dual.period,
      revert: dual.revert,
      waitToRestore: dual['wait-to-restore'],
      preferredRoot: dual['preferred-root'],
    },
    anySource: section['any-source'],
    sourceTimeout: section['source-timeout'],
    sourceFamily: section['source-family'],
    sourceAttribute:
      section['source-attribute'] ?? (subDomain.encapsulation === 'g-bier' ? 'msid' : 'prefix-sid'),
    msidPrefixLength: section['msid-prefix-length'],
    behaviors: { 4: section['code-points']['src-dt4'], 6: section['code-points']['src-dt6'] },
  };
  checkIdentity(config, isPublic, path, report);
  checkTunnels(config, path, report);
  if (subDomain['bfr-id'] === undefined) {
    report(path, `a PE needs a BFR-id; add bfr-id to sub-domain ${subDomain.id}`);
  }
  return config;
}
