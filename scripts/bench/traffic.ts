// The router's neighbours, and the frames that pass between them.
import { setOf, toBitString } from '../../src/bier/bitstring.js';
import { staticBiftId } from '../../src/bier/header.js';
import {
  encodeRfc8296Packet,
  RFC8296_ETHER_TYPES,
  type Rfc8296Encapsulation,
  PROTO,
} from '../../src/bier/rfc8296.js';
import { encodeBierPacket, PAYLOAD_TYPES } from '../../src/bier/packet.js';
import { MPLS_IN_UDP_PORT } from '../../src/bier/tunnel.js';
import {
  type Address,
  type Family,
  familyOf,
  type Mac,
  macBytes,
  macFromBytes,
  multicastMac,
} from '../../src/net/address.js';
import { ByteWriter } from '../../src/net/bytes.js';
import { internetChecksum, upperLayerChecksum } from '../../src/net/checksum.js';
import { encodeIpPacket, ETHER_TYPES } from '../../src/net/ip-packet.js';

export const PORTS = 16;
export const BSL = 256;
export const SUB_DOMAIN = 1;
export const BIFT_ID = staticBiftId(SUB_DOMAIN, BSL, 0);
export const ROUTER = { prefix: '2001:db8::100', address: '2001:db8:b::100', mac: '02:00:00:00:01:00' };

export const UPSTREAM = { prefix: '2001:db8::200', mac: '02:00:00:00:02:00' };
/** The BFR-prefixes of the router and of its upstream neighbour, where their tunnels end. */
export const TUNNEL_ENDS = {
  4: { router: '192.0.2.100', upstream: '192.0.2.200' },
  6: { router: ROUTER.prefix, upstream: UPSTREAM.prefix },
};
export const SOURCE = '198.51.100.2';
export const TTL = 64;
export const SMALL_BYTES = 64;
const UDP = 17;
const DONT_FRAGMENT = 0x4000;
const VLAN_TYPE = 0x8100;
const MACS_BYTES = 12;

export interface Neighbor {
  /** The router's interface, and the other end of its veth. */
  readonly port: string;
  readonly sink: string;
  readonly portMac: Mac;
  readonly mac: Mac;
  readonly address: Address;
  readonly bfrIds: readonly number[];
  /** The VLAN of the port that it is on. */
  readonly vlan?: number;
  /** A bridge that holds the port, and is the router's interface in its place. */
  readonly bridge?: string;
}

/** Neighbours beyond the end of the set get no BFR-ids. */
export function neighborsOf(count: number, idsEach: number, bsl: number, family: Family = 6): Neighbor[] {
  return Array.from({ length: count }, (_, index) => ({
    port: `port${index + 1}`,
    sink: `sink${index + 1}`,
    portMac: macFromBytes(Uint8Array.of(2, 0, 0, 0, 1, index + 1)),
    mac: macFromBytes(Uint8Array.of(2, 0, 0, 0, 2, index + 1)),
    address: family === 4 ? `192.0.2.${index + 1}` : `2001:db8:b::${index + 1}`,
    bfrIds: Array.from({ length: idsEach }, (_, offset) => index * idsEach + offset + 1).filter(
      (id) => id <= bsl,
    ),
  }));
}

/** The interface by which the router knows a neighbour. */
export function interfaceOf({ port, vlan, bridge }: Neighbor): string {
  return bridge ?? (vlan === undefined ? port : `${port}.${vlan}`);
}

export const NEIGHBORS: readonly Neighbor[] = neighborsOf(PORTS, BSL / PORTS, BSL);

export interface Datagram {
  readonly group: Address;
  /** Of the IPv4 packet. */
  readonly bytes: number;
  readonly ttl: number;
  readonly hasChecksum?: boolean;
}

function addChecksum(datagram: Buffer, source: Address, destination: Address): void {
  datagram.writeUInt16BE(upperLayerChecksum(source, destination, UDP, datagram) || 0xffff, 6);
}

export function ipPacket({ group, bytes, ttl, hasChecksum }: Datagram): Buffer {
  const header = new ByteWriter()
    .u16(5000)
    .u16(5000)
    .u16(bytes - 20)
    .u16(0);
  const datagram = header.bytes(Buffer.alloc(bytes - 28, 'bierd')).finish();
  if (hasChecksum) addChecksum(datagram, SOURCE, group);
  return encodeIpPacket({ source: SOURCE, destination: group, protocol: UDP, ttl, payload: datagram });
}

function ethernet(to: Mac, from: Mac, etherType: number, packet: Buffer): Buffer {
  return new ByteWriter().bytes(macBytes(to)).bytes(macBytes(from)).u16(etherType).bytes(packet).finish();
}

