// The IPv4 and IPv6 packets that control protocols send and receive.
import {
  addressBytes,
  addressFromBytes,
  familyOf,
  macBytes,
  macFromBytes,
  multicastMac,
  type Address,
  type Family,
  type Mac,
} from './address.js';
import { ByteReader, ByteWriter, MalformedError } from './bytes.js';
import { internetChecksum } from './checksum.js';

export interface IpPacket {
  readonly source: Address;
  readonly destination: Address;
  /** For IPv6, the header that follows the hop-by-hop options. */
  readonly protocol: number;
  readonly ttl: number;
  readonly routerAlert?: boolean;
  readonly payload: Buffer;
}

export const ETHER_TYPES = { 4: 0x0800, 6: 0x86dd } as const;

/** DSCP CS6 (RFC 4594 §3.2). */
export const NETWORK_CONTROL = 0xc0;
/** RFC 8200 §5. Below it, the kernel turns IPv6 off on an interface. */
export const IPV6_MIN_MTU = 1280;
const DONT_FRAGMENT = 0x4000;
const FRAGMENT_BITS = 0x3fff;
const HOP_BY_HOP = 0;
/** RFC 2113 and RFC 2711. */
const ROUTER_ALERT = { 4: 0x94, 6: 5 } as const;

export function ipHeaderLength(family: Family, routerAlert = false): number {
  return family === 4 ? (routerAlert ? 24 : 20) : routerAlert ? 48 : 40;
}

function encodeIpv4({ source, destination, protocol, ttl, routerAlert, payload }: IpPacket): Buffer {
  const length = ipHeaderLength(4, routerAlert);
  const writer = new ByteWriter().u8(0x40 | (length / 4)).u8(NETWORK_CONTROL);
  writer.u16(length + payload.length).u16(0);
  writer.u16(DONT_FRAGMENT).u8(ttl).u8(protocol).u16(0);
  writer.bytes(addressBytes(source)).bytes(addressBytes(destination));
  if (routerAlert) writer.u8(ROUTER_ALERT[4]).u8(4).u16(0);
  const packet = writer.bytes(payload).finish();
  packet.writeUInt16BE(internetChecksum(packet.subarray(0, length)), 10);
  return packet;
}

function encodeIpv6({ source, destination, protocol, ttl, routerAlert, payload }: IpPacket): Buffer {
  const padding = [1, 0];
  const options = routerAlert ? [protocol, 0, ROUTER_ALERT[6], 2, 0, 0, ...padding] : [];
  const writer = new ByteWriter().u32((6 << 28) | (NETWORK_CONTROL << 20));
  writer.u16(options.length + payload.length);
  writer.u8(routerAlert ? HOP_BY_HOP : protocol).u8(ttl);
  writer.bytes(addressBytes(source)).bytes(addressBytes(destination));
  return writer.bytes(Buffer.from(options)).bytes(payload).finish();
}

/** The payload's own checksum is left to the caller. */
export function encodeIpPacket(packet: IpPacket): Buffer {
  return familyOf(packet.destination) === 4 ? encodeIpv4(packet) : encodeIpv6(packet);
}

function hasRouterAlert(options: ByteReader, family: Family): boolean {
  while (options.remaining > 0) {
    const type = options.u8();
    if (type === ROUTER_ALERT[family]) return true;
    if (family === 4 && type === 0) break;
    if (family === 4 && type !== 1) options.bytes(options.u8() - 2);
    if (family === 6 && type !== 0) options.bytes(options.u8());
  }
  return false;
}

function decodeIpv4(bytes: Buffer): IpPacket {
  const reader = new ByteReader(bytes);
  const header = reader.bytes(4 * (bytes.readUInt8(0) & 0xf));
  if (header.length < 20) throw new MalformedError('the IPv4 header is too short');
  if (internetChecksum(header) !== 0) throw new MalformedError('the IPv4 header checksum is wrong');
  if (header.readUInt16BE(6) & FRAGMENT_BITS) throw new MalformedError('the packet is a fragment');
  return {
    source: addressFromBytes(header.subarray(12, 16)),
    destination: addressFromBytes(header.subarray(16, 20)),
    protocol: header.readUInt8(9),
    ttl: header.readUInt8(8),
    routerAlert: hasRouterAlert(new ByteReader(header.subarray(20)), 4),
    payload: reader.bytes(header.readUInt16BE(2) - header.length),
  };
}

function decodeIpv6(bytes: Buffer): IpPacket {
  const reader = new ByteReader(bytes);
  const header = reader.bytes(40);
  const body = reader.section(header.readUInt16BE(4));
  const hasOptions = header.readUInt8(6) === HOP_BY_HOP;
  return {
    source: addressFromBytes(header.subarray(8, 24)),
    destination: addressFromBytes(header.subarray(24, 40)),
    protocol: hasOptions ? body.u8() : header.readUInt8(6),
    ttl: header.readUInt8(7),
    routerAlert: hasOptions && hasRouterAlert(body.section(8 * body.u8() + 6), 6),
    payload: body.rest(),
  };
}

/** Throws MalformedError, also for an IPv4 fragment. Bytes past the packet's length are ignored. */
export function decodeIpPacket(bytes: Buffer): IpPacket {
  const version = new ByteReader(bytes).u8() >> 4;
  if (version !== 4 && version !== 6) throw new MalformedError(`IP version ${version} is unknown`);
  return version === 4 ? decodeIpv4(bytes) : decodeIpv6(bytes);
}

/** `to` may be left out for a multicast packet. */
export function encodeIpFrame(packet: IpPacket, from: Mac, to = multicastMac(packet.destination)): Buffer {
  const writer = new ByteWriter().bytes(macBytes(to)).bytes(macBytes(from));
  return writer.u16(ETHER_TYPES[familyOf(packet.destination)]).bytes(encodeIpPacket(packet)).finish();
}

/** Undefined if the frame holds no IP. Throws as decodeIpPacket does. */
export function decodeIpFrame(frame: Buffer): (IpPacket & { readonly from: Mac }) | undefined {
  const reader = new ByteReader(frame);
  const from = macFromBytes(reader.bytes(12).subarray(6));
  const etherType = reader.u16();
  if (etherType !== ETHER_TYPES[4] && etherType !== ETHER_TYPES[6]) return undefined;
  return { ...decodeIpPacket(reader.rest()), from };
}
