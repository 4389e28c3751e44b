import { familyOf, type Address, type Family, compareAddresses } from '../../net/address.js';
import type { GroupSet, JoinPrune, TreeEntry } from './messages.js';

const MAX_GROUP_SETS = 255;

/** Bytes of the IP, PIM and Join/Prune headers; of a group set's header; of an entry (RFC 7761 §4.9.5). */
const SIZES: Readonly<Record<Family, { header: number; group: number; entry: number }>> = {
  4: { header: 34, group: 12, entry: 8 },
  6: { header: 66, group: 24, entry: 20 },
};

interface Request extends TreeEntry {
  readonly isJoin: boolean;
}

function groupSet(group: Address, requests: readonly Request[]): GroupSet {
  const entries = (isJoin: boolean): TreeEntry[] =>
    requests.filter((request) => request.isJoin === isJoin).map(({ kind, address }) => ({ kind, address }));
  return { group, joins: entries(true), prunes: entries(false) };
}

/** §4.9.5.2: a Join(*,G) and its (S,G,rpt) prunes stay together, and the lowest sources that fit are kept. */
function split(group: Address, requests: readonly Request[], capacity: number): GroupSet[] {
  const sharedJoin = requests.find(({ kind, isJoin }) => kind === '*,G' && isJoin);
  const isException = ({ kind, isJoin }: Request): boolean => kind === 'S,G,rpt' && !isJoin;
  let ordered = requests;
  if (sharedJoin && requests.length > capacity) {
    const exceptions = requests.filter(isException).sort((a, b) => compareAddresses(a.address, b.address));
    const others = requests.filter((request) => request !== sharedJoin && !isException(request));
    ordered = [sharedJoin, ...exceptions.slice(0, capacity - 1), ...others];
  }
  const sets: GroupSet[] = [];
  for (let start = 0; start < ordered.length; start += capacity) {
    sets.push(groupSet(group, ordered.slice(start, start + capacity)));
  }
  return sets;
}

/** Gathers the joins and prunes for one interface, and packs them into as few messages as it can. */
export class Outbox {
  /** By upstream neighbour, group and tree. The latest request for a tree replaces earlier ones. */
  private readonly requests = new Map<Address, Map<Address, Map<string, Request>>>();

  add(upstream: Address, group: Address, entry: TreeEntry, isJoin: boolean): void {
    const groups = this.requests.get(upstream) ?? new Map<Address, Map<string, Request>>();
    const trees = groups.get(group) ?? new Map<string, Request>();
    trees.set(entry.kind === '*,G' ? entry.kind : `${entry.kind} ${entry.address}`, { ...entry, isJoin });
    this.requests.set(upstream, groups.set(group, trees));
  }

  take(mtu: number, holdTime: number): JoinPrune[] {
    const messages: JoinPrune[] = [];
    for (const [upstream, groups] of this.requests) {
      const size = SIZES[familyOf(upstream)];
      const capacity = Math.max(1, Math.floor((mtu - size.header - size.group) / size.entry));
      let sets: GroupSet[] = [];
      let room = 0;
      for (const set of [...groups].flatMap(([group, trees]) =>
        split(group, [...trees.values()], capacity),
      )) {
        const bytes = size.group + size.entry * (set.joins.length + set.prunes.length);
        if (bytes > room || sets.length === MAX_GROUP_SETS) {
          sets = [];
          room = mtu - size.header;
          messages.push({ type: 'join-prune', upstream, holdTime, groups: sets });
        }
        sets.push(set);
        room -= bytes;
      }
    }
    this.requests.clear();
    return messages;
  }
}
