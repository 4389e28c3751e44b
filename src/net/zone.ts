// An IPv6 link-local address means something only with its interface, written as fe80::1%eth0 (RFC 4007 §11).
import { type Address, familyOf, isLinkLocal, type Prefix } from './address.js';

/** An address that has a zone if it needs one. Only `withoutZone` makes it fit for the functions on addresses. */
export type ZonedAddress = string;

export const LINK_LOCAL_PREFIX: Prefix = { address: 'fe80::', length: 10 };

export function needsZone(address: ZonedAddress): boolean {
  return isLinkLocal(address) && familyOf(address) === 6;
}

/** Other addresses stay as they are. */
export function withZone(address: Address, zone: string | undefined): ZonedAddress {
  return zone !== undefined && needsZone(address) ? `${address}%${zone}` : address;
}

export function withoutZone(address: ZonedAddress): Address {
  const at = address.indexOf('%');
  return at < 0 ? address : address.slice(0, at);
}

export function zoneOf(address: ZonedAddress): string | undefined {
  const at = address.indexOf('%');
  return at < 0 ? undefined : address.slice(at + 1);
}
