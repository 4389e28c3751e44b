// Link headers, down to the protocol that they name.
import { RFC8296_ETHER_TYPES } from '../../bier/rfc8296.js';
import { addressFromBytes, macFromBytes } from '../../net/address.js';
import { ByteReader, MalformedError } from '../../net/bytes.js';
import { ETHER_TYPES } from '../../net/ip-packet.js';
import { DISCRIMINATOR, ETHERTYPE_JUMBO_LLC } from '../../underlay/isis/packet/code-points.js';
import { PROBE_ETHER_TYPE } from '../../underlay/listed/messages.js';
import { type CaptureRecord, LINK_TYPE } from '../files/format.js';
import type { Frame } from '../frame.js';
import { readLoneBgpMessage } from './bgp.js';
import { readMpls, readRfc8296Bier } from './bier.js';
import { readIp, readIpv4, readIpv6 } from './ip.js';
import { readIsis } from './isis.js';
import { readListed } from './listed.js';

const FIRST_ETHER_TYPE = 0x600;
const ARP = 0x0806;
const VLAN_TAGS = [0x8100, 0x88a8, 0x9100];
const MPLS_UPSTREAM = 0x8848;
const OSI_SAPS = 0xfefe;
const PPP_ADDRESS_AND_CONTROL = Buffer.of(0xff, 0x03);
const PPP_OSI = 0x23;
const PPP_ETHER_TYPES: Readonly<Record<number, number>> = {
  0x21: ETHER_TYPES[4],
  0x57: ETHER_TYPES[6],
  0x281: RFC8296_ETHER_TYPES.mpls,
  0x283: MPLS_UPSTREAM,
};
const COOKED_OUTGOING = 4;

const hex = (type: number): string => `0x${type.toString(16).padStart(4, '0')}`;

function readArp(frame: Frame, reader: ByteReader): void {
  const fields = frame.enter('arp');
  reader.u32();
  const [macLength, addressLength, operation] = [reader.u8(), reader.u8(), reader.u16()];
  fields.type = ['request', 'reply'][operation - 1] ?? `operation ${operation}`;
  if (addressLength !== 4) return;
  for (const party of ['sender', 'target']) {
    fields[party] = addressFromBytes(reader.bytes(macLength + 4).subarray(macLength));
  }
}

function readOsi(frame: Frame, bytes: Buffer): void {
  if (bytes[0] === DISCRIMINATOR) readIsis(frame, bytes);
}

function readLlc(frame: Frame, reader: ByteReader): void {
  const fields = frame.enter('llc');
  const saps = reader.u24() >> 8;
  fields.saps = hex(saps);
  if (saps === OSI_SAPS) readOsi(frame, reader.rest());
}

function readByEtherType(frame: Frame, type: number, reader: ByteReader): void {
  if (type < FIRST_ETHER_TYPE || type === ETHERTYPE_JUMBO_LLC) readLlc(frame, reader);
  else if (type === ETHER_TYPES[4]) readIpv4(frame, reader.rest());
  else if (type === ETHER_TYPES[6]) readIpv6(frame, reader.rest());
  else if (type === RFC8296_ETHER_TYPES.mpls || type === MPLS_UPSTREAM) readMpls(frame, reader.rest());
  else if (type === RFC8296_ETHER_TYPES.ethernet) readRfc8296Bier(frame, reader.rest(), 'ethernet');
  else if (type === PROBE_ETHER_TYPE) readListed(frame, reader.rest());
  else if (type === ARP) readArp(frame, reader);
  else if (VLAN_TAGS.includes(type)) {
    frame.enter('vlan').id = reader.u16() & 0xfff;
    readByEtherType(frame, reader.u16(), reader);
  }
}

export function readEthernet(frame: Frame, bytes: Buffer): void {
  const fields = frame.enter('ethernet');
  const reader = new ByteReader(bytes);
  fields.destination = macFromBytes(reader.bytes(6));
  fields.source = macFromBytes(reader.bytes(6));
  const type = reader.u16();
  if (type >= FIRST_ETHER_TYPE) fields.etherType = hex(type);
  readByEtherType(frame, type, reader);
}

/** The Linux cooked header, which a capture on the `any` interface has. */
function readCooked(frame: Frame, reader: ByteReader, version: 1 | 2): void {
  const fields = frame.enter('cooked');
  const header = reader.bytes(version === 1 ? 16 : 20);
  const [typeAt, kindAt, sourceAt] = version === 1 ? [14, 1, 6] : [0, 10, 12];
  const sourceLength = Math.min(8, header.readUInt8(sourceAt - 1));
  const type = header.readUInt16BE(typeAt);
  Object.assign(fields, {
    source: macFromBytes(header.subarray(sourceAt, sourceAt + sourceLength)) || undefined,
    ifindex: version === 2 ? header.readUInt32BE(4) : undefined,
    outgoing: header[kindAt] === COOKED_OUTGOING,
    etherType: hex(type),
  });
  readByEtherType(frame, type, reader);
}

function readCiscoHdlc(frame: Frame, reader: ByteReader): void {
  const fields = frame.enter('chdlc');
  const type = reader.u32() & 0xffff;
  fields.etherType = hex(type);
  if (type !== OSI_SAPS) return readByEtherType(frame, type, reader);
  // Most routers put a byte of any value before the PDU. A PDU's second byte is never the discriminator.
  const bytes = reader.rest();
  readOsi(frame, bytes.subarray(bytes[1] === DISCRIMINATOR ? 1 : 0));
}

/** The address and control bytes, and a protocol's leading zero, may be left out (RFC 1661 §6.5, §6.6). */
function readPpp(frame: Frame, bytes: Buffer): void {
  const fields = frame.enter('ppp');
  const reader = new ByteReader(bytes.subarray(PPP_ADDRESS_AND_CONTROL.equals(bytes.subarray(0, 2)) ? 2 : 0));
  const first = reader.u8();
  const protocol = first & 1 ? first : (first << 8) | reader.u8();
  fields.protocol = hex(protocol);
  const type = PPP_ETHER_TYPES[protocol];
  if (type !== undefined) readByEtherType(frame, type, reader);
  else if (protocol === PPP_OSI) readOsi(frame, reader.rest());
}

export function readLink(frame: Frame, linkType: CaptureRecord['linkType'], bytes: Buffer): void {
  switch (linkType) {
    case LINK_TYPE.ethernet:
      return readEthernet(frame, bytes);
    case LINK_TYPE.cooked:
    case LINK_TYPE.cooked2:
      return readCooked(frame, new ByteReader(bytes), linkType === LINK_TYPE.cooked ? 1 : 2);
    case LINK_TYPE.ciscoHdlc:
      return readCiscoHdlc(frame, new ByteReader(bytes));
    case LINK_TYPE.ppp:
    case LINK_TYPE.pppHdlc:
      return readPpp(frame, bytes);
    case LINK_TYPE.loopback:
      return readIp(frame, bytes.subarray(4));
    case LINK_TYPE.raw:
    case LINK_TYPE.ipv4:
    case LINK_TYPE.ipv6:
      return readIp(frame, bytes);
    case 'bgp':
      return readLoneBgpMessage(frame, bytes);
    default:
      throw new MalformedError(`link type ${linkType} is not known`);
  }
}
