import type { Address } from '../net/address.js';
import { bslCode } from './bitstring.js';

export const IPV6_ENCAPSULATIONS = ['bierv6', 'g-bier'] as const;
export const ENCAPSULATIONS = [...IPV6_ENCAPSULATIONS, 'mpls', 'ethernet'] as const;
export type Encapsulation = (typeof ENCAPSULATIONS)[number];

export const BIER_ETHER_TYPES = { bierv6: 0x86dd, 'g-bier': 0x86dd, mpls: 0x8847, ethernet: 0xab37 } as const;

/** True for the RFC 8296 encapsulations, whose header follows Ethernet directly and is not in an IPv6 option. */
export function isRfc8296(encapsulation: Encapsulation): encapsulation is 'mpls' | 'ethernet' {
  return encapsulation === 'mpls' || encapsulation === 'ethernet';
}

export const MAX_BIFT_ID = 0xfffff;

/** IANA has assigned no IPv6 option to BIER; vendors use this one. */
export const DEFAULT_OPTION_TYPE = 0x7a;
/** IANA has assigned no UDP port to BIER echo. */
export const DEFAULT_ECHO_PORT = 49100;

/** The BIFT-id that needs no signalling (draft-ietf-bier-non-mpls-bift-encoding-04 §5). */
export function staticBiftId(subDomain: number, bsl: number, set: number): number {
  return (bslCode(bsl) << 16) | (subDomain << 8) | set;
}

/** The bytes that PHP removes: the BIER header with its BitString, and over IPv6 the option's four bytes. */
export function headerLength(bsl: number, encapsulation: Encapsulation): number {
  return (isRfc8296(encapsulation) ? 0 : 4) + 12 + bsl / 8;
}

/** Bytes between the Ethernet header and the payload. */
export function encapsulationOverhead(
  bsl: number,
  encapsulation: Encapsulation = 'bierv6',
  hasLabel = false,
): number {
  return headerLength(bsl, encapsulation) + (isRfc8296(encapsulation) ? 4 * Number(hasLabel) : 40);
}

/** The first 32 bits of a header, with TTL 0. The S bit is set (RFC 8296 §2.2.1.3), but G-BIER reserves it. */
export function firstHeaderWord(biftId: number, encapsulation: Encapsulation): number {
  return biftId * 0x1000 + (encapsulation === 'g-bier' ? 0 : 0x100);
}

/** The sub-domains that run over IPv6, which all have a BIER address. */
export function overIpv6<T extends { readonly encapsulation: Encapsulation; readonly address?: Address }>(
  subDomains: readonly T[],
): (T & { readonly address: Address })[] {
  return subDomains.filter((each): each is T & { address: Address } => {
    return !isRfc8296(each.encapsulation) && each.address !== undefined;
  });
}
