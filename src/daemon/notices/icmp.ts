// The ICMPv6 errors (RFC 4443) that the daemon writes and reads for the data plane. Pure.
import { type Address, addressFromBytes, isMulticast, type Mac, macFromBytes } from '../../net/address.js';
import { ByteWriter } from '../../net/bytes.js';
import { upperLayerChecksum } from '../../net/checksum.js';
import { encodeIpFrame, ETHER_TYPES } from '../../net/ip-packet.js';

const ICMPV6 = 58;
const PACKET_TOO_BIG = 2;
const FIRST_INFORMATIONAL = 128;
const REDIRECT = 137;
const HOP_LIMIT = 64;
const ETHERNET = 14;
const IPV6 = 40;
const ICMP = 8;
/** The whole error fits in the minimum MTU (§2.4 c). */
const MAX_QUOTED = 1280 - IPV6 - ICMP;

function ipv6PacketOf(frame: Buffer): Buffer | undefined {
  const holdsIpv6 = frame.length >= ETHERNET + IPV6 + ICMP && frame.readUInt16BE(12) === ETHER_TYPES[6];
  return holdsIpv6 ? frame.subarray(ETHERNET) : undefined;
}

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
}

/**
 * Parses a Packet Too Big that a non-BIER router sent to the outer source of a BIER packet. Undefined unless it is
 * intact, and quotes a packet from that source which exceeds the reported MTU (RFC 8201 §4).
 */
export function readPacketTooBig(frame: Buffer): TooBig | undefined {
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
  return isOwn && IPV6 + quoted.readUInt16BE(4) > mtu ? { from, outerSource, mtu } : undefined;
}

/** Log fields for an error about a BIER packet: who sent it, why, and where the packet was going. */
export function describeIcmpError(frame: Buffer): Record<string, unknown> {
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
