import { type Address, addressBytes } from './address.js';
import { ByteWriter } from './bytes.js';

/** RFC 1071. It is 0 over data that holds a correct checksum. */
export function internetChecksum(data: Buffer): number {
  let sum = data.length % 2 === 1 ? data.readUInt8(data.length - 1) << 8 : 0;
  for (let offset = 0; offset + 1 < data.length; offset += 2) sum += data.readUInt16BE(offset);
  while (sum > 0xffff) sum = (sum % 0x10000) + Math.floor(sum / 0x10000);
  return sum ^ 0xffff;
}

/** The checksum of a message with its pseudo-header (RFC 8200 §8.1). The IPv4 pseudo-header has the same sum. */
export function upperLayerChecksum(
  source: Address,
  destination: Address,
  protocol: number,
  message: Buffer,
): number {
  const writer = new ByteWriter().bytes(addressBytes(source)).bytes(addressBytes(destination));
  return internetChecksum(writer.u32(message.length).u32(protocol).bytes(message).finish());
}
