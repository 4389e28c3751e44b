// Writes all BIFTs into the idle bank, then switches banks, so that no packet sees half an update.
import { type BiftEntry, neighborId } from '../../bier/bift.js';
import { bitLocation, setOf } from '../../bier/bitstring.js';
import { BIER_ETHER_TYPES, firstHeaderWord, headerLength, staticBiftId } from '../../bier/header.js';
import type { BierNeighbor } from '../../bier/routes.js';
import { tunnelOverhead } from '../../bier/tunnel.js';
import { addressBytes, familyOf, macBytes } from '../../net/address.js';
import { ByteWriter } from '../../net/bytes.js';
import { abi, type FieldsOf } from '../abi.js';
import type { Capacity } from './capacity.js';
import type { Forwarding, SetBift } from '../forwarding.js';
import type { Layout, PlacedPort } from './layout.js';
import { Meters } from './meters.js';
import { stampedFields } from './ports.js';
import { CapacityExceeded } from './pool.js';
import type { Maps } from './definitions.js';
import { BIT_HASH } from './slots.js';
import type { BiftRow, NextHop, Tunnel } from '../types.js';

const LABEL_LENGTH = 4;

/** For each bit of a word, loaded little-endian, the position in a row where the programs look for its entry. */
const ROW_POSITIONS = Array.from({ length: 64 }, (_, bit) => {
  return Number(BigInt.asUintN(64, BIT_HASH << BigInt(bit)) >> 58n);
});

function biftIdFor({ length, set }: SetBift, { firstBiftId }: BierNeighbor): number {
  return firstBiftId === undefined ? staticBiftId(length.subDomain.id, length.bsl, set) : firstBiftId + set;
}

function meterName({ length, set }: SetBift, { address, isTunnelled }: BierNeighbor): string {
  return `${length.subDomain.id} ${length.bsl} ${set} ${address}${isTunnelled ? ' udp' : ''}`;
}

function bitFields({ length: { subDomain, bsl }, set }: SetBift): FieldsOf<'bift'> {
  const others = Buffer.alloc(bsl / 8, 0xff);
  let own = {};
  if (subDomain.bfrId !== undefined && setOf(subDomain.bfrId, bsl) === set) {
    const { byte, bit } = bitLocation(subDomain.bfrId, bsl);
    others[byte] = 0xff ^ (1 << bit);
    own = { own_word: byte >> 3, own_bit: 1n << BigInt(8 * (byte & 7) + bit) };
  }
  return { ...own, other_bits: others.subarray(0, 8 * abi().constants.STAMPED_WORDS) };
}

/** The bytes of a port's MTU that a copy in a tunnel cannot use. After PHP it may need a label too. */
function tunnelCost({ address, mtu }: Tunnel, port: PlacedPort, { php }: BierNeighbor): number {
  return tunnelOverhead(address) + (php ? LABEL_LENGTH : 0) + Math.max(0, port.mtu - mtu);
}

export class BiftMaps {
  readonly meters: Meters;
  private bank = 0;
  private nextRow = 0;
  private nextEntry = 0;
  private nextPortNeighbor = 0;
  private portNeighborEnd = 0;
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
    if (rows > this.capacity.rows || entries > this.capacity.entries) throw new CapacityExceeded();
    const idle = 1 - this.bank;
    this.nextRow = idle * this.capacity.rows;
    this.nextEntry = idle * this.capacity.entries;
    this.nextPortNeighbor = idle * this.capacity.portNeighbors;
    this.portNeighborEnd = this.nextPortNeighbor + this.capacity.portNeighbors;
    const unusedMeters = new Set(this.meters.names());
    bifts.forEach((bift, index) => {
      const value = this.maps.bifts.valueAt(idle * this.layout.biftCount + index);
      abi().structs.bift.write(value, {
        first_row: this.nextRow,
        tables: bift.tables.length,
        first_port_neighbor: this.nextPortNeighbor,
        ...bitFields(bift),
      });
      for (const table of bift.tables) {
        const groups = this.byLink(table);
        const rest = table.filter((entry) => !this.stampedPort(entry));
        this.writePortNeighbors(groups, this.writeTable(bift, [...groups.flat(), ...rest]));
        for (const { neighbor } of table) unusedMeters.delete(meterName(bift, neighbor));
      }
    });
    this.maps['.data.bank'].publish(0, idle);
    this.maps['.data.replication'].increment(0);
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

