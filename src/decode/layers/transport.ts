// The protocols above IP. UDP and TCP checksums are not verified, because a capture on the sender sees them
// before checksum offload.
import { MPLS_IN_UDP_PORT } from '../../bier/tunnel.js';
import { familyOf } from '../../net/address.js';
import { ByteReader, MalformedError } from '../../net/bytes.js';
import type { IpPacket } from '../../net/ip-packet.js';
import { PIM_PROTOCOL } from '../../overlay/pim/messages.js';
import { AUTHENTICATION_TYPES, BFD_PORTS, decodeBfd, DIAGNOSTICS } from '../../underlay/bfd/packet.js';
import type { Frame } from '../frame.js';
import { messageLength } from './bgp-streams.js';
import { readBgpSegment } from './bgp.js';
import { readMpls } from './bier.js';
import { isEcho, readEcho } from './echo.js';
import { readIpv4, readIpv6 } from './ip.js';
import { readEthernet } from './link.js';
import { readListed } from './listed.js';
import { isMld, readMembership } from './membership.js';
import { readPim } from './pim.js';

const PROTOCOL = { icmp: 1, igmp: 2, ipv4: 4, tcp: 6, udp: 17, ipv6: 41, icmpv6: 58, ethernet: 143 } as const;
const BGP_PORT = 179;
const OVERLAY_PORTS: Readonly<Record<number, 'vxlan' | 'geneve'>> = { 4789: 'vxlan', 6081: 'geneve' };
const BRIDGED_ETHERNET = 0x6558;
/** From the lowest bit. */
const TCP_FLAGS = ['fin', 'syn', 'rst', 'psh', 'ack', 'urg', 'ece', 'cwr'];
const PACKET_TOO_BIG = 2;
const FRAGMENTATION_NEEDED = { type: 3, code: 4 };

/** VXLAN, NVGRE and Geneve all have a 24-bit network id at byte 4 (RFC 7348 §5, RFC 7637 §3.2, RFC 8926 §3.1). */
export function readOverlay(frame: Frame, bytes: Buffer, protocol: 'vxlan' | 'nvgre' | 'geneve'): void {
  const fields = frame.enter(protocol);
  const reader = new ByteReader(bytes);
  const header = reader.bytes(8);
  fields.vni = header.readUIntBE(4, 3);
  if (protocol === 'geneve') reader.bytes(4 * (header.readUInt8(0) & 0x3f));
  if (protocol === 'vxlan' || header.readUInt16BE(2) === BRIDGED_ETHERNET) readEthernet(frame, reader.rest());
}

function readBfd(frame: Frame, bytes: Buffer): void {
  const fields = frame.enter('bfd');
  const { authentication: section, ...packet } = decodeBfd(bytes);
  Object.assign(fields, packet, {
    diagnostic: DIAGNOSTICS[packet.diagnostic] ?? String(packet.diagnostic),
    // The section's data may be a password.
    authentication: section && {
      type: AUTHENTICATION_TYPES[section.type] ?? String(section.type),
      keyId: section.keyId,
      sequence: section.sequence,
    },
  });
}

function readUdp(frame: Frame, packet: IpPacket, isFragment: boolean): void {
  const fields = frame.enter('udp');
  const reader = new ByteReader(packet.payload);
  const [sourcePort, destinationPort, length] = [reader.u16(), reader.u16(), reader.u32() >>> 16];
  Object.assign(fields, { sourcePort, destinationPort, length });
  if (isFragment) return;
  if (length < 8 || length > packet.payload.length) {
    frame.mark(`a length of ${length} in ${packet.payload.length} bytes`);
  }
  const payload = packet.payload.subarray(8, length);
  const overlay = OVERLAY_PORTS[destinationPort];
  if (overlay) readOverlay(frame, payload, overlay);
  else if (destinationPort === MPLS_IN_UDP_PORT) readMpls(frame, payload);
  else if (Object.values<number>(BFD_PORTS).includes(destinationPort)) readBfd(frame, payload);
  else if (destinationPort === frame.context.codePoints.helloPort) readListed(frame, payload);
  else if ([sourcePort, destinationPort].includes(frame.context.codePoints.echoPort)) {
    if (isEcho(packet.destination, payload)) readEcho(frame, payload);
  }
}

function readTcp(frame: Frame, { source, destination, payload }: IpPacket): void {
  const fields = frame.enter('tcp');
  const reader = new ByteReader(payload);
  const [sourcePort, destinationPort] = [reader.u16(), reader.u16()];
  const [sequence, acknowledgment, word] = [reader.u32(), reader.u32(), reader.u16()];
  const flags = TCP_FLAGS.filter((_, bit) => word & (1 << bit));
  Object.assign(fields, { sourcePort, destinationPort, flags, sequence, acknowledgment });
  const headerLength = 4 * (word >> 12);
  if (headerLength < 20) throw new MalformedError(`a header of ${headerLength} bytes`);
  reader.bytes(headerLength - reader.offset);
  fields.length = reader.remaining;
  const ends = [`${source} ${sourcePort}`, `${destination} ${destinationPort}`] as const;
  // The data of an RST is diagnostic text, and not part of the stream (RFC 1122 §4.2.2.12).
  const bytes = flags.includes('rst') ? Buffer.alloc(0) : reader.rest();
  // On any other port, a connection is known by its first message header.
  const isBgp = [sourcePort, destinationPort].includes(BGP_PORT) || messageLength(bytes) !== undefined;
  if (!isBgp && !frame.context.bgpStreams.find(...ends)) return;
  const isRepeat = readBgpSegment(frame, ends, { sequence, isSyn: flags.includes('syn'), bytes });
  if (isRepeat) fields.retransmission = true;
}

function readIcmp(frame: Frame, { destination, payload }: IpPacket): void {
  const isIpv6 = familyOf(destination) === 6;
  const fields = frame.enter(isIpv6 ? 'icmpv6' : 'icmp');
  const reader = new ByteReader(payload);
  Object.assign(fields, { type: reader.u8(), code: reader.u24() >> 16 });
  if (isIpv6 && fields.type === PACKET_TOO_BIG) fields.mtu = reader.u32();
  if (!isIpv6 && fields.type === FRAGMENTATION_NEEDED.type && fields.code === FRAGMENTATION_NEEDED.code)
    fields.mtu = reader.u32() & 0xffff;
}

/** `isFragment` marks a first fragment. Fragments are not reassembled, so only a UDP header is read from one. */
export function readTransport(frame: Frame, packet: IpPacket, isFragment: boolean): void {
  const { protocol, payload } = packet;
  if (protocol === PROTOCOL.udp) return readUdp(frame, packet, isFragment);
  if (isFragment) return;
  switch (protocol) {
    case PROTOCOL.ipv4:
      return readIpv4(frame, payload);
    case PROTOCOL.ipv6:
      return readIpv6(frame, payload);
    case PROTOCOL.ethernet:
      return readEthernet(frame, payload);
    case PROTOCOL.tcp:
      return readTcp(frame, packet);
    case PROTOCOL.igmp:
      return readMembership(frame, packet, 'igmp');
    case PROTOCOL.icmp:
      return readIcmp(frame, packet);
    case PROTOCOL.icmpv6:
      return isMld(payload) ? readMembership(frame, packet, 'mld') : readIcmp(frame, packet);
    case PIM_PROTOCOL:
      return readPim(frame, packet);
  }
}
