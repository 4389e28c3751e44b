import { u32 } from '../linux/bpf-map.js';
import { abi } from './abi.js';
import type { GracePeriod } from './grace.js';
import type { Layout } from './layout.js';
import { addTraffic, NO_TRAFFIC, totalTraffic } from './meters.js';
import type { Maps } from './programs.js';
import type { PortTraffic, Traffic } from './types.js';

export const NO_PORT_TRAFFIC: PortTraffic = { received: NO_TRAFFIC, sent: NO_TRAFFIC };

/** Where a port's queue ended on each CPU. */
interface QueueMark {
  readonly slot: number;
  readonly tails: readonly number[];
}

/** The named counters and each port's traffic. */
export class Tallies {
  private inheritedCounters: Record<string, number> = {};
  private readonly inheritedPorts = new Map<string, PortTraffic>();
  private overdue: readonly QueueMark[] = [];

  constructor(
    private readonly maps: Maps,
    private readonly layout: Layout,
  ) {}

  counters(): Record<string, number> {
    const valuesAt = this.maps.counters.snapshot();
    const totals = abi().counterNames.map((name, index): [string, number] => {
      const inherited = this.inheritedCounters[name] ?? 0;
      return [name, valuesAt(index).reduce((sum, value) => sum + Number(value.readBigUInt64LE()), inherited)];
    });
    const counters = Object.fromEntries(totals);
    return { ...counters, 'copy-lost': (counters['copy-lost'] ?? 0) + this.unclaimedOutputs() };
  }

  /**
   * The programs notice a lost copy only at the port's next good one, which may never come. An output that is
   * still queued after a grace period has lost its copy too.
   */
  async findLostCopies(grace: GracePeriod): Promise<void> {
    const marks = [...this.layout.devices.values()].map(({ slot }) => ({
      slot,
      tails: this.queueEnds(slot, 'queue_tail'),
    }));
    await grace.pass();
    this.overdue = marks;
  }

  port(name: string): PortTraffic {
    const port = this.layout.ports.get(name);
    if (!port) return NO_PORT_TRAFFIC;
    const values = this.maps.ports.get(u32(port.slot));
    const total = (field: keyof PortTraffic): Traffic => {
      const own = totalTraffic(values.map((value) => abi().structs.port.bytes(value, field)));
      return addTraffic(own, this.inheritedPorts.get(name)?.[field]);
    };
    return { received: total('received'), sent: total('sent') };
  }

  /** Goes on from the counts of programs that have stopped. */
  inherit(old: Tallies): void {
    this.inheritedCounters = old.counters();
    for (const name of this.layout.ports.keys()) this.inheritedPorts.set(name, old.port(name));
  }

  private queueEnds(slot: number, end: 'queue_head' | 'queue_tail'): number[] {
    return this.maps.ports.get(u32(slot)).map((value) => abi().structs.port.number(value, end));
  }

  /** Positions wrap at 32 bits. */
  private unclaimedOn({ slot, tails }: QueueMark): number {
    const heads = this.queueEnds(slot, 'queue_head');
    return tails.reduce((sum, tail, cpu) => sum + Math.max(0, (tail - (heads[cpu] ?? tail)) | 0), 0);
  }

  private unclaimedOutputs(): number {
    this.overdue = this.overdue.filter((port) => this.unclaimedOn(port) > 0);
    return this.overdue.reduce((sum, port) => sum + this.unclaimedOn(port), 0);
  }
}
