import { type Mac, macBytes, macFromBytes } from '../../../net/address.js';
import { ByteWriter } from '../../../net/bytes.js';
import { DISCRIMINATOR, ETHERTYPE_JUMBO_LLC } from './code-points.js';

const ETHERNET_HEADER = 14;
const LLC = Buffer.of(0xfe, 0xfe, 0x03);
const MAX_802_3_LENGTH = 1500;
const FIRST_ETHERTYPE = 0x600;

export interface IsisFrame {
  readonly destination: Mac;
  readonly source: Mac;
  /** May end with Ethernet padding. */
  readonly pdu: Buffer;
}

/** The longest PDU that a link carries. */
export function maxPduSize(mtu: number): number {
  return Math.min(mtu - LLC.length, 0xffff);
}

export function encodeFrame({ destination, source, pdu }: IsisFrame): Buffer {
  const length = LLC.length + pdu.length;
  const header = new ByteWriter().bytes(macBytes(destination)).bytes(macBytes(source));
  header.u16(length > MAX_802_3_LENGTH ? ETHERTYPE_JUMBO_LLC : length);
  return Buffer.concat([header.finish(), LLC, pdu]);
}

/** Undefined for another protocol's frame. Lengths of 1501 to 1535 are not legal, but routers send them. */
export function decodeFrame(frame: Buffer): IsisFrame | undefined {
  const start = ETHERNET_HEADER + LLC.length;
  if (frame[start] !== DISCRIMINATOR || !LLC.equals(frame.subarray(ETHERNET_HEADER, start))) return undefined;
  const lengthOrType = frame.readUInt16BE(12);
  if (lengthOrType >= FIRST_ETHERTYPE && lengthOrType !== ETHERTYPE_JUMBO_LLC) return undefined;
  return {
    destination: macFromBytes(frame.subarray(0, 6)),
    source: macFromBytes(frame.subarray(6, 12)),
    pdu: frame.subarray(start),
  };
}
