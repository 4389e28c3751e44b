import type { FilterView, GroupRow, QuerierRow } from '../../daemon/services/membership-views.js';
import { formatTable, tableOf, type ShowCommand } from '../table.js';

export function describeFilter({ mode, sources }: FilterView): string {
  if (mode === 'include') return sources.join(',');
  return sources.length === 0 ? 'any' : `any but ${sources.join(',')}`;
}

export const groupsTable: ShowCommand<readonly GroupRow[]> = {
  view: 'groups',
  description: 'the hosts that have joined each group',
  format: (groups) =>
    formatTable(
      groups.flatMap((group) => group.hosts.map((host) => ({ ...group, ...host }))),
      {
        Instance: (row) => row.instance,
        Interface: (row) => row.interface,
        Group: (row) => row.group,
        Host: (row) => row.address,
        Version: (row) => row.version,
        Sources: describeFilter,
      },
    ),
};

export const queriersTable = tableOf<QuerierRow>(
  'queriers',
  'the IGMP and MLD querier of each link, and who forwards',
  {
    Instance: (row) => row.instance,
    Interface: (row) => row.interface,
    Protocol: (row) => (row.family === 4 ? 'IGMP' : 'MLD'),
    Querier: (row) => row.querier,
    Forwarder: (row) => row.forwarder,
    Groups: (row) => row.groups,
  },
);
