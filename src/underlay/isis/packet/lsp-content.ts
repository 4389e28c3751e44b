// The TLVs of an LSP: RFC 5305 (wide metrics), 5308 (IPv6), 5120 (topologies) and 5301 (hostnames).
import { addressBytes, addressFromBytes, familyOf, type Address, type Prefix } from '../../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../../net/bytes.js';
import { TLV, TOPOLOGY } from './code-points.js';
import { idBytes, readNodeId, type NodeId } from './ids.js';
import { decodeTlvs, encodeTlvs, readAll, readArea, readIpv4, readIpv6, type Tlv } from './tlv.js';

export interface NeighborEntry {
  readonly topology: number;
  readonly id: NodeId;
  readonly metric: number;
}

export interface PrefixEntry {
  readonly topology: number;
  readonly prefix: Prefix;
  readonly metric: number;
  /** Leaked from level 2 into level 1, so never to be leaked back. */
  readonly down: boolean;
  readonly external: boolean;
  readonly subTlvs: readonly Tlv[];
}

export interface TopologyEntry {
  readonly topology: number;
  readonly overload: boolean;
  readonly attached: boolean;
}

export interface LspContent {
  hostname?: string;
  readonly areas: string[];
  readonly protocols: number[];
  readonly addresses: Address[];
  readonly topologies: TopologyEntry[];
  readonly neighbors: NeighborEntry[];
  /** Of both families. */
  readonly prefixes: PrefixEntry[];
  /** With the six-bit metrics of ISO 10589 and RFC 1195. They are shown, but not used for routes. */
  readonly narrowNeighbors: NeighborEntry[];
  readonly narrowPrefixes: PrefixEntry[];
  readonly unknown: Tlv[];
  /** Each is ignored by itself, and the LSP stays valid (RFC 8918 §4). */
  readonly malformed: Tlv[];
}

/** One entry of a TLV that holds several. `header` starts every TLV of its type. */
export interface TlvEntry {
  readonly type: number;
  readonly header: Buffer;
  readonly bytes: Buffer;
}

const DOWN = 0x80;
const IPV4_HAS_SUB_TLVS = 0x40;
const IPV6_EXTERNAL = 0x40;
const IPV6_HAS_SUB_TLVS = 0x20;
const TOPOLOGY_OVERLOAD = 0x8000;
const TOPOLOGY_ATTACHED = 0x4000;
const TOPOLOGY_MASK = 0xfff;
const NARROW_METRIC_MASK = 0x3f;

/** What a TLV has left for sub-TLVs after a topology and an entry for a host. */
export const MAX_PREFIX_SUB_TLVS = 255 - 2 - 23;

function readPrefix(reader: ByteReader, length: number, addressSize: number): Prefix {
  if (length > 8 * addressSize) throw new MalformedError(`a prefix length of ${length}`);
  const bytes = Buffer.alloc(addressSize);
  reader.bytes(Math.ceil(length / 8)).copy(bytes);
  if (length % 8 !== 0) bytes[length >> 3] = bytes.readUInt8(length >> 3) & (0xff00 >> (length % 8));
  return { address: addressFromBytes(bytes), length };
}

function readSubTlvs(reader: ByteReader, arePresent: number): Tlv[] {
  return arePresent ? decodeTlvs(reader.bytes(reader.u8())) : [];
}

function readNeighbor(reader: ByteReader, topology: number): NeighborEntry {
  const entry = { topology, id: readNodeId(reader), metric: reader.u24() };
  reader.bytes(reader.u8());
  return entry;
}

function readIpv4Prefix(reader: ByteReader, topology: number): PrefixEntry {
  const metric = reader.u32();
  const control = reader.u8();
  const prefix = readPrefix(reader, control & 0x3f, 4);
  const subTlvs = readSubTlvs(reader, control & IPV4_HAS_SUB_TLVS);
  return { topology, prefix, metric, down: (control & DOWN) !== 0, external: false, subTlvs };
}

function readIpv6Prefix(reader: ByteReader, topology: number): PrefixEntry {
  const metric = reader.u32();
  const flags = reader.u8();
  const prefix = readPrefix(reader, reader.u8(), 16);
  const subTlvs = readSubTlvs(reader, flags & IPV6_HAS_SUB_TLVS);
  const external = (flags & IPV6_EXTERNAL) !== 0;
  return { topology, prefix, metric, down: (flags & DOWN) !== 0, external, subTlvs };
}

function readNarrowNeighbor(reader: ByteReader): NeighborEntry {
  const metric = reader.bytes(4).readUInt8() & NARROW_METRIC_MASK;
  return { topology: TOPOLOGY.standard, id: readNodeId(reader), metric };
}

function readNarrowPrefix(reader: ByteReader, external: boolean): PrefixEntry {
  const first = reader.bytes(4).readUInt8();
  const prefix = { address: readIpv4(reader), length: Math.clz32(~reader.u32()) };
  const metric = first & NARROW_METRIC_MASK;
  return { topology: TOPOLOGY.standard, prefix, metric, down: (first & DOWN) !== 0, external, subTlvs: [] };
}

function readTopology(reader: ByteReader): TopologyEntry {
  const word = reader.u16();
  return {
    topology: word & TOPOLOGY_MASK,
    overload: (word & TOPOLOGY_OVERLOAD) !== 0,
    attached: (word & TOPOLOGY_ATTACHED) !== 0,
  };
}

