import type { MembershipConfig } from '../../config/sections/membership.js';
import { prefixContains, type Address } from '../../net/address.js';
import type { GroupRecord, Query } from '../igmp-mld/messages.js';

/** 232.0.0.0/8 and ff3x::/32 (RFC 4607 §1). */
const ASSIGNED_RANGES = /^(232\.|ff3.:0?:)/;

export function isSsmGroup({ ssmRanges }: MembershipConfig, group: Address): boolean {
  return ssmRanges?.some((range) => prefixContains(range, group)) ?? ASSIGNED_RANGES.test(group);
}

function mappedSources({ ssmMappings }: MembershipConfig, group: Address): readonly Address[] | undefined {
  return ssmMappings.find(({ groups }) => prefixContains(groups, group))?.sources;
}

/**
 * Turns a request for any source into one for the group's mapped sources. Without a mapping such a request is
 * refused in an SSM range (RFC 4604 §3.1), and the result is undefined.
 */
export function withSsmRules(config: MembershipConfig, record: GroupRecord): GroupRecord | undefined {
  const { type, group } = record;
  if (type !== 'is-exclude' && type !== 'to-exclude') return record;
  const mapped = mappedSources(config, group);
  if (!mapped) return isSsmGroup(config, group) ? undefined : record;
  const sources = mapped.filter((source) => !record.sources.includes(source));
  return { type: type === 'is-exclude' ? 'is-include' : 'to-include', group, sources };
}

/** A query for a whole group lowers only its group timer (RFC 3376 §6.6.1), and a mapped join has none. */
export function withMappedSources(config: MembershipConfig, query: Query): Query {
  if (query.group === undefined || query.sources.length > 0) return query;
  return { ...query, sources: mappedSources(config, query.group) ?? [] };
}
