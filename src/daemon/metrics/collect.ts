// The metrics of the daemon and its data plane. Each protocol's service adds its own.
import { nextHopsKey } from '../../bier/routes.js';
import type { Flow } from '../../bier/flows.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { BiftRow, Traffic } from '../../dataplane/types.js';
import type { Rib } from '../../rib/rib.js';
import { groupBy } from '../../util/group-by.js';
import { VERSION } from '../../util/version.js';
import type { PortStatus } from '../kernel/port-status.js';
import { Exposition } from './exposition.js';

export interface MetricSource {
  readonly rib: Pick<Rib, 'bierRoutes' | 'resolver'>;
  readonly dataplane: Pick<Dataplane, 'bift' | 'flows' | 'flowTraffic'>;
  counters(): Promise<Record<string, number>>;
  /** Throws while the daemon starts or stops. */
  ports(): PortStatus[];
  addServices(out: Exposition): Promise<void>;
}

const one = (): number => 1;

/** One series for each address. Its rows share two meters: one for its tunnel, and one for its links. */
function byNeighborAddress(rows: readonly BiftRow[]): BiftRow[] {
  const groups = groupBy(
    rows,
    ({ subDomain, bsl, set, neighbor }) => `${subDomain} ${bsl} ${set} ${neighbor.address}`,
  );
  return [...groups.values()].map((group) =>
    [...new Map(group.map((row) => [row.neighbor.isTunnelled, row])).values()].reduce((sum, row) => {
      return { ...sum, packets: sum.packets + row.packets, bytes: sum.bytes + row.bytes };
    }),
  );
}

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
  const { rib, dataplane } = source;
  const ports = source.ports();
  out.add(Object.entries(await source.counters()), ([event]) => ({ event }), {
    bierd_events_total: ['Drops and events, as in show counters.', ([, count]) => count],
  });
  // Prometheus keeps the label `instance` for the target.
  out.add(ports, (row) => ({ interface: row.name, role: row.role, bier_instance: row.instance }), {
    bierd_port_up: [
      'Whether the port is up and can forward.',
      (row) => Number(row.state === 'up' && !row.problem),
    ],
    bierd_port_received_packets_total: [
      'Packets that bierd took from the port.',
      (row) => row.received.packets,
    ],
    bierd_port_received_bytes_total: ['Bytes that bierd took from the port.', (row) => row.received.bytes],
    bierd_port_sent_packets_total: ['Packets that bierd gave to the port.', (row) => row.sent.packets],
    bierd_port_sent_bytes_total: ['Bytes that bierd gave to the port.', (row) => row.sent.bytes],
    bierd_port_tc_sent_packets_total: ['Those packets that took the tc hook.', (row) => row.sentOnTc.packets],
    bierd_port_dropped_packets_total: [
      "Those packets that the port's qdisc or driver dropped.",
      (row) => row.dropped,
    ],
  });
  const bift = dataplane.bift();
  out.add(
    byNeighborAddress(bift),
    ({ subDomain, bsl, set, neighbor }) => ({ sub_domain: subDomain, bsl, set, neighbor: neighbor.address }),
    {
      bierd_bift_packets_total: ['Packets sent to the BIER neighbour.', (row) => row.packets],
      bierd_bift_bytes_total: ['Bytes sent to the BIER neighbour.', (row) => row.bytes],
    },
  );
  const neighbors = new Map(bift.map(({ neighbor }) => [neighbor.address, neighbor])).values();
  out.add(neighbors, ({ address, name }) => ({ neighbor: address, name }), {
    bierd_neighbor_up: [
      'Whether the BIER neighbour has a next hop.',
      (neighbor) => Number(rib.resolver.resolution(nextHopsKey(neighbor)).state === 'up'),
    ],
  });
  out.add(rib.bierRoutes.tables, ({ subDomain, bsl }) => ({ sub_domain: subDomain, bsl }), {
    bierd_routes: ['BFR-ids that have a route.', (table) => table.routes.length],
  });
}

function addFlows(out: Exposition, { dataplane }: MetricSource, maxFlows: number): void {
  const counts = new Map<string, number>();
  const oldest: (Flow & Traffic)[] = [];
  for (const flow of dataplane.flows()) {
    if (flow.control) continue;
    counts.set(flow.instance, (counts.get(flow.instance) ?? 0) + 1);
    if (oldest.length < maxFlows) oldest.push({ ...flow, ...dataplane.flowTraffic(flow) });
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

export async function collect(source: MetricSource, maxFlows: number): Promise<Exposition> {
  const out = new Exposition();
  addProcess(out);
  await addForwarding(out, source);
  addFlows(out, source, maxFlows);
  await source.addServices(out);
  return out;
}