  /** Every bit gets an entry whose F-BM holds that bit, so a walk always ends. Returns the first neighbour's index. */
  private writeTable(bift: SetBift, table: readonly BiftEntry<NextHop>[]): number {
    const { ENTRY_NO_ROUTE } = abi().constants;
    const { bsl } = bift.length;
    // All bits start with the no-route entry, and each neighbour's entry then takes its own bits.
    const unrouted = this.addEntry({ kind: ENTRY_NO_ROUTE }).fbm.fill(0xff, 0, bsl / 8);
    const { bytes, stride } = this.maps.bift_rows;
    const rowLength = stride / 4;
    const rows = new Uint32Array(
      bytes.buffer,
      bytes.byteOffset + this.nextRow * stride,
      (bsl / 64) * rowLength,
    );
    rows.fill(this.nextEntry - 1);
    const tcBits = this.maps.tc_bits.bytes.subarray(8 * this.nextRow, 8 * this.nextRow + bsl / 8).fill(0);
    this.nextRow += bsl / 64;
    const first = this.nextEntry;
    for (const entry of table) {
      const { index, fbm } = this.addEntry(this.neighborFields(bift, entry));
      const isOnTc = this.portOf(entry)?.hook === 'tc';
      for (const bfrId of entry.bfrIds) {
        const { byte, bit } = bitLocation(bfrId, bsl);
        fbm[byte] = (fbm[byte] ?? 0) | (1 << bit);
        if (isOnTc) tcBits[byte] = (tcBits[byte] ?? 0) | (1 << bit);
        unrouted[byte] = (unrouted[byte] ?? 0) & ~(1 << bit);
        rows[(byte >> 3) * rowLength + (ROW_POSITIONS[8 * (byte & 7) + bit] ?? 0)] = index;
      }
    }
    return first;
  }

  private portOf({ nextHop }: Pick<BiftEntry<NextHop>, 'nextHop'>): PlacedPort | undefined {
    return nextHop && this.layout.ports.get(nextHop.port);
  }

  /** The entry's port, if stamped replication can serve it. A stamped copy on an access port is a delivery. */
  private stampedPort(entry: BiftEntry<NextHop>): PlacedPort | undefined {
    const port = this.portOf(entry);
    const isOnAccessPort = port?.trunk && this.layout.ports.get(port.trunk.name)?.role === 'access';
    return port?.hook === 'xdp' && !entry.neighbor.php && !isOnAccessPort ? port : undefined;
  }

  /** The entries that stamped replication can serve, in a group for each link. */
  private byLink(table: readonly BiftEntry<NextHop>[]): BiftEntry<NextHop>[][] {
    const groups = new Map<number, BiftEntry<NextHop>[]>();
    for (const entry of table) {
      const slot = this.stampedPort(entry)?.link.slot;
      if (slot !== undefined && !groups.get(slot)?.push(entry)) groups.set(slot, [entry]);
    }
    return [...groups.values()];
  }

  /** Enables stamped replication for the groups, whose entries are in a row from `firstEntry`. */
  private writePortNeighbors(groups: readonly BiftEntry<NextHop>[][], firstEntry: number): void {
    const { structs, constants } = abi();
    const first = this.nextPortNeighbor;
    this.nextPortNeighbor += this.layout.portSlots;
    if (this.nextPortNeighbor > this.portNeighborEnd) return;
    const field = (index: number, name: 'stamped' | 'sharers' | 'tunnel_cost'): Buffer =>
      structs.bift_entry.bytes(this.maps.bift_entries.valueAt(index), name);
    let index = firstEntry;
    for (const group of groups) {
      const ports = group.slice(0, constants.MAX_SHARERS).flatMap((entry) => this.portOf(entry) ?? []);
      this.maps.port_neighbors.valueAt(first + (ports[0]?.link.slot ?? 0)).writeUInt32LE(index);
      field(index, 'sharers').writeUInt16LE(ports.length);
      ports.forEach((port, place) => {
        const mtu = Math.max(0, port.mtu - field(index + place, 'tunnel_cost').readUInt32LE());
        structs.stamped_port.write(
          field(index + place, 'stamped'),
          stampedFields(this.maps, { ...port, mtu }),
        );
      });
      index += group.length;
    }
  }

  private neighborFields(bift: SetBift, { neighbor, nextHop }: BiftEntry<NextHop>): FieldsOf<'bift_entry'> {
    const { constants } = abi();
    const meter = this.meters.slotOf(meterName(bift, neighbor));
    const port = this.portOf({ nextHop });
    if (!nextHop || !port) return { kind: constants.ENTRY_NO_NEXT_HOP };
    const { bsl, subDomain } = bift.length;
    const { encapsulation } = subDomain;
    const tunnel = neighbor.isTunnelled && subDomain.tunnel;
    // A route may outlast its sub-domain's tunnel for a moment, and its label means nothing to the next hop.
    if (neighbor.isTunnelled && !(tunnel && familyOf(tunnel.address) === familyOf(neighbor.address)))
      return { kind: constants.ENTRY_NO_NEXT_HOP };
    return {
      kind: constants.ENTRY_NEIGHBOR,
      port: port.slot,
      meter,
      words: bsl / 64,
      ether_type: new ByteWriter().u16(BIER_ETHER_TYPES[encapsulation]).finish(),
      popped: neighbor.php ? headerLength(bsl, encapsulation) : 0,
      first_word: firstHeaderWord(biftIdFor(bift, neighbor), encapsulation),
      macs: Buffer.concat([macBytes(nextHop.mac), macBytes(port.mac)]),
      tunnel_cost: tunnel && tunnelCost(tunnel, port, neighbor),
      address: addressBytes(neighbor.address),
    };
  }

  /** Adds an entry with an empty F-BM. The returned `fbm` is a view of the map, for the caller to fill. */
  private addEntry(fields: FieldsOf<'bift_entry'>): { index: number; fbm: Buffer } {
    const index = this.nextEntry++;
    const struct = abi().structs.bift_entry;
    return { index, fbm: struct.bytes(struct.write(this.maps.bift_entries.valueAt(index), fields), 'fbm') };
  }
}
