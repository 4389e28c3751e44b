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

export const bmldTable: ShowCommand<readonly BmldRow[]> = {
  view: 'bmld',
  description: 'the groups and virtual networks that each router has asked for',
  format: (rows) => rows.map(formatInstance).join('\n\n'),
};
