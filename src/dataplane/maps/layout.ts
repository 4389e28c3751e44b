// Gives each port, instance and BIFT of a Router its index in the maps.
import type { Bsl } from '../../bier/bitstring.js';
import { encapsulationOverhead, isRfc8296, staticBiftId } from '../../bier/header.js';
import { rfc8296Slot, portSlot, slotCount } from './slots.js';
import type { Instance, Mode, Port, Router, SubDomain } from '../types.js';

/** The headroom that every driver leaves in front of a frame, less a VLAN tag. */
const SURE_HEADROOM = 188;

/** An interface that the programs are attached to, and that copies are sent to. */
export interface Device {
  readonly name: string;
  readonly ifindex: number;
  readonly mtu: number;
  readonly slot: number;
}

export interface PlacedPort extends Port {
  readonly slot: number;
  /** In XDP, the trunk of a sub-interface. Otherwise the port itself. */
  readonly device: Device;
}

export interface PlacedLength {
  readonly subDomain: SubDomain;
  readonly bsl: Bsl;
  readonly maxSi: number;
  /** The index of set 0's BIFT; the other sets follow. */
  readonly firstBift: number;
  readonly firstBiftId: number;
}

export interface PlacedInstance extends Instance {
  readonly index: number;
  readonly length: PlacedLength;
  readonly overhead: number;
  readonly hasLongHeader: boolean;
  /** The instance has the outer source or label by which an egress router identifies it. */
  readonly canSend: boolean;
}

export function biftIdsOf({ firstBiftId, maxSi }: PlacedLength): number[] {
  return Array.from({ length: maxSi + 1 }, (_, set) => firstBiftId + set);
}

export class Layout {
  readonly mode: Mode;
  readonly portSlots: number;
  readonly ports = new Map<string, PlacedPort>();
  /** By ifindex. */
  readonly devices = new Map<number, Device>();
  readonly lengths: PlacedLength[] = [];
  readonly rfc8296Lengths: readonly PlacedLength[];
  readonly rfc8296Slots: number;
  readonly instances = new Map<string, PlacedInstance>();
  readonly biftCount: number = 0;
  /** The 64-bit words in the longest BitString. */
  readonly words: number;

  constructor(readonly router: Router) {
    this.mode = router.mode ?? 'xdp';
    const ifindexes = router.ports.flatMap((port) => [port.ifindex, (port.trunk ?? port).ifindex]);
    const { segmenter } = router;
    this.portSlots = slotCount(segmenter ? [...ifindexes, segmenter.ifindex] : ifindexes, portSlot);
    if (segmenter) this.placeDevice(segmenter);
    for (const port of router.ports) this.placePort(port);
    for (const subDomain of router.subDomains) {
      for (const { bsl, maxSi, firstBiftId = staticBiftId(subDomain.id, bsl, 0) } of subDomain.lengths) {
        this.lengths.push({ subDomain, bsl, maxSi, firstBift: this.biftCount, firstBiftId });
        this.biftCount += maxSi + 1;
      }
    }
    this.rfc8296Lengths = this.lengths.filter(({ subDomain }) => isRfc8296(subDomain.encapsulation));
    this.rfc8296Slots =
      this.rfc8296Lengths.length && slotCount(this.rfc8296Lengths.flatMap(biftIdsOf), rfc8296Slot);
    this.words = Math.max(1, ...this.lengths.map(({ bsl }) => bsl / 64));
    router.instances.forEach((instance, index) => this.placeInstance(instance, index));
  }

  get hasLongHeaders(): boolean {
    return [...this.instances.values()].some(({ hasLongHeader }) => hasLongHeader);
  }

  /** For each device, the sum of `numberOf` over its ports. */
  perDevice(numberOf: (port: PlacedPort) => number): Map<Device, number> {
    const sums = new Map<Device, number>();
    for (const port of this.ports.values())
      sums.set(port.device, (sums.get(port.device) ?? 0) + numberOf(port));
    return sums;
  }

  /** Undefined for a port that is not the instance's, so that no table can lead from one instance to another. */
  portOf(instance: string, name: string): PlacedPort | undefined {
    const port = this.ports.get(name);
    return port?.instance === instance ? port : undefined;
  }

  private placeDevice({ name, ifindex, mtu }: Omit<Device, 'slot'>): Device {
    const device = this.devices.get(ifindex) ?? {
      name,
      ifindex,
      mtu,
      slot: portSlot(ifindex, this.portSlots),
    };
    this.devices.set(ifindex, device);
    return device;
  }

  private placePort(port: Port): void {
    const device = this.placeDevice(this.mode === 'xdp' ? (port.trunk ?? port) : port);
    this.ports.set(port.name, { ...port, slot: portSlot(port.ifindex, this.portSlots), device });
  }

  private placeInstance(instance: Instance, index: number): void {
    const { name, subDomain, bsl, labels, sourceAddress } = instance;
    const length = this.lengths.find((each) => each.subDomain.id === subDomain && each.bsl === bsl);
    if (!length) throw new Error(`instance ${name} uses a length that sub-domain ${subDomain} lacks`);
    const { encapsulation } = length.subDomain;
    const overhead = encapsulationOverhead(bsl, encapsulation, labels !== undefined);
    const hasLongHeader = this.mode === 'xdp' && overhead > SURE_HEADROOM;
    const canSend = isRfc8296(encapsulation)
      ? labels !== undefined || name === 'public'
      : sourceAddress !== undefined;
    this.instances.set(name, { ...instance, index, length, overhead, hasLongHeader, canSend });
  }
}
