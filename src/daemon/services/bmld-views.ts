import type { VirtualNetwork } from '../../bier/flows.js';
import type { Address } from '../../net/address.js';
import { groupBy } from '../../util/group-by.js';
import type { Mismatch } from '../../overlay/bmld/names/mismatch.js';
import type { BmldNode } from '../../overlay/bmld/node.js';
import { viewOf, type FilterView } from './membership-views.js';

export interface ListenerView {
  readonly bfrId: number;
  readonly prefix: Address;
  readonly groups: (FilterView & { group: Address })[];
  readonly networks: readonly VirtualNetwork[];
}

/** One BMLD instance in one family, or without groups an instance that has mismatches and no BMLD. */
export interface BmldRow {
  readonly instance: string;
  readonly nodesGroup?: Address;
  readonly queriersGroup?: Address;
  /** The BFR-prefix of the elected querier. Absent on a router that is no querier. */
  readonly querier?: Address;
  /** What this router reports. Absent if it is no listener. */
  readonly own?: ListenerView;
  /** The other routers that want something. */
  readonly listeners: readonly ListenerView[];
  /** The same in all rows of an instance. */
  readonly mismatches: readonly Mismatch[];
}

function listenersOf({ peers, querier }: BmldNode): ListenerView[] {
  const views = new Map<Address, ListenerView>(
    peers.map(({ id, bfrId, networks }) => [id, { bfrId, prefix: id, groups: [], networks }]),
  );
  for (const group of querier?.table.groups() ?? []) {
    for (const { reporter, filter } of querier?.table.members(group) ?? []) {
      views.get(reporter.id)?.groups.push({ group, ...viewOf(filter) });
    }
  }
  return [...views.values()]
    .filter(({ groups, networks }) => groups.length + networks.length > 0)
    .sort((a, b) => a.bfrId - b.bfrId);
}

function nodeRow(instance: string, node: BmldNode): Omit<BmldRow, 'mismatches'> {
  const { bfrId, prefix } = node.identity;
  const reported = node.listener?.reported;
  return {
    instance,
    nodesGroup: node.config.nodesGroup,
    queriersGroup: node.config.queriersGroup,
    querier: node.querier && (node.querier.otherQuerier ?? prefix),
    own: reported && {
      bfrId,
      prefix,
      groups: Array.from(reported.groups, ([group, filter]) => ({ group, ...viewOf(filter) })),
      networks: reported.networks,
    },
    listeners: listenersOf(node),
  };
}

/** `nodes` is by instance. */
export function bmldRows(
  nodes: ReadonlyMap<string, readonly BmldNode[]>,
  all: readonly Mismatch[],
): BmldRow[] {
  const byInstance = groupBy(all, ({ instance }) => instance);
  return [...new Set([...nodes.keys(), ...byInstance.keys()])].flatMap((instance) => {
    const rows = nodes.get(instance)?.map((node) => nodeRow(instance, node)) ?? [{ instance, listeners: [] }];
    const mismatches = (byInstance.get(instance) ?? []).toSorted((a, b) => a.bfrId - b.bfrId);
    return rows.map((row) => ({ ...row, mismatches }));
  });
}