export function tagged(frame: Buffer, vlan: number | undefined): Buffer {
  if (vlan === undefined) return frame;
  const tag = new ByteWriter().u16(VLAN_TYPE).u16(vlan).finish();
  return Buffer.concat([frame.subarray(0, MACS_BYTES), tag, frame.subarray(MACS_BYTES)]);
}

export function multicastFrame(from: Mac, datagram: Datagram): Buffer {
  return ethernet(multicastMac(datagram.group), from, ETHER_TYPES[4], ipPacket(datagram));
}

export interface Hop {
  readonly from: Mac;
  readonly to: Mac;
  readonly destination: Address;
  readonly ttl: number;
}

export interface Carried {
  readonly bfrIds: readonly number[];
  readonly bsl: number;
  readonly payload: Buffer;
  readonly source?: Address;
  readonly bfirId?: number;
  readonly entropy?: number;
  /** If absent, BIERv6. */
  readonly rfc8296?: Rfc8296Encapsulation;
}

export function bierFrame({ from, to, destination, ttl }: Hop, carried: Carried): Buffer {
  const { bfrIds, bsl, payload, source = UPSTREAM.prefix, bfirId = bsl + 2, entropy = 1, rfc8296 } = carried;
  const biftId = staticBiftId(SUB_DOMAIN, bsl, setOf(bfrIds[0] ?? 1, bsl));
  const header = { biftId, ttl, entropy, bfirId, bitString: toBitString(bfrIds, bsl) };
  if (rfc8296) {
    const trafficClass = payload.readUInt8(1) >> 5;
    const packet = encodeRfc8296Packet(
      { header: { ...header, trafficClass, proto: PROTO.ipv4 }, payload },
      rfc8296,
    );
    return ethernet(to, from, RFC8296_ETHER_TYPES[rfc8296], packet);
  }
  // A BFIR copies the payload's TOS byte into the outer traffic class.
  const trafficClass = payload.readUInt8(1);
  const packet = {
    source,
    destination,
    trafficClass,
    hopLimit: ttl,
    header,
    payloadType: PAYLOAD_TYPES[4],
    payload,
  };
  return ethernet(to, from, ETHER_TYPES[6], encodeBierPacket(packet, 'bierv6'));
}

/** An MPLS frame as bierd puts it into a tunnel. */
export function inTunnel(frame: Buffer, source: Address, destination: Address): Buffer {
  const packet = frame.subarray(MACS_BYTES + 2);
  const entropy = packet.readUInt32BE(4) & 0xfffff;
  const ports = new ByteWriter().u16(0xc000 | ((entropy ^ (entropy >> 14)) & 0x3fff)).u16(MPLS_IN_UDP_PORT);
  const payload = ports
    .u16(8 + packet.length)
    .u16(0)
    .bytes(packet)
    .finish();
  const family = familyOf(source);
  if (family === 6) addChecksum(payload, source, destination);
  const outer = encodeIpPacket({ source, destination, protocol: UDP, ttl: 255, payload });
  const trafficClass = ((packet.readUInt8(2) >> 1) << 5) & 0xe0;
  if (family === 6) {
    outer.writeUInt32BE((6 << 28) | (trafficClass << 20) | entropy);
  } else {
    outer.writeUInt8(trafficClass, 1);
    outer.writeUInt32BE(DONT_FRAGMENT, 4);
    outer.writeUInt16BE(0, 10);
    outer.writeUInt16BE(internetChecksum(outer.subarray(0, 20)), 10);
  }
  return new ByteWriter().bytes(frame.subarray(0, MACS_BYTES)).u16(ETHER_TYPES[family]).bytes(outer).finish();
}

export const FROM_UPSTREAM: Hop = {
  from: UPSTREAM.mac,
  to: ROUTER.mac,
  destination: ROUTER.address,
  ttl: TTL,
};

export function hopTo({ portMac, mac, address }: Neighbor, ttl: number): Hop {
  return { from: portMac, to: mac, destination: address, ttl };
}

/** Only the odd BFR-ids, so that a copy's BitString differs from its F-BM. */
export function oddIdsOf(neighbors: readonly Neighbor[]): number[] {
  return neighbors.flatMap(({ bfrIds }) => bfrIds.filter((bfrId) => bfrId % 2 === 1));
}

/** A small frame for a transit router, with receivers behind each of these neighbours. */
export function inputFrame(neighbors: readonly Neighbor[]): Buffer {
  const payload = ipPacket({ group: '232.1.1.1', bytes: SMALL_BYTES, ttl: TTL });
  return bierFrame(FROM_UPSTREAM, { bfrIds: oddIdsOf(neighbors), bsl: BSL, payload });
}
