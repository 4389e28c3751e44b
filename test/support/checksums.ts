// Packets as a sender with checksum offload hands them over, and as a wire must carry them.
import { addressFromBytes } from '../../src/net/address.js';
import { upperLayerChecksum } from '../../src/net/checksum.js';

const FIELDS = { 6: 16, 17: 6 };

function transportOf(packet) {
  const [start, protocol, from, size] =
    packet[0] >> 4 === 4 ? [4 * (packet[0] & 0xf), packet[9], 12, 4] : [40, packet[6], 8, 16];
  const [source, destination] = [from, from + size].map((at) =>
    addressFromBytes(packet.subarray(at, at + size)),
  );
  const sum = (message) => upperLayerChecksum(source, destination, protocol, message);
  return { message: packet.subarray(start), field: FIELDS[protocol], sum };
}

/** Of a whole IP packet with UDP or TCP. */
export function hasGoodChecksum(packet) {
  const { message, sum } = transportOf(packet);
  return sum(message) === 0;
}

/** A copy with its checksum. */
export function finished(packet) {
  const copy = Buffer.from(packet);
  const { message, field, sum } = transportOf(copy);
  message.writeUInt16BE(0, field);
  message.writeUInt16BE(sum(message) || 0xffff, field);
  return copy;
}

/** A copy with the sum of the pseudo-header in the place of its checksum. */
export function unfinished(packet) {
  const copy = Buffer.from(packet);
  const { message, field, sum } = transportOf(copy);
  message.writeUInt16BE(sum(Buffer.alloc(message.length)) ^ 0xffff, field);
  return copy;
}
