import { type BpfMap, u32 } from '../linux/bpf-map.js';
import { abi } from './abi.js';
import { Pool } from './pool.js';
import type { Traffic } from './types.js';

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
  private readonly slots = new Map<string, number>();
  private readonly inherited = new Map<string, Traffic>();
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
    this.inherited.delete(name);
  }

  read(name: string): Traffic {
    const slot = this.slots.get(name);
    if (slot === undefined) return NO_TRAFFIC;
    return addTraffic(totalTraffic(this.map.get(u32(slot))), this.inherited.get(name));
  }

  /** Goes on from the counts of programs that have stopped. */
  inherit(old: Meters): void {
    const { copies, stride } = old.map;
    const values = old.map.readFirst(old.highestUsed + 1);
    // Two halves make a number without the detour through a bigint.
    const sum = (slot: number, field: keyof Traffic): number => {
      let total = 0;
      let at = slot * copies * stride + abi().structs.traffic.members[field].offset;
      for (let cpu = 0; cpu < copies; cpu++, at += stride)
        total += values.readUInt32LE(at) + 2 ** 32 * values.readUInt32LE(at + 4);
      return total;
    };
    old.inherited.forEach((traffic, name) => this.slots.has(name) && this.inherited.set(name, traffic));
    old.slots.forEach((slot, name) => {
      const packets = sum(slot, 'packets');
      if (packets === 0 || !this.slots.has(name)) return;
      this.inherited.set(name, addTraffic({ packets, bytes: sum(slot, 'bytes') }, old.inherited.get(name)));
    });
  }
}
