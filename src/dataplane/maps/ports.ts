// Writes the ports and the devices under them, once for each load.
import { randomBytes } from 'node:crypto';
import { type BpfMap, u32 } from '../../linux/bpf-map.js';
import { macBytes } from '../../net/address.js';
import { abi, type FieldsOf } from '../abi.js';
import type { Hook, Trunk } from '../types.js';
import { type Capacity, maxLengthOf, queueDepths } from './capacity.js';
import type { Maps } from './definitions.js';
import type { Layout, PlacedPort } from './layout.js';

const MAX_STAMPED_LENGTH = 0xffff;

function newToken(): bigint {
  const countBits = BigInt(abi().constants.TOKEN_COUNT_BITS);
  return ((randomBytes(8).readBigUInt64LE() >> countBits) << countBits) | 1n;
}

function tokenOf({ stamped_ports }: Maps, slot: number): bigint {
  return abi().structs.stamped_port.bytes(stamped_ports.valueAt(slot), 'token').readBigUInt64LE();
}

export function vlanKey({ vlan, ifindex }: Trunk): Buffer {
  return u32(vlan, ifindex);
}

/** What stamped replication needs to send to a port in XDP. */
export function stampedFields(maps: Maps, port: PlacedPort): FieldsOf<'stamped_port'> {
  return {
    token: tokenOf(maps, port.link.slot),
    mtu: Math.min(port.mtu, MAX_STAMPED_LENGTH),
    max_length: Math.min(maxLengthOf(port), MAX_STAMPED_LENGTH),
    device: port.link.slot,
  };
}

/** Writes what the two hooks share. Must come before `writeHookPorts`. */
export function writePorts(maps: Maps, layout: Layout): void {
  const { stamped_port } = abi().structs;
  for (const { slot } of layout.devices.xdp.values())
    stamped_port.write(maps.stamped_ports.valueAt(slot), { token: newToken() });
  for (const port of layout.ports.values()) {
    if (port.trunk) maps.vlan_ports.set(vlanKey(port.trunk), u32(port.slot));
    // A stamped delivery knows only its device, so it cannot go to a VLAN.
    else if (port.hook === 'xdp')
      stamped_port.write(maps.stamped_ports.valueAt(port.slot), stampedFields(maps, port));
  }
}

export function portFields(port: PlacedPort, layout: Layout): FieldsOf<'port'> {
  const { PORT_CORE, PORT_ACCESS, PORT_HOST, PORT_DAEMON } = abi().constants;
  return {
    ifindex: port.ifindex,
    role: { core: PORT_CORE, access: PORT_ACCESS, host: PORT_HOST, daemon: PORT_DAEMON }[port.role],
    instance: layout.instances.get(port.instance ?? '')?.index ?? layout.instances.size,
    takes_offloads: port.takesOffloads,
    mtu: port.mtu,
    max_length: maxLengthOf(port),
    mac: macBytes(port.mac),
    vlan: port.trunk?.vlan,
    device: port.link.slot,
    is_isolated: port.isIsolated,
    is_raw_ip: port.isRawIp,
  };
}

/** Fills one hook's own map of `ports`. */
export function writeHookPorts(
  ports: BpfMap,
  hook: Hook,
  maps: Maps,
  layout: Layout,
  capacity: Capacity,
): void {
  const { structs, constants } = abi();
  const fields = new Map<number, FieldsOf<'port'>>();
  const add = (slot: number, more: FieldsOf<'port'>): unknown =>
    fields.set(slot, { ...fields.get(slot), ...more });
  for (const { link, mac, bondMembers = [], virtualFunctions = [] } of layout.portsOn('xdp')) {
    const common = { mac: macBytes(mac), device: link.slot };
    add(link.slot, { ...common, ifindex: link.ifindex, mtu: link.mtu, role: constants.PORT_IDLE });
    if (hook === 'tc') continue;
    for (const { ifindex, mtu } of [
      ...bondMembers,
      ...virtualFunctions.map((ifindex) => ({ ifindex, mtu: 0 })),
    ])
      add(layout.slotOf(ifindex), { ...common, ifindex, mtu, role: constants.PORT_MEMBER });
  }
  for (const port of layout.ports.values()) {
    add(port.slot, { ...portFields(port, layout), max_fragments: capacity.fragments[hook].get(port.name) });
    if (hook === 'xdp' && port.hook === 'tc') add(port.slot, { role: constants.PORT_IDLE });
  }
  let queueBase = 0;
  for (const [{ slot }, depth] of queueDepths(layout, capacity, hook)) {
    add(slot, { token: tokenOf(maps, slot), queue_base: queueBase, queue_mask: depth - 1 });
    queueBase += depth;
  }
  for (const [slot, port] of fields) ports.set(u32(slot), structs.port.encode(port));
}
