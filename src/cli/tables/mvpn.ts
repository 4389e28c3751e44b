import { formatBfrIds } from '../../bier/bitstring.js';
import type { MvpnView } from '../../daemon/services/mvpn.js';
import { printable } from '../../util/text.js';
import { formatTable, type ShowCommand } from '../table.js';

function formatMvpn(vpns: readonly MvpnView[]): string {
  const members = vpns.flatMap(({ instance, members }) => members.map((member) => ({ instance, ...member })));
  const flows = vpns.flatMap(({ instance, flows }) => flows.map((flow) => ({ instance, ...flow })));
  const vpnTable = formatTable(vpns, {
    Instance: (vpn) => vpn.instance,
    RD: (vpn) => vpn.rd,
    Import: (vpn) => vpn.importTargets,
    Export: (vpn) => vpn.exportTargets,
    Profile: (vpn) => vpn.profile,
    'Outer source': (vpn) => vpn.sourceAddress,
  });
  const problems = vpns.flatMap(({ instance, problem }) =>
    problem ? printable(`${instance}: ${problem}`) : [],
  );
  const memberTable = formatTable(members, {
    Instance: (member) => member.instance,
    Member: (member) => member.address,
    RD: (member) => member.rd,
    Families: (member) => member.families.map((family) => `IPv${family}`),
    'BFR-id': (member) => member.bfrId,
    'Outer source': (member) => member.sourceAddress,
  });
  const flowTable = formatTable(flows, {
    Instance: (flow) => flow.instance,
    Source: (flow) => flow.source ?? '*',
    Group: (flow) => flow.group,
    Role: (flow) => flow.role,
    Tunnel: (flow) => flow.tunnel,
    Upstream: (flow) => flow.upstream,
    Standby: (flow) => flow.standbyUpstream,
    Active: (flow) => flow.activeUpstream,
    Leaves: (flow) => formatBfrIds(flow.bfrIds),
    'Source active': (flow) => flow.sourceActive,
    Problem: ({ problem, unprotected }) => problem ?? (unprotected && `unprotected: ${unprotected}`),
  });
  return [
    [vpnTable, ...problems].join('\n'),
    members.length > 0 ? memberTable : 'No other members.',
    flows.length > 0 ? flowTable : 'No flows.',
  ].join('\n\n');
}

export const mvpnCommand: ShowCommand<readonly MvpnView[]> = {
  view: 'mvpn',
  description: 'multicast VPNs, with their members and flows',
  format: formatMvpn,
};
