import type { NeighborRow, RouteRow } from '../../daemon/services/bgp.js';
import { tableOf, type ShowCommand } from '../table.js';

function describeBier({ bier = [], gBier = [] }: RouteRow): string[] {
  return [...gBier, ...bier].map((entry) => {
    const ranges = 'ranges' in entry ? entry.ranges : [];
    const behind = ranges.map(([first, last]) => (first === last ? first : `${first}-${last}`));
    return `sub-domain ${entry.subDomain} BFR-ids ${[...(entry.bfrId ? [entry.bfrId] : []), ...behind].join() || '-'}`;
  });
}

function describe(row: RouteRow): string {
  const { routeTargets = [], communities = [], pmsiTunnel, problem, refusal } = row;
  return [
    ...routeTargets.map((target) => `target ${target}`),
    ...communities,
    ...(pmsiTunnel?.bier ? [`tunnel BFR-id ${pmsiTunnel.bier.bfrId}`] : []),
    ...describeBier(row),
    ...(refusal === undefined ? [] : [`refused: ${refusal}`]),
    ...(problem === undefined ? [] : [`not installed: ${problem}`]),
  ].join('; ');
}

export const BGP_TABLES: readonly ShowCommand[] = [
  tableOf<NeighborRow>('bgp neighbors', 'the BGP sessions, and why one is down or carries no routes', {
    Neighbor: (row) => row.remoteAddress ?? row.address,
    AS: (row) => row.as,
    State: (row) => row.state,
    'Up (s)': (row) => row.upSeconds,
    Received: (row) => row.received,
    Accepted: (row) => row.accepted,
    Advertised: (row) => row.advertised,
    'Last error': (row) => row.lastError,
    Problem: (row) => row.problem,
  }),
  tableOf<RouteRow>('bgp routes', 'every BGP path, the best of each route first', {
    Family: (row) => row.family,
    Route: (row) => row.route,
    State: (row) => row.state,
    From: (row) => row.neighbor ?? 'local',
    'Next hop': (row) => row.nextHop,
    Pref: (row) => row.localPref,
    MED: (row) => row.med,
    'AS path': (row) =>
      row.asPath.map((item) => (typeof item === 'number' ? item : `{${item.join()}}`)).join(' '),
    Details: describe,
  }),
];
