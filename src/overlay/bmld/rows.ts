import type { VirtualNetwork } from '../../bier/flows.js';
import type { Address } from '../../net/address.js';
import type { FlowRow } from '../flow-table.js';
import { receiversBySource } from '../membership/filter.js';
import { networkKey } from './extensions.js';
import type { BmldNode } from './node.js';

/**
 * The flows of a group, from what all queriers here have heard (draft-ietf-bier-mld-04 §5.3). Each of the
 * group's local virtual networks gets a flow of its own, to those members that have it too.
 */
export function flowRows(
  group: Address,
  nodes: readonly BmldNode[],
  networks: readonly VirtualNetwork[],
): FlowRow[] {
  const members = nodes
    .flatMap(({ querier, config: { vni } }) =>
      (querier?.roster.members(group) ?? []).map(({ reporter: peer, filter }) => ({ peer, filter, vni })),
    )
    .sort((a, b) => a.peer.bfrId - b.peer.bfrId);
  const bfrIdsOf = (list: typeof members): number[] => [...new Set(list.map(({ peer }) => peer.bfrId))];

  const rows: FlowRow[] = [];
  for (const [source, receivers] of receiversBySource(members.map((member) => [member, member.filter]))) {
    const byNetwork = source === undefined && networks.length > 0;
    rows.push({ source, bfrIds: bfrIdsOf(receivers), checksSource: true, byNetwork });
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
