// Writes all BIFTs into the idle bank, then switches banks, so that no packet sees half an update.
import { type BiftEntry, neighborId } from '../../bier/bift.js';
import { bitLocation, setOf } from '../../bier/bitstring.js';
import { BIER_ETHER_TYPES, firstHeaderWord, headerLength, staticBiftId } from '../../bier/header.js';
import { type BierNeighbor, nextHopsKey } from '../../bier/routes.js';
import { tunnelOverhead } from '../../bier/tunnel.js';
import { writeAddress } from '../../net/address-codec.js';
import { familyOf, macBytes } from '../../net/address.js';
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

/** Encoded entries, by next hop and kind of neighbour. A thousand tunnels may share one. */
type Templates = Map<NextHop | undefined, (Buffer | undefined)[]>;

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
  private unusedMeters = new Set<string>();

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
    this.unusedMeters = new Set(this.meters.names());
    bifts.forEach((bift, index) => {
      const value = this.maps.bifts.valueAt(idle * this.layout.biftCount + index);
      abi().structs.bift.write(value, {
        first_row: this.nextRow,
        tables: bift.tables.length,
        first_port_neighbor: this.nextPortNeighbor,
        ...bitFields(bift),
      });
      for (const table of bift.tables) {
        const { groups, rest } = this.byLink(table);
        this.writePortNeighbors(groups, this.writeTable(bift, [...groups, rest]));
      }
    });
    this.maps['.data.bank'].publish(0, idle);
    this.maps['.data.replication'].increment(0);
    this.bank = idle;
    this.written = bifts;
    for (const name of this.unusedMeters) this.meters.retire(name);
  }

  rows(): BiftRow[] {
    return this.written.flatMap((bift) => {
      const neighbors = new Map<string, { neighbor: BierNeighbor; keys: Set<string>; bfrIds: Set<number> }>();
      for (const { neighbor, bfrIds } of bift.tables.flat()) {
        // A neighbour has one meter, over whichever links.
        const id = neighborId({ ...neighbor, linksId: undefined });
        const row = neighbors.get(id) ?? { neighbor, keys: new Set(), bfrIds: new Set() };
        neighbors.set(id, row);
        row.keys.add(nextHopsKey(neighbor));
        for (const bfrId of bfrIds) row.bfrIds.add(bfrId);
      }
      return [...neighbors.values()].map(({ neighbor, keys, bfrIds }) => ({
        subDomain: bift.length.subDomain.id,
        bsl: bift.length.bsl,
        set: bift.set,
        biftId: biftIdFor(bift, neighbor),
        neighbor,
        nextHopsKeys: [...keys],
        bfrIds: [...bfrIds].sort((a, b) => a - b),
        ...this.meters.read(meterName(bift, neighbor)),
      }));
    });
  }

  /** Every bit gets an entry whose F-BM holds that bit, so a walk always ends. Returns the first neighbour's index. */
  private writeTable(bift: SetBift, groups: readonly BiftEntry<NextHop>[][]): number {
    const { ENTRY_NO_ROUTE } = abi().constants;
    const struct = abi().structs.bift_entry;
    const { bsl } = bift.length;
    // All bits start with the no-route entry, and each neighbour's entry then takes its own bits.
    const unrouted = struct
      .bytes(struct.write(this.maps.bift_entries.valueAt(this.nextEntry++), { kind: ENTRY_NO_ROUTE }), 'fbm')
      .fill(0xff, 0, bsl / 8);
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
    const { bytes: entries, stride: entryBytes } = this.maps.bift_entries;
    const templates: Templates = new Map();
    for (const entry of groups.flat()) {
      const index = this.addEntry(bift, entry, templates);
      const fbm = index * entryBytes + struct.members.fbm.offset;
      const isOnTc = this.portOf(entry)?.hook === 'tc';
      for (const bfrId of entry.bfrIds) {
        const { byte, bit } = bitLocation(bfrId, bsl);
        entries[fbm + byte] = (entries[fbm + byte] ?? 0) | (1 << bit);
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

  /** The entries that stamped replication can serve, in a group for each link, and the rest. */
  private byLink(table: readonly BiftEntry<NextHop>[]): {
    groups: BiftEntry<NextHop>[][];
    rest: BiftEntry<NextHop>[];
  } {
    const rest: BiftEntry<NextHop>[] = [];
    const groups = new Map<number, BiftEntry<NextHop>[]>();
    for (const entry of table) {
      const slot = this.stampedPort(entry)?.link.slot;
      if (slot === undefined) rest.push(entry);
      else if (!groups.get(slot)?.push(entry)) groups.set(slot, [entry]);
    }
    return { groups: [...groups.values()], rest };
  }

  /** Enables stamped replication for the groups, whose entries are in a row from `firstEntry`. */
  private writePortNeighbors(groups: readonly BiftEntry<NextHop>[][], firstEntry: number): void {
    const { structs, constants } = abi();
    const first = this.nextPortNeighbor;
    this.nextPortNeighbor += this.layout.portSlots;
    if (this.nextPortNeighbor > this.portNeighborEnd) return;
    const { bytes, stride } = this.maps.bift_entries;
    const { stamped, sharers, tunnel_cost: cost } = structs.bift_entry.members;
    let index = firstEntry;
    for (const group of groups) {
      const ports = group.slice(0, constants.MAX_SHARERS).flatMap((entry) => this.portOf(entry) ?? []);
      this.maps.port_neighbors.valueAt(first + (ports[0]?.link.slot ?? 0)).writeUInt32LE(index);
      bytes.writeUInt16LE(ports.length, index * stride + sharers.offset);
      let last: { port: PlacedPort; mtu: number; fields: Buffer } | undefined;
      ports.forEach((port, place) => {
        const at = (index + place) * stride;
        const mtu = Math.max(0, port.mtu - bytes.readUInt32LE(at + cost.offset));
        if (last?.port !== port || last.mtu !== mtu)
          last = {
            port,
            mtu,
            fields: structs.stamped_port.encode(stampedFields(this.maps, { ...port, mtu })),
          };
        bytes.set(last.fields, at + stamped.offset);
      });
      index += group.length;
    }
  }

  /** The fields that do not tell one neighbour from another. */
  private neighborFields(bift: SetBift, { neighbor, nextHop }: BiftEntry<NextHop>): FieldsOf<'bift_entry'> {
    const { constants } = abi();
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
      words: bsl / 64,
      ether_type: new ByteWriter().u16(BIER_ETHER_TYPES[encapsulation]).finish(),
      popped: neighbor.php ? headerLength(bsl, encapsulation) : 0,
      macs: Buffer.concat([macBytes(nextHop.mac), macBytes(port.mac)]),
      tunnel_cost: tunnel && tunnelCost(tunnel, port, neighbor),
    };
  }

  /** Adds an entry with an empty F-BM, and returns its index. */
  private addEntry(bift: SetBift, entry: BiftEntry<NextHop>, templates: Templates): number {
    const { neighbor, nextHop } = entry;
    const struct = abi().structs.bift_entry;
    const { bytes, stride } = this.maps.bift_entries;
    const byKind = templates.get(nextHop) ?? [];
    templates.set(nextHop, byKind);
    const kind = (neighbor.php ? 1 : 0) + (neighbor.isTunnelled ? familyOf(neighbor.address) : 0);
    const template = (byKind[kind] ??= struct.write(
      Buffer.allocUnsafe(stride),
      this.neighborFields(bift, entry),
    ));
    const meter = meterName(bift, neighbor);
    this.unusedMeters.delete(meter);
    const at = this.nextEntry * stride;
    bytes.set(template, at);
    bytes.writeUInt32LE(this.meters.slotOf(meter), at + struct.members.meter.offset);
    const firstWord = firstHeaderWord(biftIdFor(bift, neighbor), bift.length.subDomain.encapsulation);
    bytes.writeUInt32LE(firstWord, at + struct.members.first_word.offset);
    writeAddress(neighbor.address, bytes, at + struct.members.address.offset);
    return this.nextEntry++;
  }
}