function addTlv(content: LspContent, { type, value }: Tlv): unknown {
  const standard = <T>(read: (reader: ByteReader, topology: number) => T): T[] => {
    return readAll(value, (reader) => read(reader, TOPOLOGY.standard));
  };
  const ofTopology = <T>(read: (reader: ByteReader, topology: number) => T): T[] => {
    const topology = new ByteReader(value).u16() & TOPOLOGY_MASK;
    // RFC 5120 §7.2: the standard topology has TLVs of its own.
    if (topology === TOPOLOGY.standard) return [];
    return readAll(value.subarray(2), (reader) => read(reader, topology));
  };
  switch (type) {
    case TLV.hostname:
      return (content.hostname ??= value.toString());
    case TLV.areas:
      return content.areas.push(...readAll(value, readArea));
    case TLV.protocols:
      return content.protocols.push(...value);
    case TLV.ipv4Addresses:
      return content.addresses.push(...readAll(value, readIpv4));
    case TLV.ipv6Addresses:
      return content.addresses.push(...readAll(value, readIpv6));
    case TLV.topologies:
      return content.topologies.push(...readAll(value, readTopology));
    case TLV.neighbors:
      return content.neighbors.push(...standard(readNeighbor));
    case TLV.topologyNeighbors:
      return content.neighbors.push(...ofTopology(readNeighbor));
    case TLV.ipv4Prefixes:
      return content.prefixes.push(...standard(readIpv4Prefix));
    case TLV.topologyIpv4Prefixes:
      return content.prefixes.push(...ofTopology(readIpv4Prefix));
    case TLV.ipv6Prefixes:
      return content.prefixes.push(...standard(readIpv6Prefix));
    case TLV.topologyIpv6Prefixes:
      return content.prefixes.push(...ofTopology(readIpv6Prefix));
    case TLV.narrowNeighbors:
      return content.narrowNeighbors.push(...readAll(value.subarray(1), readNarrowNeighbor));
    case TLV.narrowInternalPrefixes:
    case TLV.narrowExternalPrefixes: {
      const external = type === TLV.narrowExternalPrefixes;
      return content.narrowPrefixes.push(...readAll(value, (reader) => readNarrowPrefix(reader, external)));
    }
    case TLV.authentication:
      return undefined;
    default:
      return content.unknown.push({ type, value });
  }
}

export function decodeLspContent(tlvs: readonly Tlv[]): LspContent {
  const content: LspContent = {
    areas: [],
    protocols: [],
    addresses: [],
    topologies: [],
    neighbors: [],
    prefixes: [],
    narrowNeighbors: [],
    narrowPrefixes: [],
    unknown: [],
    malformed: [],
  };
  for (const tlv of tlvs) {
    try {
      addTlv(content, tlv);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      content.malformed.push(tlv);
    }
  }
  return content;
}

export function topologyTlv({ topology, overload, attached }: TopologyEntry): Tlv {
  const word = topology | (overload ? TOPOLOGY_OVERLOAD : 0) | (attached ? TOPOLOGY_ATTACHED : 0);
  return { type: TLV.topologies, value: new ByteWriter().u16(word).finish() };
}

function entryIn(topology: number, standardType: number, topologyType: number, bytes: Buffer): TlvEntry {
  if (topology === TOPOLOGY.standard) return { type: standardType, header: Buffer.alloc(0), bytes };
  return { type: topologyType, header: new ByteWriter().u16(topology).finish(), bytes };
}

export function encodeNeighbor({ topology, id, metric }: NeighborEntry): TlvEntry {
  const bytes = new ByteWriter().bytes(idBytes(id)).u24(metric).u8(0).finish();
  return entryIn(topology, TLV.neighbors, TLV.topologyNeighbors, bytes);
}

export function encodeIpv6Prefix({
  topology,
  prefix,
  metric,
  down,
  external,
  subTlvs,
}: PrefixEntry): TlvEntry {
  const encoded = encodeTlvs(subTlvs);
  const flags = (down ? DOWN : 0) | (external ? IPV6_EXTERNAL : 0) | (encoded.length ? IPV6_HAS_SUB_TLVS : 0);
  const writer = new ByteWriter().u32(metric).u8(flags).u8(prefix.length);
  writer.bytes(addressBytes(prefix.address).subarray(0, Math.ceil(prefix.length / 8)));
  if (encoded.length > 0) writer.u8(encoded.length).bytes(encoded);
  return entryIn(topology, TLV.ipv6Prefixes, TLV.topologyIpv6Prefixes, writer.finish());
}

/** RFC 5305 §4. It has no flag for external prefixes. */
function encodeIpv4Prefix({ topology, prefix, metric, down, subTlvs }: PrefixEntry): TlvEntry {
  const encoded = encodeTlvs(subTlvs);
  const control = (down ? DOWN : 0) | (encoded.length ? IPV4_HAS_SUB_TLVS : 0) | prefix.length;
  const writer = new ByteWriter().u32(metric).u8(control);
  writer.bytes(addressBytes(prefix.address).subarray(0, Math.ceil(prefix.length / 8)));
  if (encoded.length > 0) writer.u8(encoded.length).bytes(encoded);
  return entryIn(topology, TLV.ipv4Prefixes, TLV.topologyIpv4Prefixes, writer.finish());
}

export function encodePrefix(entry: PrefixEntry): TlvEntry {
  return familyOf(entry.prefix.address) === 4 ? encodeIpv4Prefix(entry) : encodeIpv6Prefix(entry);
}
