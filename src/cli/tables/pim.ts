import type { PimInterfaceRow, PimNeighborRow, PimTreeRow } from '../../daemon/services/pim.js';
import { tableOf } from '../table.js';

export const PIM_TABLES = [
  tableOf<PimNeighborRow>('pim neighbors', 'the PIM routers on access ports', {
    Instance: (row) => row.instance,
    Interface: (row) => row.interface,
    Neighbor: (row) => row.address,
    Priority: (row) => row.drPriority,
    DR: (row) => row.isDr,
    'Up (s)': (row) => row.uptimeSeconds,
    'Expires (s)': (row) => row.expiresInSeconds,
  }),
  tableOf<PimInterfaceRow>('pim interfaces', 'where PIM runs, and the DR of each link', {
    Instance: (row) => row.instance,
    Interface: (row) => row.interface,
    Family: (row) => `IPv${row.family}`,
    State: (row) => row.state,
    Address: (row) => row.address,
    Priority: (row) => row.drPriority,
    DR: (row) => row.dr,
    Neighbors: (row) => row.neighbors,
    Forwarder: (row) => row.forwarder,
  }),
  tableOf<PimTreeRow>('pim trees', "PIM's shared and source trees", {
    Instance: (row) => row.instance,
    Source: (row) => row.source ?? '*',
    Group: (row) => row.group,
    RP: (row) => row.rp,
    State: (row) => row.state,
    From: (row) => row.upstreamInterface,
    Neighbor: (row) => row.upstreamNeighbor,
    To: (row) => row.interfaces,
    'Lost Asserts': (row) => row.lostAsserts,
  }),
];
