// Sizes the maps for what is wanted now, with room to grow, so that a small router stays small.
import { setOf } from '../../bier/bitstring.js';
import type { Flow } from '../../bier/flows.js';
import { encapsulationOverhead } from '../../bier/header.js';
import { possibleCpus } from '../../linux/bpf-map.js';
import { abi } from '../abi.js';
import type { Forwarding } from '../forwarding.js';
import type { Device, Layout, PlacedPort } from './layout.js';
import type { Hook, Router } from '../types.js';

export interface Capacity {
  /** `rows`, `entries` and `portNeighbors` are for each of the two banks. */
  readonly rows: number;
  readonly entries: number;
  readonly portNeighbors: number;
  readonly flows: number;
  /** The size of each CPU's flow cache. */
  readonly flowCacheBuckets: number;
  readonly actions: number;
  readonly setCells: number;
  readonly portCells: number;
  readonly rootWatches: number;
  /** Copies of one packet, by port. */
  readonly copies: ReadonlyMap<string, number>;
  /** The fragments that each of those copies may turn into, by port. */
  readonly fragments: Readonly<Record<Hook, ReadonlyMap<string, number>>>;
}

/** Growing means writing every flow again, so the maps hold four times the flows, up to this many spare. */
const MAX_SPARE_FLOWS = 65_536;

/** Each cached flow takes 128 bytes. The more CPUs a machine has, the fewer flows each is likely to see. */
const MAX_CACHED_FLOWS = { perCpu: 1 << 17, inAll: 1 << 21 };
/** Tables that find no room in port_neighbors still forward, by queued replication. */
const MAX_PORT_NEIGHBORS = 1 << 20;

/** For `reservedNeighbors`: in how many ECMP tables, and the most copies on all ports, which cost memory on each CPU. */
const RESERVED = { tables: 4, copies: 8192 };
/** Hotplug ports bring their joins with them, and these must not need new programs either. */
const HOTPLUG_PORT_CELLS = 1 << 17;

function powerOfTwoFrom(least: number): number {
  return 2 ** Math.ceil(Math.log2(least));
}

/** Twice the need, since an entry's replacement is written beside it. */
function roomFor(need: number, least: number): number {
  return powerOfTwoFrom(Math.max(least, 2 * need + 1));
}

function setCount(bfrIds: readonly number[], bsl: number): number {
  let count = 0;
  let last = -1;
  for (const bfrId of bfrIds) {
    const set = setOf(bfrId, bsl);
    if (set !== last) count++;
    last = set;
  }
  return count;
}

/** The longest packet that may leave by a port. A veth drops what is too long for its receiving end. */
export function maxLengthOf({ mtu, outerMtu = mtu }: PlacedPort): number {
  return Math.min(mtu, outerMtu);
}

/** Enough fragments for the longest packet that any port can receive, with the longest headers in each. */
function fragmentsByPort(
  { instances, lengths, ports, tunnelLength }: Layout,
  mtus: readonly number[],
): Map<string, number> {
  const { MAX_FRAGMENTS, MAX_FRAME_BYTES, MAX_REPEATED_BYTES } = abi().constants;
  const longest = Math.max(...mtus, 1);
  const overhead = Math.max(
    0,
    ...lengths.map(({ bsl, subDomain }) => encapsulationOverhead(bsl, subDomain.encapsulation, true)),
  );
  const tunnelMtu = Math.min(...lengths.map(({ subDomain }) => subDomain.tunnel?.mtu ?? Infinity));
  const maxPayload = Math.min(...Array.from(instances.values(), (instance) => instance.maxPayload));
  const fragmentsOn = (port: PlacedPort): number => {
    if (port.role === 'daemon') return 1;
    const coreMtu = Math.min(port.mtu, tunnelMtu) - tunnelLength;
    const room = port.role === 'core' ? Math.min(coreMtu - overhead, maxPayload) : maxLengthOf(port);
    const step = Math.max(8, Math.min(room - MAX_REPEATED_BYTES, MAX_FRAME_BYTES) & ~7);
    return Math.min(MAX_FRAGMENTS, Math.ceil(longest / step));
  };
  return new Map(Array.from(ports.values(), (port) => [port.name, fragmentsOn(port)]));
}

