import type { z } from 'zod';
import { familyOf, formatPrefix, isMulticast, type Address, type Prefix } from '../../net/address.js';
import type { BfdTimers } from '../../net/liveness.js';
import { matcherOf } from '../../net/interface-pattern.js';
import { Claims, Quota } from '../checker.js';
import * as field from '../fields.js';
import { quote, type Path, type Report } from '../problems.js';
import { bfdSetting, resolveBfd } from './bfd.js';

const MAX_GROUP_RANGES = 1024;

const ALL_GROUPS = { 4: { address: '224.0.0.0', length: 4 }, 6: { address: 'ff00::', length: 8 } } as const;

export interface PimConfig {
  readonly interfaces: readonly PimInterfaceConfig[];
  /** Milliseconds. */
  readonly joinPruneInterval: number;
  readonly rendezvousPoints: readonly RendezvousPointConfig[];
}

export interface PimInterfaceConfig {
  readonly name: string;
  readonly drPriority: number;
  /** Milliseconds. */
  readonly helloInterval: number;
  readonly bfd?: BfdTimers;
}

export interface RendezvousPointConfig {
  readonly address: Address;
  readonly groups: readonly Prefix[];
  /** This router is the RP, even if none of its PIM interfaces has the address. */
  readonly local: boolean;
}

const drPriority = field.integer(0, 0xffff_ffff);
/** The hold time is 3.5 intervals, and must fit in 16 bits of seconds. */
const interval = field.duration(1000, 18_000_000);

export const pimSection = field.mapping({
  interfaces: field
    .nonEmptyList(
      field.mapping({
        name: field.interfaceName,
        'dr-priority': drPriority.optional(),
        'hello-interval': interval.optional(),
        bfd: bfdSetting,
      }),
      'leave it out to run PIM on every interface of the instance',
    )
    .optional(),
  'dr-priority': drPriority.default(1),
  'hello-interval': interval.default(30_000),
  bfd: bfdSetting,
  'join-prune-interval': interval.default(60_000),
  'rendezvous-points': field
    .list(
      field.mapping({
        address: field.unicastAddress,
        groups: field.nonEmptyList(field.prefix, 'leave it out for every group').optional(),
        local: field.boolean.default(false),
      }),
    )
    .default([]),
});
type PimSection = z.output<typeof pimSection>;

function resolveInterfaces(
  section: PimSection,
  ports: readonly string[],
  path: Path,
  report: Report,
): PimInterfaceConfig[] {
  const names = new Claims(report, 'list the interface once');
  section.interfaces?.forEach(({ name }, index) => {
    const at = [...path, 'interfaces', index, 'name'];
    names.claim(name, at);
    if (!matcherOf(ports)(name))
      report(at, `${quote(name)} is not in this instance; name one of its interfaces`);
  });
  const entries: NonNullable<PimSection['interfaces']> =
    section.interfaces ?? ports.map((name) => ({ name }));
  return entries.map((entry) => ({
    name: entry.name,
    drPriority: entry['dr-priority'] ?? section['dr-priority'],
    helloInterval: entry['hello-interval'] ?? section['hello-interval'],
    bfd: resolveBfd(entry.bfd, section.bfd),
  }));
}

function resolveRendezvousPoints(section: PimSection, path: Path, report: Report): RendezvousPointConfig[] {
  const ranges = new Claims(report, 'give each range of groups one RP');
  const quota = new Quota(report, MAX_GROUP_RANGES, 'ranges of groups');
  return section['rendezvous-points'].map(({ address, groups: listed, local }, index) => {
    const all = ALL_GROUPS[familyOf(address)];
    const groups = listed ?? [all];
    groups.forEach((range, position) => {
      const at = [...path, 'rendezvous-points', index, ...(listed ? ['groups', position] : ['address'])];
      const text = formatPrefix(range);
      ranges.claim(text, at);
      quota.take(text, at);
      if (
        familyOf(range.address) !== familyOf(address) ||
        !isMulticast(range.address) ||
        range.length < all.length
      ) {
        report(
          at,
          `${text} is not a range of IPv${familyOf(address)} groups; write one within ${formatPrefix(all)}`,
        );
      }
    });
    return { address, groups, local };
  });
}

/** `ports` are the interfaces of the instance. */
export function resolvePim(
  section: PimSection,
  ports: readonly string[],
  path: Path,
  report: Report,
): PimConfig {
  return {
    interfaces: resolveInterfaces(section, ports, path, report),
    joinPruneInterval: section['join-prune-interval'],
    rendezvousPoints: resolveRendezvousPoints(section, path, report),
  };
}
