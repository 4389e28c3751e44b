import { internetChecksum } from '../../src/net/checksum.js';

/** The headers that every fragment repeats: IPv4's with its options, or IPv6's with its hop-by-hop options. */
function headersLength(packet) {
  if (packet[0] >> 4 === 4) return 4 * (packet[0] & 0xf);
  return packet[6] === 0 ? 48 + 8 * packet[41] : 40;
}

/** The fragment of an IP packet that holds its payload from `start` up to `end`. */
export function fragmentOf(packet, start, end, id = 1) {
  const length = headersLength(packet);
  const headers = Buffer.from(packet.subarray(0, length));
  const data = packet.subarray(length + start, length + end);
  const hasMore = length + end < packet.length;
  if (packet[0] >> 4 === 4) {
    headers.writeUInt16BE(length + data.length, 2);
    headers.writeUInt16BE(id, 4);
    headers.writeUInt16BE((hasMore ? 0x2000 : 0) | (start / 8), 6);
    headers.fill(0, 10, 12).writeUInt16BE(internetChecksum(headers), 10);
    return Buffer.concat([headers, data]);
  }
  const nextHeaderAt = length === 40 ? 6 : 40;
  const header = Buffer.of(headers[nextHeaderAt], 0, 0, 0, 0, 0, 0, 0);
  header.writeUInt16BE(start | Number(hasMore), 2);
  header.writeUInt32BE(id, 4);
  headers[nextHeaderAt] = 44;
  headers.writeUInt16BE(length - 40 + 8 + data.length, 4);
  return Buffer.concat([headers, header, data]);
}

/** An IP packet in fragments that hold `size` bytes of its payload each, a multiple of 8. */
export function fragmentsOf(packet, size, id = 1) {
  const count = Math.ceil((packet.length - headersLength(packet)) / size);
  return Array.from({ length: count }, (_, index) =>
    fragmentOf(packet, index * size, (index + 1) * size, id),
  );
}

/** The same for an Ethernet frame. */
export function fragmentFrames(frame, size, id = 1) {
  return fragmentsOf(frame.subarray(14), size, id).map((each) =>
    Buffer.concat([frame.subarray(0, 14), each]),
  );
}
