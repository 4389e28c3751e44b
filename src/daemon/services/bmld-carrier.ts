// How BMLD's messages enter the domain, and leave it.
import { encapsulationOverhead, isRfc8296 } from '../../bier/header.js';
import { ipPayload, isRfc8296Frame, originateRfc8296, readRfc8296Frame } from '../../bier/rfc8296-frames.js';
import { originate } from '../../bier/originate.js';
import { decodeBierPacket, PAYLOAD_TYPES } from '../../bier/packet.js';
import { tunnelOverhead } from '../../bier/tunnel.js';
import type { BierConfig, InstanceConfig } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import { IPV6_MIN_MTU } from '../../net/ip-packet.js';

const ETHERNET_HEADER_BYTES = 14;

export type Sender = Pick<InstanceConfig, 'subDomain' | 'bsl' | 'sourceAddress' | 'labels'>;

/** The longest message that fits any link of IPv6's least MTU, where nothing could fragment it. */
export function safePayload({ subDomains, prefix }: BierConfig, { subDomain, bsl, labels }: Sender): number {
  const { encapsulation, tunnel } = subDomains.find(({ id }) => id === subDomain) ?? {};
  return (
    IPV6_MIN_MTU -
    (tunnel ? tunnelOverhead(prefix) : 0) -
    encapsulationOverhead(bsl, encapsulation, labels !== undefined)
  );
}

/** None without a BFR-id. */
export function framesOf(
  { subDomains, ttl, optionType }: BierConfig,
  { subDomain, bsl, sourceAddress: source, labels }: Sender,
  packet: Buffer,
  bfrIds: readonly number[],
): Buffer[] {
  const own = subDomains.find(({ id }) => id === subDomain);
  if (own?.bfrId === undefined) return [];
  const { address, bfrId, encapsulation, lengths } = own;
  if (isRfc8296(encapsulation)) {
    const firstBiftId = lengths.find((length) => length.bsl === bsl)?.firstBiftId;
    const origin = { encapsulation, subDomain, bsl, firstBiftId, bfirId: bfrId, entropy: bfrId, ttl };
    return originateRfc8296(origin, bfrIds, ...ipPayload(packet, labels));
  }
  if (source === undefined || address === undefined) return [];
  const origin = { source, address, subDomain, bsl, bfrId, encapsulation, optionType, ttl };
  return originate(origin, bfrIds, PAYLOAD_TYPES[packet.readUInt8(0) >> 4 === 4 ? 4 : 6], packet);
}

/** With the outer source, over IPv6. Throws MalformedError. */
export function payloadOf(frame: Buffer, optionType: number): { payload: Buffer; source?: Address } {
  return isRfc8296Frame(frame)
    ? readRfc8296Frame(frame)
    : decodeBierPacket(frame.subarray(ETHERNET_HEADER_BYTES), optionType);
}
