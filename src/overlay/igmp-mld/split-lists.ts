import type { GroupRecord } from './messages.js';
import type { Member } from './membership-table.js';

/** A source list that continues in another message has filled its own, so it has at least this many sources. */
const FULL_LIST = 24;

/**
 * Whether a change to include mode may hold only a part of its reporter's sources (RFC 3376 §4.2.16). Nothing
 * marks a part, so what such a record leaves out must not end before the queries have been answered.
 */
export function mayBePartial({ type, sources }: GroupRecord, member: Member<unknown> | undefined): boolean {
  if (type !== 'to-include' || sources.length === 0) return false;
  return sources.length + (member?.state.sourceCount ?? 0) >= FULL_LIST;
}
