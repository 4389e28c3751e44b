// The BIER packets that a router sends for its own protocols.
import type { Address } from '../net/address.js';
import { groupBy } from '../util/group-by.js';
import { ETHER_TYPES, NETWORK_CONTROL } from '../net/ip-packet.js';
import { setOf, toBitString, type Bsl } from './bitstring.js';
import { staticBiftId, type Encapsulation } from './header.js';
import { encodeBierPacket } from './packet.js';

/** The MAC addresses are left zero: the data plane writes them. */
const ETHERNET_HEADER = Buffer.of(...Buffer.alloc(12), ETHER_TYPES[6] >> 8, ETHER_TYPES[6] & 0xff);

export interface Origin {
  readonly source: Address;
  /** The router's own BIER address in the sub-domain. */
  readonly address: Address;
  readonly subDomain: number;
  readonly bsl: Bsl;
  readonly bfrId: number;
  readonly encapsulation: Encapsulation;
  readonly optionType: number;
  readonly ttl: number;
  readonly entropy?: number;
}

/** One frame for each set. The entropy is fixed, so that a router's messages stay in order. */
export function originate(
  origin: Origin,
  bfrIds: readonly number[],
  payloadType: number,
  payload: Buffer,
): Buffer[] {
  const { source, address: destination, subDomain, bsl, bfrId, ttl, entropy = bfrId } = origin;
  const sets = groupBy(bfrIds, (each) => setOf(each, bsl));
  return Array.from(sets, ([set, members]) => {
    const biftId = staticBiftId(subDomain, bsl, set);
    const header = { biftId, ttl, entropy, bfirId: bfrId, bitString: toBitString(members, bsl) };
    const packet = { source, destination, trafficClass: NETWORK_CONTROL, header, payloadType, payload };
    return Buffer.concat([
      ETHERNET_HEADER,
      encodeBierPacket(packet, origin.encapsulation, origin.optionType),
    ]);
  });
}
