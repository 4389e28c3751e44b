// Gives each port, instance and BIFT of a Router its index in the maps.
import type { Bsl } from '../../bier/bitstring.js';
import { encapsulationOverhead, isRfc8296, staticBiftId } from '../../bier/header.js';
import { LIMITS } from '../../bier/limits.js';
import { tunnelOverhead } from '../../bier/tunnel.js';
import type { Address } from '../../net/address.js';
import { rfc8296Slot, portSlot, slotCount } from './slots.js';
import type { Hook, Instance, NetDevice, Port, Router, SubDomain } from '../types.js';

/** The headroom that any driver leaves in front of a frame at best, less a VLAN tag and a Fragment header. */
const MOST_HEADROOM = 204;

/** A slot is reused only after a grace period, and these let several ports share one. */
const SPARE_HOTPLUG_SLOTS = 32;

/** An interface that the programs are attached to, and that copies are sent to. */
export interface Device extends NetDevice {
  readonly slot: number;
}

export interface PlacedPort extends Port {
  readonly slot: number;
  readonly hook: Hook;
  /** The trunk of a sub-interface in XDP, or else the port itself. */
  readonly link: Device;
  /** What each hook sends the port's copies to. In XDP that is the link or its members, and nothing for a tc port. */
  readonly devices: Readonly<Record<Hook, readonly Device[]>>;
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

function ifindexesOf({ ifindex, trunk, bondMembers = [], virtualFunctions = [] }: Port): number[] {
  return [
    ifindex,
    trunk?.ifindex ?? ifindex,
    ...bondMembers.map((each) => each.ifindex),
    ...virtualFunctions,
  ];
}

export class Layout {
  /** Those of the Router's ports and their devices. */
  readonly portSlots: number;
  readonly hotplugSlots: number;
  readonly ports = new Map<string, PlacedPort>();
  /** By ifindex, the devices that each hook's bierd_plan runs on. */
  readonly devices = { xdp: new Map<number, Device>(), tc: new Map<number, Device>() };
  readonly lengths: PlacedLength[] = [];
  readonly rfc8296Lengths: readonly PlacedLength[];
  readonly rfc8296Slots: number;
  readonly instances = new Map<string, PlacedInstance>();
  readonly biftCount: number = 0;
  /** The 64-bit words in the longest BitString. */
  readonly words: number;
  /** Whether XDP runs on a bond. */
  readonly hasBonds: boolean;

  constructor(readonly router: Router) {
    this.portSlots = slotCount([...router.ports.flatMap(ifindexesOf), router.segmenter.ifindex], portSlot);
    this.hotplugSlots = router.instances.some(({ hotplug }) => hotplug)
      ? LIMITS.ports + SPARE_HOTPLUG_SLOTS
      : 0;
    this.placeDevice('tc', router.segmenter);
    for (const port of router.ports) this.placePort(port);
    this.hasBonds = this.portsOn('xdp').some(({ bondMembers }) => bondMembers);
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

  /** Undefined if no sub-domain has a tunnel. */
  get tunnelAddress(): Address | undefined {
    return this.router.subDomains.find(({ tunnel }) => tunnel)?.tunnel?.address;
  }

  /** The bytes that a tunnel adds. */
  get tunnelLength(): number {
    return this.tunnelAddress === undefined ? 0 : tunnelOverhead(this.tunnelAddress);
  }

  get allSlots(): number {
    return this.portSlots + this.hotplugSlots;
  }

  get hasLongHeaders(): boolean {
    return [...this.instances.values()].some(({ hasLongHeader }) => hasLongHeader);
  }

  portsOn(hook: Hook): PlacedPort[] {
    return [...this.ports.values()].filter((port) => port.hook === hook);
  }

  slotOf(ifindex: number): number {
    return portSlot(ifindex, this.portSlots);
  }

  /** For each device that a hook sends to, the sum of `numberOf` over its ports. */
  perDevice(hook: Hook, numberOf: (port: PlacedPort) => number): Map<Device, number> {
    const sums = new Map<Device, number>();
    for (const port of this.ports.values())
      for (const device of port.devices[hook]) sums.set(device, (sums.get(device) ?? 0) + numberOf(port));
    return sums;
  }

  private placeDevice(hook: Hook, { name, ifindex, mtu }: NetDevice): Device {
    const device = this.devices[hook].get(ifindex) ?? { name, ifindex, mtu, slot: this.slotOf(ifindex) };
    this.devices[hook].set(ifindex, device);
    return device;
  }

  private placePort(port: Port): void {
    const { hook = 'xdp', trunk, bondMembers } = port;
    const own = this.placeDevice('tc', port);
    // tc judges what XDP passes on a trunk too. Without XDP, another bierd may use the trunk's other VLANs.
    const link = trunk && hook === 'xdp' ? this.placeDevice('tc', trunk) : own;
    const xdp = hook === 'xdp' ? (bondMembers ?? [link]).map((each) => this.placeDevice('xdp', each)) : [];
    this.ports.set(port.name, { ...port, slot: own.slot, hook, link, devices: { xdp, tc: [own] } });
  }

  private placeInstance(instance: Instance, index: number): void {
    const { name, subDomain, bsl, labels, sourceAddress } = instance;
    const length = this.lengths.find((each) => each.subDomain.id === subDomain && each.bsl === bsl);
    if (!length) throw new Error(`instance ${name} uses a length that sub-domain ${subDomain} lacks`);
    const { encapsulation } = length.subDomain;
    const overhead = encapsulationOverhead(bsl, encapsulation, labels !== undefined);
    const hasLongHeader = overhead + this.tunnelLength > MOST_HEADROOM;
    const canSend = isRfc8296(encapsulation)
      ? labels !== undefined || name === 'public'
      : sourceAddress !== undefined;
    this.instances.set(name, { ...instance, index, length, overhead, hasLongHeader, canSend });
  }
}
