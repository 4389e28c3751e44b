// The Packet Too Big messages that routers without BIER send to the outer source of a BIER packet. Pure.
import { type Address, addressFromBytes } from '../../net/address.js';
import { upperLayerChecksum } from '../../net/checksum.js';
import { ETHER_TYPES } from '../../net/ip-packet.js';

const ETHERNET = 14;
const IPV6 = 40;
const ICMP = 8;
const ICMPV6 = 58;
const PACKET_TOO_BIG = 2;

export interface TooBig {
  readonly from: Address;
  readonly outerSource: Address;
  readonly mtu: number;
}

/** Undefined unless it is whole, and quotes a packet that its addressee sent and that is too big (RFC 8201 §4). */
export function readPacketTooBig(frame: Buffer): TooBig | undefined {
  if (frame.length < ETHERNET + IPV6 + ICMP + IPV6 || frame.readUInt16BE(12) !== ETHER_TYPES[6])
    return undefined;
  const packet = frame.subarray(ETHERNET);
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