/** The most copies of one packet that a port may get, counting each fragment as a copy. */
export function fragmentCopies({ copies, fragments }: Capacity, hook: Hook, port: string): number {
  return (copies.get(port) ?? 1) * (fragments[hook].get(port) ?? 1);
}

export function queueDepths(layout: Layout, capacity: Capacity, hook: Hook): Map<Device, number> {
  const { BATCH_SIZE, BLOCK_OUTPUTS } = abi().constants;
  const copies = layout.perDevice(hook, ({ name }) => fragmentCopies(capacity, hook, name));
  const depthFor = (count: number): number => Math.max(BLOCK_OUTPUTS, powerOfTwoFrom(BATCH_SIZE + count));
  return new Map(Array.from(copies, ([device, count]) => [device, depthFor(count)]));
}

/** With four places for each set, hardly any bucket fills. */
export function setBuckets({ replicationSets }: Router): number {
  return Math.max(1, Math.ceil((4 * replicationSets) / abi().constants.SET_WAYS));
}

export function capacityFor(layout: Layout, forwarding: Forwarding, flows: readonly Flow[]): Capacity {
  let setCells = 0;
  let portCells = 0;
  for (const { instance, bfrIds, ports } of flows) {
    setCells += setCount(bfrIds, layout.instances.get(instance)?.bsl ?? Infinity);
    portCells += ports.length;
  }
  const { reservedNeighbors = 0, ports: allPorts } = layout.router;
  const corePorts = allPorts.filter(({ role }) => role === 'core').length;
  const reservedCopies = Math.min(reservedNeighbors, RESERVED.copies / Math.max(1, corePorts));
  const copies = [...layout.ports.values()].map(({ name, role }): [string, number] => [
    name,
    role === 'core' ? roomFor(forwarding.copies.get(name) ?? 0, Math.max(4, reservedCopies)) : 1,
  ]);
  const planned = Math.min(4 * flows.length, 1.25 * flows.length + MAX_SPARE_FLOWS);
  // A flow often gets its BFR-ids or its ports later, so each is given room for one cell of either kind.
  const cellsFor = (need: number, least: number): number =>
    roomFor(Math.max(need, planned / 2, (need * planned) / (2 * flows.length + 1)), least);
  // A flow's slot costs memory on every CPU, and is kept when the flow changes, so it is not doubled.
  const flowSlots = powerOfTwoFrom(planned + 512);
  const cached = Math.min(2 * flowSlots, MAX_CACHED_FLOWS.perCpu, MAX_CACHED_FLOWS.inAll / possibleCpus());
  const mtusOn = (hook: Hook): number[] => Array.from(layout.devices[hook].values(), ({ mtu }) => mtu);
  const hasHotplug = layout.hotplugSlots > 0;
  return {
    rows: roomFor(forwarding.rows, 128),
    entries: roomFor(forwarding.entries, Math.max(256, RESERVED.tables * reservedNeighbors)),
    portNeighbors: Math.min(MAX_PORT_NEIGHBORS, roomFor(forwarding.rows, 128) * layout.portSlots),
    flows: flowSlots,
    flowCacheBuckets: Math.ceil(cached / abi().constants.FLOW_CACHE_WAYS),
    actions: cellsFor(flows.length, 1024),
    setCells: cellsFor(setCells, 1024),
    portCells: cellsFor(portCells, hasHotplug ? HOTPLUG_PORT_CELLS : 2048),
    rootWatches: roomFor(2 * flows.filter(({ standby }) => standby).length, 256),
    copies: new Map(copies),
    fragments: {
      xdp: fragmentsByPort(layout, mtusOn('xdp')),
      tc: fragmentsByPort(layout, [...mtusOn('tc'), hasHotplug ? abi().constants.MAX_FRAME_BYTES : 0]),
    },
  };
}
