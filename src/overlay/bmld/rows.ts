import type { VirtualNetwork } from '../../bier/flows.js';
import type { Address } from '../../net/address.js';
import type { FlowRow } from '../flow-rows.js';
import { type Filter, receiversBySource } from '../source-filter.js';
import { networkKey } from './extensions.js';
import type { BmldNode } from './node.js';
import type { Peer } from './peer.js';

interface Member {
  readonly peer: Peer;
  readonly filter: Filter;
  readonly vni: number | undefined;
}

/** `members` are sorted by BFR-id. Duplicates occur when several BMLD instances have heard one router. */
function bfrIdsOf(members: readonly Member[]): number[] {
  const bfrIds: number[] = [];
  for (const { peer } of members) if (peer.bfrId !== bfrIds.at(-1)) bfrIds.push(peer.bfrId);
  return bfrIds;
}

/**
 * The flows of a group, from what all queriers here have heard (draft-ietf-bier-mld-04 §5.3). Each of the
 * group's local virtual networks gets a flow of its own, to those members that have it too.
 */
export function flowRows(
  group: Address,
  nodes: readonly BmldNode[],
  networks: readonly VirtualNetwork[],
  served: Pick<ReadonlySet<number>, 'has'>,
): FlowRow[] {
  const members: Member[] = [];
  for (const { querier, config } of nodes) {
    for (const { reporter, filter } of querier?.table.members(group) ?? [])
      if (served.has(reporter.bfrId)) members.push({ peer: reporter, filter, vni: config.vni });
  }
  members.sort((a, b) => a.peer.bfrId - b.peer.bfrId);

  const rows: FlowRow[] = [];
  for (const [source, receivers] of receiversBySource(members, ({ filter }) => filter)) {
    const byNetwork = source === undefined && networks.length > 0;
    rows.push({ source, bfrIds: bfrIdsOf(receivers), rpfCheck: true, byNetwork });
    if (!byNetwork) continue;
    for (const { encapsulation, id } of new Map(networks.map((each) => [networkKey(each), each])).values()) {
      const network = { encapsulation, id };
      const having = receivers.filter(({ peer, vni }) =>
        vni === undefined ? peer.wants(network) : vni === id,
      );
      rows.push({ network, bfrIds: bfrIdsOf(having) });
    }
  }
  return rows;
}
