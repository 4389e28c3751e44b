// The permanent devmaps: port_devices, with one entry per port, and the two fallback devmaps.
import { type BpfMap, u32 } from '../../linux/bpf-map.js';
import type { Program } from '../../linux/libbpf.js';
import { hasCode } from '../../util/errors.js';
import { abi } from '../abi.js';
import type { Capacity } from './capacity.js';
import type { Device, Layout, PlacedPort } from './layout.js';
import { CapacityExceeded } from './pool.js';
import type { Maps } from './definitions.js';

export class Devmaps {
  private readonly fallbackCopies = new Map<string, number>();
  private readonly shares = new Map<Device, { copies: number; fragment_copies: number }>();
  private fallbackLength = 0;
  private fragmentFallbackLength = 0;

  constructor(
    private readonly maps: Maps,
    private readonly layout: Layout,
    private readonly capacity: Capacity,
    private readonly finisher: Program | undefined,
  ) {
    for (const device of layout.devices.xdp.values()) this.put(maps.port_devices, device.slot, device);
    for (const port of layout.ports.values()) if (port.role !== 'core') this.addCopy(port);
    if (layout.hasLongHeaders) this.addSpare();
  }

  /** The fallback devmaps only grow, since packets that were planned with the old tables still need them. */
  growFallback(copies: ReadonlyMap<string, number>): void {
    for (const port of this.layout.ports.values()) {
      const needed = copies.get(port.name) ?? 0;
      if (needed > (this.capacity.copies.get(port.name) ?? 0)) throw new CapacityExceeded();
      while ((this.fallbackCopies.get(port.name) ?? 0) < needed) this.addCopy(port);
    }
  }

  put(map: BpfMap, index: number, device: Device): void {
    if (!this.finisher) return;
    try {
      map.set(u32(index), u32(device.ifindex, this.finisher.fd));
    } catch (error) {
      // The interface has just gone. Its copies count as lost until a Router without it arrives.
      if (!hasCode(error, 'EINVAL')) throw error;
    }
  }

  private addCopy({ name, devices }: PlacedPort): void {
    const fragments = this.capacity.fragments.xdp.get(name) ?? 1;
    for (const device of devices.xdp) {
      this.put(this.maps.fallback_devmap, this.fallbackLength++, device);
      for (let fragment = 0; fragment < fragments; fragment++)
        this.put(this.maps.fragment_fallback, this.fragmentFallbackLength++, device);
      this.share(device, fragments);
    }
    this.fallbackCopies.set(name, (this.fallbackCopies.get(name) ?? 0) + 1);
  }

  /**
   * Adds a last, surplus entry for the original frame, which may have no room for a long header; see
   * bpf/replicate/queued_xdp.h.
   */
  private addSpare(): void {
    const [widest] = [...this.layout.devices.xdp.values()].sort((a, b) => b.mtu - a.mtu);
    if (!widest) return;
    for (const map of [this.maps.fallback_devmap, this.maps.fragment_fallback])
      this.put(map, map.entries - 1, widest);
    this.share(widest, 1);
  }

  private share(device: Device, fragments: number): void {
    const share = this.shares.get(device) ?? { copies: 0, fragment_copies: 0 };
    this.shares.set(device, share);
    share.copies++;
    share.fragment_copies += fragments;
    abi().structs.fallback_share.encode(share).copy(this.maps.fallback_shares.valueAt(device.slot));
  }
}
