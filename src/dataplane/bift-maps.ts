// Writes all BIFTs into the idle bank, then switches banks, so that no packet sees half an update.
import { type BiftEntry, neighborId } from '../bier/bift.js';
import { bitLocation, setOf } from '../bier/bitstring.js';
import { BIER_ETHER_TYPES, firstHeaderWord, headerLength, staticBiftId } from '../bier/header.js';
import type { BierNeighbor } from '../bier/routes.js';
import { addressBytes, macBytes } from '../net/address.js';
import { ByteWriter } from '../net/bytes.js';
import { abi } from './abi.js';
import type { Capacity } from './capacity.js';
import type { Forwarding, SetBift } from './forwarding.js';
import type { Layout } from './layout.js';
import { Meters } from './meters.js';
import { Outgrown } from './pool.js';
import type { Maps } from './programs.js';
import type { BiftRow, NextHop } from './types.js';

/** A de Bruijn sequence B(2, 6). BPF has no instruction that finds the lowest bit, but it can multiply. */
export const BIT_HASH = 0x03f79d71b4cb0a89n;

/** Where in its row the programs look for each bit of a word that they have loaded little-endian. */
const ROW_POSITIONS = Array.from({ length: 64 }, (_, bit) => {
  return Number(BigInt.asUintN(64, BIT_HASH << BigInt(bit)) >> 58n);
});

function biftIdFor({ length, set }: SetBift, { firstBiftId }: BierNeighbor): number {
  return firstBiftId === undefined ? staticBiftId(length.subDomain.id, length.bsl, set) : firstBiftId + set;
}

function meterName({ length, set }: SetBift, { address }: BierNeighbor): string {
  return `${length.subDomain.id} ${length.bsl} ${set} ${address}`;
}

export class BiftMaps {
  readonly meters: Meters;
  private bank = 0;
  private nextRow = 0;
  private nextEntry = 0;
  private written: readonly SetBift[] = [];

  constructor(
    private readonly maps: Maps,
    private readonly layout: Layout,
    private readonly capacity: Capacity,
  ) {
    this.meters = new Meters(maps.neighbor_traffic);
  }

  /** A grace period has to pass between two calls. */
  write({ bifts, rows, entries }: Forwarding): void {
    if (rows > this.capacity.rows || entries > this.capacity.entries) throw new Outgrown();
    const idle = 1 - this.bank;
    this.nextRow = idle * this.capacity.rows;
    this.nextEntry = idle * this.capacity.entries;
    const unusedMeters = new Set(this.meters.names());
    bifts.forEach((bift, index) => {
      const value = this.maps.bifts.valueAt(idle * this.layout.biftCount + index);
      abi().structs.bift.write(value, { first_row: this.nextRow, tables: bift.tables.length });
      for (const table of bift.tables) {
        this.writeTable(bift, table);
        for (const { neighbor } of table) unusedMeters.delete(meterName(bift, neighbor));
      }
    });
    this.maps['.data.bank'].publish(0, idle);
    this.bank = idle;
    this.written = bifts;
    for (const name of unusedMeters) this.meters.retire(name);
  }

  rows(): BiftRow[] {
    return this.written.flatMap((bift) => {
      const neighbors = new Map<string, { neighbor: BierNeighbor; bfrIds: Set<number> }>();
      for (const { neighbor, bfrIds } of bift.tables.flat()) {
        const row = neighbors.get(neighborId(neighbor)) ?? { neighbor, bfrIds: new Set() };
        neighbors.set(neighborId(neighbor), row);
        for (const bfrId of bfrIds) row.bfrIds.add(bfrId);
      }
      return [...neighbors.values()].map(({ neighbor, bfrIds }) => ({
        subDomain: bift.length.subDomain.id,
        bsl: bift.length.bsl,
        set: bift.set,
        biftId: biftIdFor(bift, neighbor),
        neighbor,
        bfrIds: [...bfrIds].sort((a, b) => a - b),
        ...this.meters.read(meterName(bift, neighbor)),
      }));
    });
  }

  /** Every bit gets an entry whose F-BM holds it, so a walk always ends. */
  private writeTable(bift: SetBift, table: readonly BiftEntry<NextHop>[]): void {
    const { ENTRY_LOCAL, ENTRY_NO_ROUTE } = abi().constants;
    const { bsl, subDomain } = bift.length;
    // The rows start as all unrouted, and each entry then takes its own bits.
    const unrouted = this.addEntry({ kind: ENTRY_NO_ROUTE }).fbm.fill(0xff, 0, bsl / 8);
    const { bytes, stride } = this.maps.bift_rows;
    const rowLength = stride / 4;
    const rows = new Uint32Array(
      bytes.buffer,
      bytes.byteOffset + this.nextRow * stride,
      (bsl / 64) * rowLength,
    );
    rows.fill(this.nextEntry - 1);
    const add = (bfrIds: readonly number[], fields: EntryFields): void => {
      const { index, fbm } = this.addEntry(fields);
      for (const bfrId of bfrIds) {
        const { byte, bit } = bitLocation(bfrId, bsl);
        fbm[byte] = (fbm[byte] ?? 0) | (1 << bit);
        unrouted[byte] = (unrouted[byte] ?? 0) & ~(1 << bit);
        rows[(byte >> 3) * rowLength + (ROW_POSITIONS[8 * (byte & 7) + bit] ?? 0)] = index;
      }
    };
    for (const entry of table) add(entry.bfrIds, this.neighborFields(bift, entry));
    const own = subDomain.bfrId;
    if (own !== undefined && setOf(own, bsl) === bift.set) add([own], { kind: ENTRY_LOCAL });
    this.nextRow += bsl / 64;
  }

  private neighborFields(bift: SetBift, { neighbor, nextHop }: BiftEntry<NextHop>): EntryFields {
    const { constants } = abi();
    const meter = this.meters.slotOf(meterName(bift, neighbor));
    const port = nextHop && this.layout.ports.get(nextHop.port);
    if (!nextHop || !port) return { kind: constants.ENTRY_NO_NEXT_HOP };
    const { bsl, subDomain } = bift.length;
    const { encapsulation } = subDomain;
    return {
      kind: constants.ENTRY_NEIGHBOR,
      port: port.slot,
      meter,
      words: bsl / 64,
      ether_type: new ByteWriter().u16(BIER_ETHER_TYPES[encapsulation]).finish(),
      popped: neighbor.php ? headerLength(bsl, encapsulation) : 0,
      first_word: firstHeaderWord(biftIdFor(bift, neighbor), encapsulation),
      macs: Buffer.concat([macBytes(nextHop.mac), macBytes(port.mac)]),
      address: addressBytes(neighbor.address),
    };
  }

  /** With an empty F-BM, which is a view of the map. */
  private addEntry(fields: EntryFields): { index: number; fbm: Buffer } {
    const index = this.nextEntry++;
    const struct = abi().structs.bift_entry;
    return { index, fbm: struct.bytes(struct.write(this.maps.bift_entries.valueAt(index), fields), 'fbm') };
  }
}

type EntryFields = Parameters<ReturnType<typeof abi>['structs']['bift_entry']['encode']>[0];
