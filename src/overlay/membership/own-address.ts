import {
  addressFromBytes,
  familyOf,
  isLinkLocal,
  macBytes,
  type Address,
  type Family,
  type Mac,
  UNSPECIFIED,
} from '../../net/address.js';
import type { LinkState } from '../../net/link.js';

/** The link-local address that the kernel would choose (RFC 4291 appendix A). */
function linkLocalOf(mac: Mac): Address {
  const bytes = macBytes(mac);
  const identifier = [bytes.readUInt8(0) ^ 2, ...bytes.subarray(1, 3), 0xff, 0xfe, ...bytes.subarray(3)];
  return addressFromBytes(Uint8Array.of(0xfe, 0x80, 0, 0, 0, 0, 0, 0, ...identifier));
}

/** The source of this router's IGMP or MLD messages. Undefined while the link is down. */
export function ownAddressOn({ up, addresses, mac }: LinkState, family: Family): Address | undefined {
  if (!up) return undefined;
  const own = addresses.map(({ address }) => address).filter((address) => familyOf(address) === family);
  return family === 4 ? (own[0] ?? UNSPECIFIED[4]) : (own.find(isLinkLocal) ?? linkLocalOf(mac));
}
