// The name and size of every BPF map, and the settings that are constant for one load of the programs.
import { LIMITS } from '../../bier/limits.js';
import type { BpfMap } from '../../linux/bpf-map.js';
import type { MapOptions } from '../../linux/libbpf.js';
import { addressBytes } from '../../net/address.js';
import { ByteWriter } from '../../net/bytes.js';
import { internetChecksum } from '../../net/checksum.js';
import { abi } from '../abi.js';
import { type Capture, encodeFilter } from '../capture.js';
import type { Spreader } from '../entry.js';
import type { Hook } from '../types.js';
import { type Capacity, fragmentCopies, queueDepths, setBuckets } from './capacity.js';
import type { Layout } from './layout.js';
import { BIT_HASH, lengthIndex, portSlotFactor } from './slots.js';

/** Up to here, a driver that needs several buffers for a frame fills the first; see bpf/forward/handoff.h. */
const ORDINARY_MTU = 3000;
const RING_BYTES = 1 << 18;
const CAPTURE_RING_BYTES = 1 << 23;
/** A page, on any architecture. */
const SMALLEST_RING_BYTES = 1 << 16;
export const NO_PORT = 0xffffffff;

/** What a load of the programs needs to take over from the programs before it. */
export interface LoadOptions {
  /** 0 or 1: the opposite of the epoch of the programs being replaced. */
  readonly epoch: number;
  /** Needed if any port is on XDP. */
  readonly finishers?: BpfMap;
  /** Needed if XDP is to spread its frames over CPUs. */
  readonly spreader?: Spreader;
  readonly capture?: Capture;
  tagOf(instance: string): number;
}

export type MapName = keyof ReturnType<typeof sharedMaps>;
export type Maps = Readonly<Record<MapName, BpfMap>>;

function encodeSettings(
  hook: Hook,
  layout: Layout,
  capacity: Capacity,
  { epoch, spreader }: LoadOptions,
): Buffer {
  const { router } = layout;
  const xdpPorts = layout.portsOn('xdp');
  const hasHotplug = layout.hotplugSlots > 0;
  const popped = layout.rfc8296Lengths.find(({ subDomain }) => subDomain.phpRequest)?.subDomain;
  const tunnelAddress = addressBytes(layout.tunnelAddress ?? '::');
  return abi().structs.settings.encode({
    bit_hash: BIT_HASH,
    words: layout.words,
    port_slots: layout.portSlots,
    port_slot_factor: portSlotFactor(layout.portSlots),
    daemon_port: [...layout.ports.values()].find(({ role }) => role === 'daemon')?.slot ?? NO_PORT,
    segmenter_entry: router.segmenter.entry,
    segmenter_exit: router.segmenter.ifindex,
    takes_offloads: router.ports.some(({ takesOffloads }) => takesOffloads),
    bift_count: layout.biftCount,
    ecmp_seed: internetChecksum(addressBytes(router.prefix)),
    flow_cache_buckets: capacity.flowCacheBuckets,
    set_buckets: setBuckets(router),
    spread_cpus: spreader && router.cpus?.length,
    transmit_cpus: router.transmitCpus,
    epoch,
    ttl: router.ttl,
    option_type: router.optionType,
    filters_sources: router.allowedSources !== undefined,
    rfc8296_slots: layout.rfc8296Slots,
    mixes_lengths: layout.lengths.some(({ bsl }) => bsl / 64 < layout.words),
    has_ipv6: layout.lengths.length > layout.rfc8296Lengths.length,
    has_vlans: hook === 'xdp' && xdpPorts.some(({ trunk }) => trunk),
    has_bonds: layout.hasBonds,
    has_members: layout.hasBonds || xdpPorts.some(({ virtualFunctions }) => virtualFunctions?.length),
    has_hotplug: hasHotplug,
    has_tc_ports: hasHotplug || xdpPorts.length < layout.ports.size,
    has_raw_ip_ports: hook === 'tc' && router.ports.some(({ isRawIp }) => isRawIp),
    splits_frames:
      router.hasUnknownDrivers || [...layout.devices.xdp.values()].some(({ mtu }) => mtu > ORDINARY_MTU),
    traces_refusals: router.tracesRefusals,
    has_isolation:
      router.ports.some(({ isIsolated }) => isIsolated) ||
      router.instances.some(({ hotplug }) => hotplug?.isolates),
    has_long_headers: layout.hasLongHeaders,
    takes_popped: popped !== undefined,
    popped_sub_domain: popped?.id,
    tunnel_address: tunnelAddress,
    tunnel_address_sum: new ByteWriter().u16(0xffff ^ internetChecksum(tunnelAddress)).finish(),
    tunnel_length: layout.tunnelLength,
    tunnel_takes_popped: popped?.tunnel !== undefined,
    always_fragments: router.alwaysFragment,
    reorders_loads: process.arch !== 'x64',
  });
}

const sum = (values: number[]): number => values.reduce((a, b) => a + b, 0);

/* eslint-disable @typescript-eslint/explicit-function-return-type -- their keys are the names of the maps */

