import type { MembershipConfig } from '../../config/sections/membership.js';
import { prefixContains, type Address } from '../../net/address.js';
import { isSsmGroup } from '../group-ranges.js';
import type { GroupRecord, Query } from '../igmp-mld/messages.js';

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
