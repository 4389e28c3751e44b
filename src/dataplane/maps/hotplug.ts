// The ports that come and go within one generation. Their slots follow those of the Router's ports, and the
// programs find them in a hash map.
import { u32 } from '../../linux/bpf-map.js';
import { libc } from '../../linux/libc.js';
import { hasCode } from '../../util/errors.js';
import { abi } from '../abi.js';
import type { CaptureFilter } from '../capture.js';
import type { Programs } from '../programs.js';
import type { Port } from '../types.js';
import type { Layout, PlacedPort } from './layout.js';
import { portFields, vlanKey } from './ports.js';

export class HotplugMaps {
  /** By name. */
  readonly ports = new Map<string, PlacedPort>();
  private readonly byIfindex = new Map<number, PlacedPort>();
  private readonly given = new WeakMap<PlacedPort, Port>();
  private readonly free: number[];
  private readonly retired: number[] = [];

  constructor(
    private readonly programs: Programs,
    private readonly layout: Layout,
    private readonly capture: CaptureFilter | undefined,
  ) {
    const { portSlots, allSlots } = layout;
    this.free = Array.from({ length: allSlots - portSlots }, (_, index) => allSlots - 1 - index);
  }

  get isFull(): boolean {
    return this.free.length === 0;
  }

  /** Whether this very object was set last for its name. */
  has(port: Port): boolean {
    const placed = this.ports.get(port.name);
    return placed !== undefined && this.given.get(placed) === port;
  }

  /** Of either kind. */
  port(name: string): PlacedPort | undefined {
    return this.ports.get(name) ?? this.layout.ports.get(name);
  }

  /** Undefined for a port that is not the instance's, so that no table can lead from one instance to another. */
  portOf(instance: string, name: string): PlacedPort | undefined {
    const port = this.port(name);
    return port?.instance === instance ? port : undefined;
  }

  withIfindex(ifindex: number): PlacedPort | undefined {
    return this.byIfindex.get(ifindex);
  }

  /**
   * A port that has changed gets a new slot, since the programs write to the old one. Its ifindex and
   * trunk must be the same.
   */
  set(port: Port): void {
    const { programs, layout } = this;
    const { structs, constants } = abi();
    const { name, ifindex, mtu, trunk } = port;
    const slot = this.free.pop();
    if (slot === undefined) throw new RangeError('there is no slot for another port');
    const link = { name, ifindex, mtu, slot };
    const placed: PlacedPort = { ...port, slot, hook: 'tc', link, devices: { xdp: [], tc: [link] } };
    const fields = portFields(placed, layout);
    // On tc a packet's copies have left before the next is planned, so one block holds all its fragments.
    const queue = {
      queue_base: (programs.tc.outputBlocks - (layout.allSlots - slot)) * constants.BLOCK_OUTPUTS,
      queue_mask: constants.BLOCK_OUTPUTS - 1,
      max_fragments: constants.BLOCK_OUTPUTS,
    };
    programs.tc.ports.set(u32(slot), structs.port.encode({ ...fields, ...queue }));
    programs.tc.refusedCopies.set(u32(slot), Buffer.alloc(8));
    programs.xdp?.ports.set(u32(slot), structs.port.encode({ ...fields, role: constants.PORT_IDLE }));
    programs.maps.shaped_ports.publish(slot, 0);
    programs.maps.captured_ports.publish(slot, Number(this.capture?.ports?.includes(name) ?? true));
    this.bindDevice(placed);
    programs.maps.hotplug_slots.set(u32(ifindex), u32(slot));
    if (trunk) programs.maps.vlan_ports.set(vlanKey(trunk), u32(slot));
    const old = this.ports.get(name);
    if (old) this.retired.push(old.slot);
    this.ports.set(name, placed);
    this.given.set(placed, port);
    this.byIfindex.set(ifindex, placed);
  }

  delete({ name, ifindex, slot, trunk }: PlacedPort): void {
    const { maps } = this.programs;
    maps.hotplug_slots.delete(u32(ifindex));
    if (trunk) maps.vlan_ports.delete(vlanKey(trunk));
    this.ports.delete(name);
    this.byIfindex.delete(ifindex);
    this.retired.push(slot);
  }

  /** For the devices that were made again, with the same name and ifindex. */
  bindDevices(): void {
    for (const port of this.ports.values())
      if (libc.ifindexOf(port.name) === port.ifindex) this.bindDevice(port);
  }

  /** Frees the retired slots, and returns them. No table may name them, and a grace period must have passed. */
  recycle(): number[] {
    this.free.push(...this.retired);
    return this.retired.splice(0);
  }

  private bindDevice({ slot, ifindex }: PlacedPort): void {
    const devices = this.programs.maps.hotplug_devices;
    try {
      devices.set(u32(slot), u32(ifindex, 0));
    } catch (error) {
      // The interface has just gone.
      if (!hasCode(error, 'EINVAL')) throw error;
      devices.delete(u32(slot));
    }
  }
}
