import { type BpfMap, u32 } from '../../linux/bpf-map.js';
import { LargeMap } from '../../util/large-map.js';
import { inSlices } from '../../util/slices.js';
import { abi } from '../abi.js';
import { Pool } from './pool.js';
import type { Traffic } from '../types.js';

const SLOTS_PER_READ = 1024;

export const NO_TRAFFIC: Traffic = { packets: 0, bytes: 0 };

export function addTraffic(a: Traffic, b: Traffic = NO_TRAFFIC): Traffic {
  return { packets: a.packets + b.packets, bytes: a.bytes + b.bytes };
}

/** Adds up each CPU's struct traffic. */
export function totalTraffic(values: readonly Buffer[]): Traffic {
  const { traffic } = abi().structs;
  return values
    .map((value) => ({ packets: traffic.number(value, 'packets'), bytes: traffic.number(value, 'bytes') }))
    .reduce(addTraffic, NO_TRAFFIC);
}

/** Gives each name a slot in a per-CPU array of struct traffic. */
export class Meters {
  readonly pool: Pool;
  private readonly slots = new LargeMap<string, number>();
  private readonly carried = new Map<string, Traffic>();
  private highestUsed = 0;

  constructor(private readonly map: BpfMap) {
    this.pool = new Pool(map.entries);
  }

  names(): string[] {
    return [...this.slots.keys()];
  }

  slotOf(name: string): number {
    let slot = this.slots.get(name);
    if (slot !== undefined) return slot;
    slot = this.pool.take();
    if (slot <= this.highestUsed) this.map.set(u32(slot), abi().structs.traffic.encode({}));
    this.highestUsed = Math.max(this.highestUsed, slot);
    this.slots.set(name, slot);
    return slot;
  }

  retire(name: string): void {
    const slot = this.slots.get(name);
    if (slot !== undefined) this.pool.retire(slot);
    this.slots.delete(name);
    this.carried.delete(name);
  }

  read(name: string): Traffic {
    const slot = this.slots.get(name);
    if (slot === undefined) return NO_TRAFFIC;
    return addTraffic(totalTraffic(this.map.get(u32(slot))), this.carried.get(name));
  }

  /** Carries over the counts of a generation that has stopped. */
  async carryOver(old: Meters): Promise<void> {
    const bySlot: Traffic[] = [];
    await inSlices(old.readSlots(), (traffic) => bySlot.push(traffic));
    await inSlices(old.slots, ([name, slot]) => {
      const traffic = addTraffic(bySlot[slot] ?? NO_TRAFFIC, old.carried.get(name));
      if (traffic.packets > 0 && this.slots.has(name)) this.carried.set(name, traffic);
    });
  }

  /** From slot 0 to the highest that was used. */
  private *readSlots(): Generator<Traffic> {
    const bytesPerSlot = this.map.copies * this.map.stride;
    for (let first = 0; first <= this.highestUsed; first += SLOTS_PER_READ) {
      const values = this.map.readRange(first, Math.min(SLOTS_PER_READ, this.highestUsed + 1 - first));
      for (let at = 0; at < values.length; at += bytesPerSlot)
        yield { packets: this.sumAt(values, at, 'packets'), bytes: this.sumAt(values, at, 'bytes') };
    }
  }

  /** Sums a field over all CPUs. Reading two 32-bit halves avoids the cost of a bigint. */
  private sumAt(values: Buffer, slotOffset: number, field: keyof Traffic): number {
    let total = 0;
    let at = slotOffset + abi().structs.traffic.members[field].offset;
    for (let cpu = 0; cpu < this.map.copies; cpu++, at += this.map.stride)
      total += values.readUInt32LE(at) + 2 ** 32 * values.readUInt32LE(at + 4);
    return total;
  }
}
