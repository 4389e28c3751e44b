import type { IpPacket } from '../../net/ip-packet.js';
import { decodePim } from '../../overlay/pim/decode.js';
import { REGISTER_HEADER_BYTES } from '../../overlay/pim/messages.js';
import type { Frame } from '../frame.js';
import { readIp } from './ip.js';

/** The types that bierd does not use (RFC 7761 §4.9). */
const OTHER_TYPES: Readonly<Record<number, string>> = {
  4: 'bootstrap',
  6: 'graft',
  7: 'graft-ack',
  8: 'candidate-rp',
};

export function readPim(frame: Frame, packet: IpPacket): void {
  const fields = frame.enter('pim');
  const message = decodePim(packet.payload, packet, true);
  const type = packet.payload.readUInt8(0) & 0xf;
  Object.assign(fields, message ?? { type: OTHER_TYPES[type] ?? `type ${type}` });
  if (message?.type === 'register' && !message.isNull) {
    readIp(frame, packet.payload.subarray(REGISTER_HEADER_BYTES));
  }
}
