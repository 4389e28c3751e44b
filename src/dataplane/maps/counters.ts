import { u32 } from '../../linux/bpf-map.js';
import { abi } from '../abi.js';
import type { GracePeriod } from '../grace.js';
import type { Layout } from './layout.js';
import { addTraffic, NO_TRAFFIC, totalTraffic } from './meters.js';
import type { Maps } from './definitions.js';
import type { PortTraffic, Traffic } from '../types.js';

export const NO_PORT_TRAFFIC: PortTraffic = { received: NO_TRAFFIC, sent: NO_TRAFFIC };

/** The named counters and each port's traffic. */
export class Counters {
  private carriedCounters: Record<string, number> = {};
  private readonly carriedPorts = new Map<string, PortTraffic>();
  private phase = 0;
  private readonly lostByPhase = [0, 0];

  constructor(
    private readonly maps: Maps,
    private readonly layout: Layout,
  ) {}

  totals(): Record<string, number> {
    const valuesAt = this.maps.counters.snapshot();
    const totals = abi().counterNames.map((name, index): [string, number] => {
      const carried = this.carriedCounters[name] ?? 0;
      return [name, valuesAt(index).reduce((sum, value) => sum + Number(value.readBigUInt64LE()), carried)];
    });
    const counters = Object.fromEntries(totals);
    const lost = this.lostByPhase.reduce((sum, count) => sum + count, counters['copy-lost'] ?? 0);
    return { ...counters, 'copy-lost': lost };
  }

  /** No program runs for a copy that the kernel did not make. `phase` in bpf/lib/maps.h explains the method. */
  async findLostCopies(grace: GracePeriod): Promise<void> {
    const ended = this.phase;
    this.phase = 1 - ended;
    this.maps['.data.phase'].publish(0, this.phase);
    await grace.pass();
    const valuesAt = this.maps.ports.snapshot();
    const copies = (value: Buffer, field: 'planned' | 'finished'): bigint =>
      abi()
        .structs.port.bytes(value, field)
        .readBigUInt64LE(8 * ended);
    let lost = 0n;
    for (let slot = 0; slot < this.layout.portSlots; slot++)
      for (const value of valuesAt(slot)) lost += copies(value, 'planned') - copies(value, 'finished');
    this.lostByPhase[ended] = Number(lost);
  }

  port(name: string): PortTraffic {
    const port = this.layout.ports.get(name);
    if (!port) return NO_PORT_TRAFFIC;
    const values = this.maps.ports.get(u32(port.slot));
    const total = (field: keyof PortTraffic): Traffic => {
      const own = totalTraffic(values.map((value) => abi().structs.port.bytes(value, field)));
      return addTraffic(own, this.carriedPorts.get(name)?.[field]);
    };
    return { received: total('received'), sent: total('sent') };
  }

  /** Carries over the counts of a generation that has stopped. */
  carryOver(old: Counters): void {
    this.carriedCounters = old.totals();
    for (const name of this.layout.ports.keys()) this.carriedPorts.set(name, old.port(name));
  }
}