/** The maps that each hook has for itself. tc may run while XDP's copies wait, so they cannot share queues. */
export function hookMaps(hook: Hook, layout: Layout, capacity: Capacity, options: LoadOptions) {
  const blocks = sum([...queueDepths(layout, capacity, hook).values()]) / abi().constants.BLOCK_OUTPUTS;
  return {
    '.rodata.settings': { initialValue: encodeSettings(hook, layout, capacity, options) },
    '.rodata.capture': { initialValue: encodeFilter(options.capture?.filter) },
    '.rodata.types': { unused: true },
    ports: { entries: layout.allSlots },
    batches: { entries: 1 },
    refused_copies: { entries: layout.allSlots },
    output_blocks: { entries: blocks + (hook === 'tc' ? layout.hotplugSlots : 0) },
  } satisfies Record<string, MapOptions>;
}

/** The maps that only XDP has. */
export function xdpMaps({ router }: Layout, { finishers, spreader }: LoadOptions) {
  return {
    finishers: { shared: finishers },
    spread_cpus: { entries: router.cpus?.length ?? 0 },
    cpu_map: spreader ? { shared: spreader.maps.cpu_map } : { unused: true },
    cpu_queues: spreader ? { shared: spreader.maps.cpu_queues } : { unused: true },
  } satisfies Record<string, MapOptions>;
}

export function sharedMaps(layout: Layout, capacity: Capacity, { capture }: LoadOptions) {
  const { structs, constants, counterNames } = abi();
  const { router } = layout;
  const fallbackEntries = (copiesOf: (port: string) => number): number =>
    sum([...layout.perDevice('xdp', ({ name }) => copiesOf(name)).values()]) + 1;
  const setTable = { entries: setBuckets(router) * constants.SET_WAYS };
  const bitStringBytes = 8 * layout.words;
  // A prefix table takes memory only for what it holds, and new prefixes go in before old ones leave.
  const prefixTable = { entries: 2 * LIMITS.prefixes };
  return {
    '.data.bank': {},
    '.data.phase': {},
    '.data.version': {},
    '.data.replication': {},
    '.data.cold': {},
    counters: { entries: counterNames.length },
    plans: { entries: 1 },
    fragmentings: { entries: 1 },
    fragment_ids: { entries: constants.FRAGMENT_ID_COUNTERS },
    stamped_ports: { entries: layout.portSlots },
    lanes: { entries: layout.hasBonds ? layout.portSlots * constants.BOND_LANES : 0 },
    shaped_ports: { entries: layout.allSlots },
    masters: { entries: layout.portSlots },
    own_addresses: { entries: router.subDomains.length + router.instances.length + 1 },
    lengths: { entries: 1 + Math.max(0, ...layout.lengths.map((l) => lengthIndex(l.subDomain.id, l.bsl))) },
    rfc8296_bifts: { entries: 2 * layout.rfc8296Slots },
    vlan_ports: { entries: router.ports.length + layout.hotplugSlots },
    hotplug_slots: { entries: layout.hotplugSlots },
    hotplug_devices: { entries: layout.hotplugSlots && layout.allSlots },
    moved_frames: { entries: 1 },
    instances: { entries: router.instances.length },
    bifts: { entries: 2 * layout.biftCount },
    bift_rows: { entries: 2 * capacity.rows },
    tc_bits: { entries: 2 * capacity.rows },
    bift_entries: {
      entries: 2 * capacity.entries,
      valueSize:
        structs.bift_entry.members.fbm.offset + Math.max(bitStringBytes, 8 * constants.STAMPED_WORDS),
    },
    port_neighbors: { entries: 2 * capacity.portNeighbors },
    neighbor_traffic: { entries: 2 * capacity.entries },
    allowed_sources: prefixTable,
    bier_addresses: prefixTable,
    tunnel_peers: prefixTable,
    sender_caches: { entries: 1 },
    // A root's name covers at most two labels, and each label has one key with the BIER header and one
    // popped.
    roots: { entries: 2 * (2 * LIMITS.prefixes + 4 * LIMITS.rootNames) },
    rpf_routes: prefixTable,
    local_addresses: prefixTable,
    connected_routes: prefixTable,
    bgp_neighbors: prefixTable,
    flows: { entries: capacity.flows },
    flow_cache: { entries: Math.ceil(capacity.flowCacheBuckets / constants.BLOCK_BUCKETS) },
    flow_actions: { entries: capacity.flows },
    flow_traffic: { entries: capacity.flows },
    actions: { entries: capacity.actions },
    set_cells: {
      entries: capacity.setCells,
      valueSize: structs.set_cell.members.bits.offset + bitStringBytes,
    },
    port_cells: { entries: capacity.portCells },
    root_watches: { entries: capacity.rootWatches },
    port_devices: { entries: layout.portSlots },
    fallback_devmap: { entries: fallbackEntries((port) => capacity.copies.get(port) ?? 1) },
    fragment_fallback: { entries: fallbackEntries((port) => fragmentCopies(capacity, 'xdp', port)) },
    fallback_shares: { entries: layout.portSlots },
    set_keys: setTable,
    replication_sets: setTable,
    set_uses: setTable,
    notice_limits: { entries: constants.NOTICE_KIND_COUNT },
    notices: { entries: RING_BYTES },
    notice_drafts: { entries: 1 },
    first_problems: { entries: 1 },
    capture_copies: { entries: 2 },
    captured_ports: { entries: layout.allSlots },
    captured_frames: { entries: capture ? CAPTURE_RING_BYTES : SMALLEST_RING_BYTES },
    set_requests: { entries: RING_BYTES },
  } satisfies Record<string, MapOptions>;
}
