// Perfect hashing, by which a program finds a port or a BIFT-id with one array read.
import { bslCode } from '../../bier/bitstring.js';

type SlotOf = (number: number, slots: number) => number;

const WORD = 2 ** 32;

/** A de Bruijn sequence B(2, 6). BPF has no instruction that finds the lowest bit, but it can multiply. */
export const BIT_HASH = 0x03f79d71b4cb0a89n;

export function portSlotFactor(slots: number): number {
  return Math.ceil(WORD / slots) % WORD;
}

/** As port_slot() in bpf/lib/maps.h. */
export function portSlot(ifindex: number, slots: number): number {
  return Math.floor(((Math.imul(ifindex, portSlotFactor(slots)) >>> 0) * slots) / WORD);
}

export function lengthIndex(subDomain: number, bsl: number): number {
  return (subDomain << 3) | bslCode(bsl);
}

export function rfc8296Slot(biftId: number, slots: number): number {
  return biftId % slots;
}

/** The fewest slots that tell the numbers apart. */
export function slotCount(numbers: readonly number[], slotOf: SlotOf): number {
  const distinct = [...new Set(numbers)];
  const collide = (count: number): boolean => {
    const seen = new Set<number>();
    return distinct.some((number) => seen.size === seen.add(slotOf(number, count)).size);
  };
  let count = Math.max(1, distinct.length);
  while (collide(count)) count++;
  return count;
}
