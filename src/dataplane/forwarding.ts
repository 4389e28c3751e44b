// Builds a router's BIFTs from its BIRTs, and works out how much room they need, before any map is touched.
import { type Bift, buildBifts } from '../bier/bift.js';
import { type BierNeighbor, type Birt, birtOf, nextHopsKey } from '../bier/routes.js';
import type { Layout, PlacedLength } from './maps/layout.js';
import type { NextHop, NextHops } from './types.js';

export interface Routes {
  readonly tables: readonly Birt[];
  readonly nextHops: NextHops;
}

export interface SetBift {
  readonly length: PlacedLength;
  readonly set: number;
  readonly tables: Bift<NextHop>;
}

export interface Forwarding {
  /** In the order of their indexes. */
  readonly bifts: readonly SetBift[];
  readonly rows: number;
  readonly entries: number;
  /** The most copies that one packet, with all its sets, can need on each core port. */
  readonly copies: ReadonlyMap<string, number>;
}

function raise(counts: Map<string, number>, to: ReadonlyMap<string, number>): void {
  for (const [port, count] of to) counts.set(port, Math.max(count, counts.get(port) ?? 0));
}

function copiesPerPort(sets: readonly Bift<NextHop>[]): Map<string, number> {
  const total = new Map<string, number>();
  for (const tables of sets) {
    const most = new Map<string, number>();
    for (const table of tables) {
      const counts = new Map<string, number>();
      for (const { nextHop } of table) {
        if (nextHop) counts.set(nextHop.port, (counts.get(nextHop.port) ?? 0) + 1);
      }
      raise(most, counts);
    }
    for (const [port, count] of most) total.set(port, (total.get(port) ?? 0) + count);
  }
  return total;
}

export function planForwarding(layout: Layout, { tables, nextHops }: Routes): Forwarding {
  const usable = new Map<string, readonly NextHop[]>();
  for (const [key, hops] of nextHops) {
    usable.set(
      key,
      hops.filter(({ port }) => layout.ports.get(port)?.role === 'core'),
    );
  }
  const hopsOf = (neighbor: BierNeighbor): readonly NextHop[] => usable.get(nextHopsKey(neighbor)) ?? [];

  const copies = new Map<string, number>();
  const bifts = layout.lengths.flatMap((length): SetBift[] => {
    const { subDomain, bsl, maxSi } = length;
    const table = birtOf({ tables }, { subDomain: subDomain.id, bsl });
    const routes = table?.routes.filter(({ bfrId }) => bfrId !== subDomain.bfrId) ?? [];
    const sets = buildBifts({ bsl, routes }, maxSi, hopsOf);
    raise(copies, copiesPerPort(sets));
    return sets.map((bift, set) => ({ length, set, tables: bift }));
  });

  let rows = 0;
  let entries = 0;
  for (const bift of bifts) {
    rows += (bift.tables.length * bift.length.bsl) / 64;
    for (const table of bift.tables) entries += table.length + 1; // One more for the bits without a route.
  }
  return { bifts, rows, entries, copies };
}
