import {
  type Address,
  addressBytes,
  familyOf,
  type Mac,
  macBytes,
  macFromBytes,
} from '../../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../../net/bytes.js';
import { TLV } from './code-points.js';
import { idBytes, readSystemId, type SystemId } from './ids.js';
import {
  areaTlvs,
  entriesOf,
  listTlvs,
  MAX_TLV_VALUE,
  readArea,
  readIpv4,
  readIpv6,
  type Tlv,
} from './tlv.js';

/** In the order of their codes (RFC 5303 §3.1). */
const ADJACENCY_STATES = ['up', 'initializing', 'down'] as const;
export type AdjacencyState = (typeof ADJACENCY_STATES)[number];

/** Each field is present only if those before it are. */
export interface ThreeWay {
  readonly state: AdjacencyState;
  readonly circuitId?: number;
  readonly neighbor?: SystemId;
  readonly neighborCircuitId?: number;
}

/** RFC 5306 §3.2. */
export interface RestartSignal {
  /** RR: restart request. */
  readonly requests: boolean;
  /** SA: suppress adjacency advertisement. */
  readonly suppresses: boolean;
  /**
   * RA: restart acknowledgement, with the seconds that the adjacency has left. Older routers do not name the
   * neighbour.
   */
  readonly acknowledges?: { readonly remainingTime: number; readonly neighbor?: SystemId };
}

const RESTART_FLAG = { request: 1, acknowledgement: 2, suppress: 4 };

export interface HelloContent {
  readonly areas: readonly string[];
  readonly protocols: readonly number[];
  readonly addresses: readonly Address[];
  /** Empty from a router without multi-topology. */
  readonly topologies: readonly number[];
  /** The routers that the sender hears on a LAN. */
  readonly neighbors: readonly Mac[];
  readonly threeWay?: ThreeWay;
  /** What the sender runs BFD for (RFC 6213 §6). */
  readonly bfd?: readonly { readonly topology: number; readonly protocol: number }[];
  /** Absent if the sender does not support restart signalling. */
  readonly restart?: RestartSignal;
}

function readRestart(reader: ByteReader): RestartSignal {
  const flags = reader.u8();
  const signal = {
    requests: !!(flags & RESTART_FLAG.request),
    suppresses: !!(flags & RESTART_FLAG.suppress),
  };
  if (!(flags & RESTART_FLAG.acknowledgement)) return signal;
  const remainingTime = reader.u16();
  const neighbor = reader.remaining > 0 ? readSystemId(reader) : undefined;
  return { ...signal, acknowledges: { remainingTime, neighbor } };
}

function restartTlv({ requests, suppresses, acknowledges }: RestartSignal): Tlv {
  const { request, acknowledgement, suppress } = RESTART_FLAG;
  const flags = (requests ? request : 0) | (acknowledges ? acknowledgement : 0) | (suppresses ? suppress : 0);
  // Routers of RFC 3847 expect the remaining time even without RA.
  const writer = new ByteWriter().u8(flags).u16(acknowledges?.remainingTime ?? 0);
  if (acknowledges?.neighbor) writer.bytes(idBytes(acknowledges.neighbor));
  return { type: TLV.restart, value: writer.finish() };
}

function readThreeWay(reader: ByteReader): ThreeWay {
  const state = ADJACENCY_STATES[reader.u8()];
  if (!state) throw new MalformedError('an unknown three-way state');
  return {
    state,
    circuitId: reader.remaining > 0 ? reader.u32() : undefined,
    neighbor: reader.remaining > 0 ? readSystemId(reader) : undefined,
    neighborCircuitId: reader.remaining > 0 ? reader.u32() : undefined,
  };
}

function threeWayTlv({ state, circuitId, neighbor, neighborCircuitId }: ThreeWay): Tlv {
  const writer = new ByteWriter().u8(ADJACENCY_STATES.indexOf(state));
  if (circuitId !== undefined) writer.u32(circuitId);
  if (neighbor !== undefined) writer.bytes(idBytes(neighbor));
  if (neighborCircuitId !== undefined) writer.u32(neighborCircuitId);
  return { type: TLV.threeWay, value: writer.finish() };
}

/** Throws MalformedError. */
export function decodeHelloContent(tlvs: readonly Tlv[]): HelloContent {
  const threeWay = tlvs.find(({ type }) => type === TLV.threeWay);
  const restart = tlvs.find(({ type }) => type === TLV.restart);
  return {
    areas: entriesOf(tlvs, TLV.areas, readArea),
    protocols: entriesOf(tlvs, TLV.protocols, (reader) => reader.u8()),
    addresses: [
      ...entriesOf(tlvs, TLV.ipv4Addresses, readIpv4),
      ...entriesOf(tlvs, TLV.ipv6Addresses, readIpv6),
    ],
    topologies: entriesOf(tlvs, TLV.topologies, (reader) => reader.u16() & 0xfff),
    neighbors: entriesOf(tlvs, TLV.lanNeighbors, (reader) => macFromBytes(reader.bytes(6))),
    bfd: entriesOf(tlvs, TLV.bfdEnabled, (reader) => ({
      topology: reader.u16() & 0xfff,
      protocol: reader.u8(),
    })),
    threeWay: threeWay && readThreeWay(new ByteReader(threeWay.value)),
    restart: restart && readRestart(new ByteReader(restart.value)),
  };
}

export function addressTlvs(addresses: readonly Address[]): Tlv[] {
  return ([4, 6] as const).flatMap((family) => {
    const ofFamily = addresses.filter((address) => familyOf(address) === family);
    return listTlvs(TLV[`ipv${family}Addresses`], ofFamily.map(addressBytes));
  });
}

export function encodeHelloContent(content: HelloContent): Tlv[] {
  const topologies = content.topologies.map((topology) => new ByteWriter().u16(topology).finish());
  const bfd = content.bfd?.map(({ topology, protocol }) =>
    new ByteWriter().u16(topology).u8(protocol).finish(),
  );
  return [
    { type: TLV.protocols, value: Buffer.from(content.protocols) },
    ...areaTlvs(content.areas),
    ...listTlvs(TLV.topologies, topologies),
    ...(content.threeWay ? [threeWayTlv(content.threeWay)] : []),
    ...(content.restart ? [restartTlv(content.restart)] : []),
    ...listTlvs(TLV.lanNeighbors, content.neighbors.map(macBytes)),
    ...addressTlvs(content.addresses),
    ...listTlvs(TLV.bfdEnabled, bfd ?? []),
  ];
}

const ZEROES = Buffer.alloc(MAX_TLV_VALUE);

/** TLVs of exactly `size` bytes; none for a single byte, which no TLV can fill. */
export function padding(size: number): Tlv[] {
  const tlvs: Tlv[] = [];
  for (let left = size; left >= 2;) {
    let length = Math.min(MAX_TLV_VALUE, left - 2);
    if (left - 2 - length === 1) length--;
    tlvs.push({ type: TLV.padding, value: ZEROES.subarray(0, length) });
    left -= 2 + length;
  }
  return tlvs;
}
