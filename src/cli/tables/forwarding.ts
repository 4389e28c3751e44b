import { formatBfrIds } from '../../bier/bitstring.js';
import type { BiftView, FlowView, InterfaceView, RouteView } from '../../daemon/show/views.js';
import { filterRows } from '../filter.js';
import { formatTable, type ShowCommand, tableOf } from '../table.js';

const bift = tableOf<BiftView>(
  'bift',
  'the forwarding table: each neighbour with its BFR-ids',
  {
    SD: (row) => row.subDomain,
    BSL: (row) => row.bsl,
    Set: (row) => row.set,
    Neighbor: ({ neighbor, name, php, tunnel }) =>
      [neighbor, name && `(${name})`, tunnel, php && 'php'].filter(Boolean).join(' '),
    'BFR-ids': (row) => formatBfrIds(row.bfrIds),
    State: (row) => row.state,
    'Next hops': (row) => row.nextHops.map((hop) => `${hop.address}%${hop.interface}`),
    Packets: (row) => row.packets,
    Bytes: (row) => row.bytes,
  },
  { 'bfr-id=7': 'the neighbours that lead to BFR-id 7', 'state!=up': 'those without a next hop' },
);

const routes = tableOf<RouteView>('routes', 'the route to each BFR-id, and where it came from', {
  SD: (row) => row.subDomain,
  BSL: (row) => row.bsl,
  'BFR-id': (row) => row.bfrId,
  Name: (row) => row.name,
  Prefix: (row) => row.prefix,
  Protocol: (row) => row.protocol,
  Metric: (row) => row.metric,
  Neighbors: ({ neighbors, tunnelled }) =>
    neighbors.map((each) => (tunnelled?.includes(each) ? `${each} udp` : each)),
  Problem: (row) => row.problem,
});

const flows = tableOf<FlowView>(
  'flows',
  'each multicast flow, with the routers and ports that get it',
  {
    Instance: (row) => row.instance,
    Source: (row) => row.source ?? '*',
    Group: ({ group, network }) => (network ? `${group} ${network.encapsulation} ${network.id}` : group),
    'BFR-ids': (row) => formatBfrIds(row.bfrIds),
    Ports: ({ ports, standbyPorts = [] }) => [...ports, ...standbyPorts.map((port) => `(${port})`)],
    Root: ({ activeRoot, standby }) =>
      standby && standby.root === activeRoot ? `${standby.root} (standby)` : activeRoot,
    Protocols: (row) => row.protocols,
    Packets: (row) => row.packets,
    Bytes: (row) => row.bytes,
    pps: (row) => row.packetsPerSecond,
    'kbit/s': (row) => Math.round(row.bitsPerSecond / 100) / 10,
    Problem: (row) => row.problem,
  },
  { 'group=232.1.0.0/16 instance=red': "some of one VPN's groups", 'pps=0': 'the flows that are silent' },
);

const interfaces = tableOf<InterfaceView>('interfaces', 'core ports, access ports and host interfaces', {
  Interface: (row) => row.name,
  Role: (row) => row.role,
  Instance: (row) => row.instance,
  State: (row) => row.state,
  MAC: (row) => row.mac,
  MTU: (row) => row.mtu,
  Received: (row) => row.received.packets,
  Sent: (row) => row.sent.packets,
  Dropped: (row) => row.dropped,
  Hook: (row) => row.hook,
  Reason: (row) => row.hookReason,
  Problem: (row) => row.problem,
});

const counters: ShowCommand<Readonly<Record<string, number>>> = {
  view: 'counters',
  description: 'every drop and event, by name',
  examples: { 'count!=0': 'only what has happened', isis: 'the counters of IS-IS' },
  filter: (counts, filters) => {
    const rows = Object.entries(counts).map(([counter, count]) => ({ counter, count }));
    return Object.fromEntries(filterRows(rows, filters).map(({ counter, count }) => [counter, count]));
  },
  format: (counts) =>
    formatTable(Object.entries(counts), { Counter: ([name]) => name, Count: ([, count]) => count }),
};

export const FORWARDING_TABLES = [bift, routes, flows, interfaces, counters];
