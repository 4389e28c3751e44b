import { addressBytes, familyOf, type Address, UNSPECIFIED } from '../../net/address.js';
import { ByteWriter } from '../../net/bytes.js';
import { encodeIpPacket } from '../../net/ip-packet.js';
import { pimChecksum } from './checksum.js';
import {
  ADDRESS_FAMILY,
  MESSAGE_TYPE,
  NULL_REGISTER_FLAG,
  OPTION,
  PIM_PROTOCOL,
  PIM_VERSION,
  REGISTER_HEADER_BYTES,
  SOURCE_FLAG,
  type Endpoints,
  type Hello,
  type JoinPrune,
  type PimMessage,
  type Register,
  type TreeEntry,
} from './messages.js';

const ENTRY_FLAGS: Readonly<Record<TreeEntry['kind'], number>> = {
  '*,G': SOURCE_FLAG.sparse | SOURCE_FLAG.wildcard | SOURCE_FLAG.sharedTree,
  'S,G': SOURCE_FLAG.sparse,
  'S,G,rpt': SOURCE_FLAG.sparse | SOURCE_FLAG.sharedTree,
};

function writeUnicast(writer: ByteWriter, address: Address): ByteWriter {
  return writer.u8(ADDRESS_FAMILY[familyOf(address)]).u8(0).bytes(addressBytes(address));
}

function writeMasked(writer: ByteWriter, address: Address, flags = 0): ByteWriter {
  const bytes = addressBytes(address);
  writer.u8(ADDRESS_FAMILY[familyOf(address)]).u8(0);
  return writer
    .u8(flags)
    .u8(8 * bytes.length)
    .bytes(bytes);
}

function writeHello(writer: ByteWriter, hello: Hello): void {
  const { holdTime, pruneDelay, drPriority, generationId } = hello;
  if (holdTime !== undefined) writer.u16(OPTION.holdTime).u16(2).u16(holdTime);
  if (pruneDelay)
    writer.u16(OPTION.pruneDelay).u16(4).u16(pruneDelay.propagationMs).u16(pruneDelay.overrideMs);
  if (drPriority !== undefined) writer.u16(OPTION.drPriority).u16(4).u32(drPriority);
  if (generationId !== undefined) writer.u16(OPTION.generationId).u16(4).u32(generationId);
  const addresses = hello.addresses.reduce(writeUnicast, new ByteWriter()).finish();
  if (addresses.length > 0) writer.u16(OPTION.addresses).u16(addresses.length).bytes(addresses);
}

function writeJoinPrune(writer: ByteWriter, { upstream, holdTime, groups }: JoinPrune): void {
  writeUnicast(writer, upstream).u8(0).u8(groups.length).u16(holdTime);
  for (const { group, joins, prunes } of groups) {
    writeMasked(writer, group).u16(joins.length).u16(prunes.length);
    for (const { kind, address } of [...joins, ...prunes]) writeMasked(writer, address, ENTRY_FLAGS[kind]);
  }
}

/** §4.9.3: a bare IP header, and for IPv6 an empty PIM header after it. */
function dummyPacket({ source, group }: Register): Buffer {
  const endpoints = { source, destination: group };
  const payload = Buffer.alloc(familyOf(group) === 4 ? 0 : 4);
  if (payload.length > 0) payload.writeUInt16BE(pimChecksum(payload, endpoints), 2);
  return encodeIpPacket({ ...endpoints, protocol: PIM_PROTOCOL, ttl: 1, payload });
}

function writeBody(writer: ByteWriter, message: PimMessage): void {
  if (message.type === 'hello') return writeHello(writer, message);
  if (message.type === 'join-prune') return writeJoinPrune(writer, message);
  if (message.type === 'register') {
    writer.u32(message.isNull ? NULL_REGISTER_FLAG : 0).bytes(dummyPacket(message));
    return;
  }
  writeMasked(writer, message.group);
  writeUnicast(writer, message.source ?? UNSPECIFIED[familyOf(message.group)]);
  if (message.type === 'assert') {
    writer.u32((message.sharedTree ? 2 ** 31 : 0) + message.preference).u32(message.metric);
  }
}

export function encodePim(message: PimMessage, endpoints: Endpoints): Buffer {
  const writer = new ByteWriter().u8((PIM_VERSION << 4) | MESSAGE_TYPE[message.type]).u24(0);
  writeBody(writer, message);
  const bytes = writer.finish();
  const summed = message.type === 'register' ? bytes.subarray(0, REGISTER_HEADER_BYTES) : bytes;
  bytes.writeUInt16BE(pimChecksum(summed, endpoints), 2);
  return bytes;
}
