import type { z } from 'zod';
import { familyOf, formatPrefix, isMulticast, type Address, type Prefix } from '../../net/address.js';
import { Claims } from '../checker.js';
import * as field from '../fields.js';
import type { Path, Report } from '../problems.js';

/** RFC 3376 §8. */
export interface QueryTimers {
  readonly robustness: number;
  readonly queryIntervalMs: number;
  readonly queryResponseIntervalMs: number;
  readonly lastMemberIntervalMs: number;
}

export interface StateLimits {
  readonly maxGroups: number;
  readonly maxSources: number;
  /** Per second. */
  readonly maxMessageRate: number;
}

/** The limits apply per port. The limits on groups and sources also apply per family. */
export interface MembershipConfig extends QueryTimers, StateLimits {
  readonly igmpVersion: 1 | 2 | 3;
  readonly mldVersion: 1 | 2;
  readonly fastLeave: boolean;
  /** Wins the forwarder election. Several routers with this setting all forward. */
  readonly alwaysForward: boolean;
  /** Also joins the flows of links where another router is the forwarder. */
  readonly hotStandby: boolean;
  /** How long the link's other routers wait without hearing this router before they take over. */
  readonly deadIntervalMs: number;
  /** Absent for the ranges that IANA has assigned. */
  readonly ssmRanges?: readonly Prefix[];
  /** Longest prefix first. */
  readonly ssmMappings: readonly { readonly groups: Prefix; readonly sources: readonly Address[] }[];
}

export const groupRange = field.prefix.refine(
  ({ address, length }) => isMulticast(address) && length >= (familyOf(address) === 4 ? 4 : 8),
  'is not a range of groups; write a prefix within 224.0.0.0/4 or ff00::/8',
);

/** The keys shared with BMLD. The times are bounded by what a query can encode. */
export const queryKeys = {
  robustness: field.integer(1, 7).default(2),
  'query-interval': field.duration(1000, 31_744_000).default(125_000),
  'query-response-interval': field.duration(100, 3_174_000).optional(),
  'last-member-interval': field.duration(100, 25_000).default(1000),
  'max-groups': field.integer(1, 1_000_000).default(65_536),
  'max-sources': field.integer(1, 4_000_000).default(262_144),
  'max-message-rate': field.integer(1, 1_000_000).default(2000),
};

export const membershipSection = field.mapping({
  ...queryKeys,
  'igmp-version': field.choice([1, 2, 3]).default(3),
  'mld-version': field.choice([1, 2]).default(2),
  'fast-leave': field.boolean.default(true),
  'always-forward': field.boolean.default(false),
  'hot-standby': field.boolean.default(true),
  'dead-interval': field.duration(200, 3_600_000).default(2000),
  'ssm-ranges': field.list(groupRange).optional(),
  'ssm-mappings': field
    .list(
      field.mapping({
        groups: groupRange,
        sources: field.nonEmptyList(field.unicastAddress, 'name a source'),
      }),
    )
    .default([]),
});

export function resolveQueryKeys(
  section: z.output<z.ZodObject<typeof queryKeys>>,
  path: Path,
  report: Report,
): QueryTimers & StateLimits {
  const queryIntervalMs = section['query-interval'];
  const queryResponseIntervalMs = section['query-response-interval'] ?? Math.min(10_000, queryIntervalMs / 2);
  if (queryIntervalMs % 1000 !== 0) {
    report([...path, 'query-interval'], 'cannot be told to other routers; write whole seconds');
  }
  if (queryResponseIntervalMs >= queryIntervalMs) {
    report([...path, 'query-response-interval'], 'is not below query-interval; shorten it');
  }
  return {
    robustness: section.robustness,
    queryIntervalMs,
    queryResponseIntervalMs,
    lastMemberIntervalMs: section['last-member-interval'],
    maxGroups: section['max-groups'],
    maxSources: section['max-sources'],
    maxMessageRate: section['max-message-rate'],
  };
}

export function resolveMembership(
  section: z.output<typeof membershipSection>,
  path: Path,
  report: Report,
): MembershipConfig {
  const ranges = new Claims(report, 'list the groups once, with all their sources');
  section['ssm-mappings'].forEach(({ groups, sources }, index) => {
    const at = [...path, 'ssm-mappings', index];
    ranges.claim(formatPrefix(groups), [...at, 'groups']);
    const stranger = sources.find((source) => familyOf(source) !== familyOf(groups.address));
    if (stranger)
      report([...at, 'sources'], `${stranger} is not of the groups' family; use one family for both`);
  });
  return {
    ...resolveQueryKeys(section, path, report),
    igmpVersion: section['igmp-version'],
    mldVersion: section['mld-version'],
    fastLeave: section['fast-leave'],
    alwaysForward: section['always-forward'],
    hotStandby: section['hot-standby'],
    deadIntervalMs: section['dead-interval'],
    ssmRanges: section['ssm-ranges'],
    ssmMappings: section['ssm-mappings'].toSorted((a, b) => b.groups.length - a.groups.length),
  };
}
