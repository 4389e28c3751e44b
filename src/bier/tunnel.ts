// BIER over MPLS in UDP (RFC 7510), to a neighbour that is not adjacent.
import { type Address, familyOf } from '../net/address.js';
import { ipHeaderLength } from '../net/ip-packet.js';

export const MPLS_IN_UDP_PORT = 6635;
const UDP_HEADER_LENGTH = 8;
/** IPv4 has narrower links than IPv6. This still leaves a payload room beside the longest BitString. */
export const LEAST_IPV4_TUNNEL_MTU = 1000;
export const LONGEST_TUNNEL_OVERHEAD = ipHeaderLength(6) + UDP_HEADER_LENGTH;

/** The outer IP and UDP headers of a tunnel to or from this address. */
export function tunnelOverhead(address: Address): number {
  return ipHeaderLength(familyOf(address)) + UDP_HEADER_LENGTH;
}
