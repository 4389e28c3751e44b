// Echo over BIERv6 and G-BIER: the request is a UDP datagram to ::ffff:127.0.0.1 inside the BIER packet.
import { fromBitString } from '../bier/bitstring.js';
import { encapsulationOverhead } from '../bier/header.js';
import { originate } from '../bier/originate.js';
import { decodeBierPacket, PAYLOAD_TYPES } from '../bier/packet.js';
import type { BierConfig, SubDomainConfig } from '../config/types.js';
import { type Address, addressBytes } from '../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../net/bytes.js';
import { upperLayerChecksum } from '../net/checksum.js';
import { decodeIpPacket, encodeIpPacket, ipHeaderLength } from '../net/ip-packet.js';
import { ECHO_DESTINATION } from './code-points.js';
import type { Arrival, Transport } from './transport.js';

const UDP = 17;
const UDP_HEADER = 8;
const ETHERNET_HEADER = 14;

function innerPacket(source: Address, port: number, message: Buffer): Buffer {
  const writer = new ByteWriter().u16(port).u16(port);
  const payload = writer
    .u16(UDP_HEADER + message.length)
    .u16(0)
    .bytes(message)
    .finish();
  payload.writeUInt16BE(upperLayerChecksum(source, ECHO_DESTINATION, UDP, payload) || 0xffff, 6);
  // As in RFC 8029 §4.3, a hop limit of 1 keeps a stray request from being routed.
  return encodeIpPacket({ source, destination: ECHO_DESTINATION, protocol: UDP, ttl: 1, payload });
}

export function ipv6Transport(
  { prefix: source, optionType }: BierConfig,
  { id: subDomain, address, bfrId = 0, encapsulation, lengths }: SubDomainConfig,
  port: number,
  sendFrame: (frame: Buffer) => void,
): Transport {
  return {
    form: 'ping-07',
    payloadLength: (messageLength) => ipHeaderLength(6) + UDP_HEADER + messageLength,
    packetLength: (length, bsl, isPopped) =>
      length + (isPopped ? ipHeaderLength(6) : encapsulationOverhead(bsl)),
    send({ bits, ttl, entropy, size }, message) {
      const bsl = lengths.find((length) => length.bsl === bits.bsl)?.bsl;
      if (!bsl) throw new RangeError(`sub-domain ${subDomain} has no BitString length ${bits.bsl}`);
      if (!address) throw new RangeError(`sub-domain ${subDomain} has no BIER address`);
      const packet = innerPacket(source, port, message);
      // The draft has no padding TLV. Any responder ignores what follows the inner packet.
      const payload = Buffer.concat([packet], Math.max(size, packet.length));
      const origin = { source, address, subDomain, bsl, bfrId, encapsulation, optionType, ttl, entropy };
      for (const frame of originate(origin, bits.bfrIds, PAYLOAD_TYPES[6], payload)) sendFrame(frame);
    },
  };
}

function messageOf(payload: Buffer, port: number): Buffer {
  const { source, destination, protocol, payload: datagram } = decodeIpPacket(payload);
  const reader = new ByteReader(datagram);
  const [destinationPort, length] = [reader.u32() & 0xffff, reader.u32() >>> 16];
  if (
    protocol !== UDP ||
    destinationPort !== port ||
    !addressBytes(destination).equals(addressBytes(ECHO_DESTINATION))
  ) {
    throw new MalformedError(`the payload is not for UDP port ${port}`);
  }
  if (length !== datagram.length || upperLayerChecksum(source, destination, UDP, datagram) !== 0) {
    throw new MalformedError('the UDP length or checksum is wrong');
  }
  return reader.rest();
}

/** Reads a frame whose BIER header the data plane has checked. Throws MalformedError. */
export function ipv6Arrival(frame: Buffer, bier: BierConfig, port: number): Arrival {
  const { source, destination, header, payload } = decodeBierPacket(
    frame.subarray(ETHERNET_HEADER),
    bier.optionType,
  );
  const subDomain = bier.subDomains.find(({ id, address, phpRequest }) => {
    return address === destination && (header ? id === ((header.biftId >> 8) & 0xff) : phpRequest);
  });
  if (!subDomain) throw new MalformedError('the request is for no sub-domain of this router');
  const arrival = { subDomain, source, message: messageOf(payload, port) };
  if (!header) return arrival;
  const { biftId, bitString, entropy } = header;
  const set = biftId & 0xff;
  const bits = {
    subDomain: subDomain.id,
    bsl: 8 * bitString.length,
    set,
    bfrIds: fromBitString(bitString, set),
  };
  return { ...arrival, header: { bits, entropy } };
}
