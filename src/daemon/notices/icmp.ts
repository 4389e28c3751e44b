// The ICMP errors (RFC 792 and RFC 4443) that the daemon writes and reads for the data plane. Pure.
import { type Address, addressFromBytes, isMulticast, type Mac, macFromBytes } from '../../net/address.js';
import { ByteWriter } from '../../net/bytes.js';
import { internetChecksum, upperLayerChecksum } from '../../net/checksum.js';
import { encodeIpFrame, ETHER_TYPES } from '../../net/ip-packet.js';

const ICMPV6 = 58;
const PACKET_TOO_BIG = 2;
const FIRST_INFORMATIONAL = 128;
const REDIRECT = 137;
const HOP_LIMIT = 64;
const ETHERNET = 14;
const IPV6 = 40;
const IPV4 = 20;
const ICMP = 8;
const UDP = 17;
/** The type and the code. */
const FRAGMENTATION_NEEDED = 0x0304;
/** The whole error fits in the minimum MTU (§2.4 c). */
const MAX_QUOTED = 1280 - IPV6 - ICMP;

function ipv6PacketOf(frame: Buffer): Buffer | undefined {
  const holdsIpv6 = frame.length >= ETHERNET + IPV6 + ICMP && frame.readUInt16BE(12) === ETHER_TYPES[6];
  return holdsIpv6 ? frame.subarray(ETHERNET) : undefined;
}

/** The data plane reports ICMP errors over IPv4 only without options, and with the quoted IP header. */
function ipv4ErrorOf(frame: Buffer): Buffer | undefined {
  const holdsIpv4 =
    frame.length >= ETHERNET + IPV4 + ICMP + IPV4 && frame.readUInt16BE(12) === ETHER_TYPES[4];
  return holdsIpv4 ? frame.subarray(ETHERNET) : undefined;
}

const ipv4At = (packet: Buffer, offset: number): Address =>
  addressFromBytes(packet.subarray(offset, offset + 4));

/** The Packet Too Big message for an oversized frame, or undefined where §2.4 e forbids one. */
export function packetTooBig(
  frame: Buffer,
  mtu: number,
  from: { mac: Mac; address: Address },
): Buffer | undefined {
  const packet = ipv6PacketOf(frame);
  if (!packet) return undefined;
  const sender = addressFromBytes(packet.subarray(8, 24));
  const type = packet.readUInt8(IPV6);
  const isError = packet[6] === ICMPV6 && (type < FIRST_INFORMATIONAL || type === REDIRECT);
  const isFromGroupMac = (frame.readUInt8(6) & 1) === 1;
  if (isError || isFromGroupMac || sender === '::' || isMulticast(sender)) return undefined;

  const payload = new ByteWriter()
    .u8(PACKET_TOO_BIG)
    .u24(0)
    .u32(mtu)
    .bytes(packet.subarray(0, MAX_QUOTED))
    .finish();
  payload.writeUInt16BE(upperLayerChecksum(from.address, sender, ICMPV6, payload), 2);
  const answer = { source: from.address, destination: sender, protocol: ICMPV6, ttl: HOP_LIMIT, payload };
  return encodeIpFrame(answer, from.mac, macFromBytes(frame.subarray(6, 12)));
}

export interface TooBig {
  readonly from: Address;
  readonly outerSource: Address;
  readonly mtu: number;
  /** The packet was MPLS in UDP. */
  readonly isTunnel?: true;
}

/** RFC 1191 §4. A long message may have been cut on its way here, and its checksum cannot be checked then. */
function readFragmentationNeeded(packet: Buffer): TooBig | undefined {
  const length = packet.readUInt16BE(2);
  const message = packet.subarray(IPV4, length);
  if (message.length < ICMP + IPV4 || message.readUInt16BE(0) !== FRAGMENTATION_NEEDED) return undefined;
  if (packet.length >= length && internetChecksum(message) !== 0) return undefined;
  const [mtu, quoted, outerSource] = [message.readUInt16BE(6), message.subarray(ICMP), ipv4At(packet, 16)];
  const isOwn = ipv4At(quoted, 12) === outerSource && quoted.readUInt16BE(2) > mtu;
  return isOwn ? { from: ipv4At(packet, 12), outerSource, mtu, isTunnel: true } : undefined;
}

/**
 * Parses a Packet Too Big, or its like in IPv4, that a non-BIER router sent to the outer source of a BIER packet.
 * Undefined unless it is intact, and quotes a packet from that source which exceeds the reported MTU (RFC 8201 §4).
 */
export function readPacketTooBig(frame: Buffer): TooBig | undefined {
  const overIpv4 = ipv4ErrorOf(frame);
  if (overIpv4) return readFragmentationNeeded(overIpv4);
  const packet = ipv6PacketOf(frame);
  if (!packet) return undefined;
  const length = packet.readUInt16BE(4);
  const message = packet.subarray(IPV6, IPV6 + length);
  if (packet[6] !== ICMPV6 || message.length < Math.max(length, ICMP + IPV6)) return undefined;
  const from = addressFromBytes(packet.subarray(8, 24));
  const outerSource = addressFromBytes(packet.subarray(24, 40));
  if (message[0] !== PACKET_TOO_BIG || upperLayerChecksum(from, outerSource, ICMPV6, message) !== 0)
    return undefined;
  const [mtu, quoted] = [message.readUInt32BE(4), message.subarray(ICMP)];
  const isOwn = addressFromBytes(quoted.subarray(8, 24)) === outerSource;
  if (!isOwn || IPV6 + quoted.readUInt16BE(4) <= mtu) return undefined;
  return { from, outerSource, mtu, ...(quoted[6] === UDP && { isTunnel: true }) };
}

/** Log fields for an error about a BIER packet: who sent it, why, and where the packet was going. */
export function describeIcmpError(frame: Buffer): Record<string, unknown> {
  const overIpv4 = ipv4ErrorOf(frame);
  if (overIpv4) {
    const [type, code] = overIpv4.subarray(IPV4);
    const mtu = readFragmentationNeeded(overIpv4)?.mtu;
    return { from: ipv4At(overIpv4, 12), type, code, mtu, neighbor: ipv4At(overIpv4, IPV4 + ICMP + 16) };
  }
  const packet = ipv6PacketOf(frame);
  if (!packet) return {};
  const quoted = packet.subarray(IPV6 + ICMP);
  return {
    from: addressFromBytes(packet.subarray(8, 24)),
    type: packet[IPV6],
    code: packet[IPV6 + 1],
    mtu: packet[IPV6] === PACKET_TOO_BIG ? packet.readUInt32BE(IPV6 + 4) : undefined,
    neighbor: quoted.length >= IPV6 ? addressFromBytes(quoted.subarray(24, 40)) : undefined,
  };
}
