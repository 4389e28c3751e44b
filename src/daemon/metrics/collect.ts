// Which metrics there are. They come from the views of `bierctl show`, so that the two cannot disagree.
import type { Flow } from '../../bier/flows.js';
import type { Traffic } from '../../dataplane/types.js';
import type { BestBierRoutes } from '../../rib/birt.js';
import { VERSION } from '../../util/version.js';
import type { Views } from '../show/view-types.js';
import { Exposition } from './exposition.js';

export interface MetricSource {
  show<Name extends keyof Views>(name: Name): Promise<Views[Name]>;
  /** These two are read directly, as their views take seconds when they are large. */
  routes(): BestBierRoutes;
  flows(): Iterable<Flow>;
  flowTraffic(flow: Flow): Traffic;
}

const one = (): number => 1;

function addProcess(out: Exposition): void {
  const { user, system } = process.cpuUsage();
  out.add([VERSION], (version) => ({ version }), { bierd_build_info: ['The version of bierd.', one] });
  out.add([process], () => ({}), {
    process_cpu_seconds_total: ['CPU time of the daemon, without XDP.', () => (user + system) / 1e6],
    process_resident_memory_bytes: ['Resident memory of the daemon.', () => process.memoryUsage.rss()],
    process_start_time_seconds: ['When the daemon started.', () => performance.timeOrigin / 1000],
  });
}

async function addForwarding(out: Exposition, source: MetricSource): Promise<void> {
  out.add(Object.entries(await source.show('counters')), ([event]) => ({ event }), {
    bierd_events_total: ['Drops and events, as in show counters.', ([, count]) => count],
  });
  // Prometheus keeps the label `instance` for the target.
  out.add(
    await source.show('interfaces'),
    (row) => ({ interface: row.name, role: row.role, bier_instance: row.instance }),
    {
      bierd_port_up: [
        'Whether the port is up and can forward.',
        (row) => Number(row.state === 'up' && !row.problem),
      ],
      bierd_port_received_packets_total: [
        'Packets that XDP took from the port.',
        (row) => row.received.packets,
      ],
      bierd_port_received_bytes_total: ['Bytes that XDP took from the port.', (row) => row.received.bytes],
      bierd_port_sent_packets_total: ['Packets that XDP gave to the port.', (row) => row.sent.packets],
      bierd_port_sent_bytes_total: ['Bytes that XDP gave to the port.', (row) => row.sent.bytes],
    },
  );
  const bift = await source.show('bift');
  out.add(bift, ({ subDomain, bsl, set, neighbor }) => ({ sub_domain: subDomain, bsl, set, neighbor }), {
    bierd_bift_packets_total: ['Packets sent to the BIER neighbour.', (row) => row.packets],
    bierd_bift_bytes_total: ['Bytes sent to the BIER neighbour.', (row) => row.bytes],
  });
  const neighbors = new Map(bift.map((row) => [row.neighbor, row])).values();
  out.add(neighbors, ({ neighbor, name }) => ({ neighbor, name }), {
    bierd_neighbor_up: ['Whether the BIER neighbour has a next hop.', (row) => Number(row.state === 'up')],
  });
  out.add(source.routes().tables, ({ subDomain, bsl }) => ({ sub_domain: subDomain, bsl }), {
    bierd_routes: ['BFR-ids that have a route.', (table) => table.routes.length],
  });
}

function addFlows(out: Exposition, source: MetricSource, maxFlows: number): void {
  const counts = new Map<string, number>();
  const oldest: (Flow & Traffic)[] = [];
  for (const flow of source.flows()) {
    if (flow.control) continue;
    counts.set(flow.instance, (counts.get(flow.instance) ?? 0) + 1);
    if (oldest.length < maxFlows) oldest.push({ ...flow, ...source.flowTraffic(flow) });
  }
  out.add(counts, ([instance]) => ({ bier_instance: instance }), {
    bierd_flows: ['Multicast flows.', ([, count]) => count],
  });
  out.add(
    oldest,
    ({ instance, source = '*', group, network }) => ({
      bier_instance: instance,
      source,
      group,
      network: network?.id,
    }),
    {
      bierd_flow_packets_total: ['Packets of the flow.', (flow) => flow.packets],
      bierd_flow_bytes_total: ['Bytes of the flow.', (flow) => flow.bytes],
      bierd_flow_egress_routers: ['BFR-ids that the flow is sent to.', (flow) => flow.bfrIds.length],
    },
  );
}

async function addProtocols(out: Exposition, source: MetricSource): Promise<void> {
  out.add(await source.show('isis neighbors'), (row) => ({ interface: row.interface }), {
    bierd_isis_adjacencies: ['IS-IS adjacencies that are up.', (row) => Number(row.state === 'up')],
  });
  out.add(await source.show('bfd'), (row) => ({ interface: row.interface }), {
    bierd_bfd_sessions: ['BFD sessions that are up.', (row) => Number(row.state === 'up')],
  });
  out.add(await source.show('bgp neighbors'), (row) => ({ neighbor: row.address }), {
    bierd_bgp_session_up: [
      'Whether the BGP session is established.',
      (row) => Number(row.state === 'established'),
    ],
    bierd_bgp_accepted_routes: ['Routes accepted from the BGP neighbour.', (row) => row.accepted],
    bierd_bgp_advertised_routes: ['Routes advertised to the BGP neighbour.', (row) => row.advertised],
  });
  out.add(await source.show('queriers'), (row) => ({ interface: row.interface, family: row.family }), {
    bierd_groups: ['Groups that hosts have joined.', (row) => row.groups],
  });
  out.add(await source.show('pim interfaces'), (row) => ({ interface: row.interface, family: row.family }), {
    bierd_pim_neighbors: ['PIM neighbours.', (row) => row.neighbors],
  });
}

export async function collect(source: MetricSource, maxFlows: number): Promise<Exposition> {
  const out = new Exposition();
  addProcess(out);
  await addForwarding(out, source);
  addFlows(out, source, maxFlows);
  await addProtocols(out, source);
  return out;
}
