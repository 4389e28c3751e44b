import type { RouterRow } from '../../daemon/services/routers.js';
import { tableOf } from '../table.js';

export const routersTable = tableOf<RouterRow>(
  'routers',
  'the listed routers, and how each is reached',
  {
    SD: (row) => row.subDomain,
    Prefix: (row) => row.prefix,
    Name: (row) => row.name,
    'BFR-id': (row) => row.bfrId,
    State: (row) => row.state,
    'For (s)': (row) => row.seconds,
    Through: ({ neighbors, udp, tunnel }) => [
      ...neighbors.map((each) => (udp.includes(each) ? `${each} udp` : each)),
      ...(tunnel ? ['tunnel'] : []),
    ],
    'Next hops': (row) => row.nextHops,
    MTU: (row) => row.mtu,
    Problem: ({ problem, hasSameList }) =>
      problem ?? (hasSameList === false ? 'it has another list' : undefined),
  },
  { 'state!=up': 'those that are not heard', 'tunnel=true': 'those behind a router without BIER' },
);
