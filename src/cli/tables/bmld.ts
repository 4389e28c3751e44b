import type { BmldRow } from '../../daemon/services/bmld-views.js';
import { formatTable, type ShowCommand } from '../table.js';
import { describeFilter } from './membership.js';

function formatInstance({ instance, nodesGroup, queriersGroup, querier, own, listeners }: BmldRow): string {
  const elected = querier === undefined ? 'listener only' : `querier ${querier}`;
  const heading = `${instance}: nodes ${nodesGroup}, queriers ${queriersGroup}, ${elected}`;
  const wants = [...(own ? [{ ...own, prefix: 'this router' }] : []), ...listeners].flatMap((listener) => [
    ...listener.groups.map((each) => ({ listener, what: each.group, sources: describeFilter(each) })),
    ...listener.networks.map((each) => ({ listener, what: `${each.encapsulation} ${each.id}`, sources: '' })),
  ]);
  if (wants.length === 0) return heading;
  const table = formatTable(wants, {
    'BFR-id': ({ listener }) => listener.bfrId,
    Listener: ({ listener }) => listener.prefix,
    'Group or network': ({ what }) => what,
    Sources: ({ sources }) => sources,
  });
  return `${heading}\n${table}`;
}

function formatMismatches({ instance, mismatches }: BmldRow): string {
  const table = formatTable(mismatches, {
    'BFR-id': ({ bfrId }) => bfrId,
    Router: ({ prefix }) => prefix,
    'Outer source or label': ({ root }) => root,
    'VPN here': ({ localVpn }) => localVpn,
    'VPN there': ({ remoteVpn }) => remoteVpn,
    Effect: ({ role }) => (role === 'root' ? 'its data is dropped' : 'it is sent no data'),
  });
  return `${instance}: VPN mismatches\n${table}`;
}

function format(rows: readonly BmldRow[]): string {
  const instances = rows.filter(({ nodesGroup }) => nodesGroup !== undefined).map(formatInstance);
  const mismatching = new Map(
    rows.flatMap((row) => (row.mismatches.length > 0 ? [[row.instance, row]] : [])),
  );
  return [...instances, ...Array.from(mismatching.values(), formatMismatches)].join('\n\n');
}

export const bmldTable: ShowCommand<readonly BmldRow[]> = {
  view: 'bmld',
  description: 'the groups and virtual networks that each router has asked for, and VPN mismatches',
  format,
};
