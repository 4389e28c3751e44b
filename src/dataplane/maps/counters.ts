import { u32 } from '../../linux/bpf-map.js';
import { abi } from '../abi.js';
import type { GracePeriod } from '../grace.js';
import type { HotplugMaps } from './hotplug.js';
import type { Layout } from './layout.js';
import { addTraffic, NO_TRAFFIC, totalTraffic } from './meters.js';
import type { HookPrograms, Programs } from '../programs.js';
import type { Hook, Port, PortTraffic, Traffic } from '../types.js';

export const NO_PORT_TRAFFIC: PortTraffic = { received: NO_TRAFFIC, sent: NO_TRAFFIC, sentOnTc: NO_TRAFFIC };

const numberIn = (value: Buffer): number => Number(value.readBigUInt64LE());

/** The copies that were planned at a port, less those that were finished there. */
function unfinished(values: readonly Buffer[], phase: number): bigint {
  const { planned, finished } = abi().structs.port.members;
  const copies = (value: Buffer, offset: number): bigint => value.readBigUInt64LE(offset + 8 * phase);
  return values.reduce(
    (sum, value) => sum + copies(value, planned.offset) - copies(value, finished.offset),
    0n,
  );
}

/** The named counters and each port's traffic. */
export class Counters {
  private carriedCounters: Record<string, number> = {};
  private readonly carriedPorts = new Map<string, PortTraffic>();
  private readonly carriedRefusals = { xdp: new Map<number, number>(), tc: new Map<number, number>() };
  private phase = 0;
  private readonly lostByPhase = [0, 0];
  /** By phase, the planned less the finished copies of the hotplug ports whose slots were reused. */
  private readonly ofFormerPorts = [0n, 0n];

  constructor(
    private readonly programs: Programs,
    private readonly layout: Layout,
    private readonly hotplug: HotplugMaps,
  ) {}

  totals(): Record<string, number> {
    const valuesAt = this.programs.maps.counters.snapshot();
    const totals = abi().counterNames.map((name, index): [string, number] => {
      const carried = this.carriedCounters[name] ?? 0;
      return [name, valuesAt(index).reduce((sum, value) => sum + numberIn(value), carried)];
    });
    const counters = Object.fromEntries(totals);
    const lost = this.lostByPhase.reduce((sum, count) => sum + count, counters['copy-lost'] ?? 0);
    return { ...counters, 'copy-lost': lost };
  }

  /** Without what was carried over. */
  byCpu(name: string): number[] {
    return this.programs.maps.counters.get(u32(abi().counterNames.indexOf(name))).map(numberIn);
  }

  refused(hook: Hook, ifindex: number): number {
    const { slot } = this.hotplug.withIfindex(ifindex) ?? this.layout.devices[hook].get(ifindex) ?? {};
    const values = slot === undefined ? [] : (this.programs[hook]?.refusedCopies.get(u32(slot)) ?? []);
    return values.reduce((sum, value) => sum + numberIn(value), this.carriedRefusals[hook].get(ifindex) ?? 0);
  }

  /** No program runs for a copy that the kernel did not make. `phase` in bpf/lib/maps.h explains the method. */
  async findLostCopies(grace: GracePeriod): Promise<void> {
    const ended = this.phase;
    this.phase = 1 - ended;
    this.programs.maps['.data.phase'].publish(0, this.phase);
    await grace.pass();
    let lost = this.ofFormerPorts[ended] ?? 0n;
    for (const hook of [this.programs.xdp, this.programs.tc]) {
      const valuesAt = hook?.ports.snapshot();
      for (let slot = 0; slot < this.layout.allSlots; slot++)
        lost += unfinished(valuesAt?.(slot) ?? [], ended);
    }
    this.lostByPhase[ended] = Number(lost);
  }

  port(name: string): PortTraffic {
    const port = this.hotplug.port(name);
    if (!port) return NO_PORT_TRAFFIC;
    const read = (hook: HookPrograms | undefined): Buffer[] => hook?.ports.get(u32(port.slot)) ?? [];
    const onTc = read(this.programs.tc);
    const all = [...onTc, ...read(this.programs.xdp)];
    const total = (values: Buffer[], field: 'received' | 'sent'): Traffic =>
      totalTraffic(values.map((value) => abi().structs.port.bytes(value, field)));
    const carried = this.carriedPorts.get(name);
    return {
      received: addTraffic(total(all, 'received'), carried?.received),
      sent: addTraffic(total(all, 'sent'), carried?.sent),
      sentOnTc: addTraffic(total(onTc, 'sent'), carried?.sentOnTc),
    };
  }

  /** To be called before a hotplug port gets a new slot, or with `isGone` before it loses its slot. */
  leaveSlot({ name, ifindex }: Port, isGone: boolean): void {
    if (isGone) {
      this.carriedPorts.delete(name);
      this.carriedRefusals.tc.delete(ifindex);
    } else {
      this.carriedPorts.set(name, this.port(name));
      this.carriedRefusals.tc.set(ifindex, this.refused('tc', ifindex));
    }
  }

  /** Empties a hotplug port's former slot, once its last packet has left. */
  clearSlot(slot: number): void {
    const { ports } = this.programs.tc;
    const values = ports.get(u32(slot));
    this.ofFormerPorts.forEach((sum, phase) => (this.ofFormerPorts[phase] = sum + unfinished(values, phase)));
    ports.set(u32(slot), abi().structs.port.encode({}));
  }

  /** Carries over the counts of a generation that has stopped. */
  carryOver(old: Counters): void {
    this.carriedCounters = old.totals();
    for (const name of this.layout.ports.keys()) this.carriedPorts.set(name, old.port(name));
    for (const { name, ifindex } of this.hotplug.ports.values()) {
      this.carriedPorts.set(name, old.port(name));
      this.carriedRefusals.tc.set(ifindex, old.refused('tc', ifindex));
    }
    for (const hook of ['xdp', 'tc'] as const) {
      for (const ifindex of this.layout.devices[hook].keys())
        this.carriedRefusals[hook].set(ifindex, old.refused(hook, ifindex));
    }
  }
}
