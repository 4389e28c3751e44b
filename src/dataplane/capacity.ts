// Sizes the maps for what is wanted now, with room to grow, so that a small router stays small.
import { setOf } from '../bier/bitstring.js';
import type { Flow } from '../bier/flows.js';
import type { Forwarding } from './forwarding.js';
import type { Layout } from './layout.js';

export interface Capacity {
  /** In each of the two banks. */
  readonly rows: number;
  readonly entries: number;
  readonly flows: number;
  readonly actions: number;
  readonly setCells: number;
  readonly portCells: number;
  readonly rootWatches: number;
  /** Copies of one packet, by port. */
  readonly copies: ReadonlyMap<string, number>;
}

export function powerOfTwoFrom(least: number): number {
  return 2 ** Math.ceil(Math.log2(least));
}

/** Twice the need, since what replaces an entry is written beside it. */
function roomFor(need: number, least: number): number {
  return powerOfTwoFrom(Math.max(least, 2 * need + 1));
}

function setCount(bfrIds: readonly number[], bsl: number): number {
  let count = 0;
  let last = -1;
  for (const bfrId of bfrIds) {
    if (setOf(bfrId, bsl) !== last) count++;
    last = setOf(bfrId, bsl);
  }
  return count;
}

export function capacityFor(layout: Layout, forwarding: Forwarding, flows: readonly Flow[]): Capacity {
  let setCells = 0;
  let portCells = 0;
  for (const { instance, bfrIds, ports } of flows) {
    setCells += setCount(bfrIds, layout.instances.get(instance)?.bsl ?? Infinity);
    portCells += ports.length;
  }
  const copies = [...layout.ports.values()].map(({ name, role }): [string, number] => [
    name,
    role === 'core' ? roomFor(forwarding.copies.get(name) ?? 0, 4) : 1,
  ]);
  return {
    rows: roomFor(forwarding.rows, 128),
    entries: roomFor(forwarding.entries, 256),
    // These cost memory on every CPU, and a changed flow keeps its own.
    flows: powerOfTwoFrom(1.25 * flows.length + 512),
    actions: roomFor(flows.length, 1024),
    setCells: roomFor(setCells, 1024),
    portCells: roomFor(portCells, 2048),
    rootWatches: roomFor(flows.filter(({ standby }) => standby).length, 256),
    copies: new Map(copies),
  };
}
