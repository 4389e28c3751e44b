// The addresses that a lab gives out. docs/start/labs.md promises these rules, and lab files rely on them.
// Numbers appear in IPv6 addresses with their decimal digits, so that router 12 is ::12.
import {
  addressBytes,
  addressFromBytes,
  macFromBytes,
  type Address,
  type Family,
  type Mac,
  type Prefix,
} from '../net/address.js';

export const BFR_PREFIXES: Prefix = { address: '2001:db8::', length: 112 };
export const BIER_ADDRESSES = '2001:db8:b::/48';

function canonical(address: string): Address {
  return addressFromBytes(addressBytes(address));
}

export function routerPrefix(router: number, family: Family = 6): Address {
  return family === 6 ? `2001:db8::${router}` : `10.255.${router >> 8}.${router & 0xff}`;
}

/** Each router has different labels, so that every hop swaps the label. */
export function firstLabel(router: number): number {
  return 16_000 + 100 * router;
}

export function vpnLabel(vpn: number): number {
  return 1000 + 10 * vpn;
}

/** `subDomain` is omitted for the lab's default sub-domain. */
export function bierAddress(router: number, subDomain?: number): Address {
  return canonical(`2001:db8:b:${subDomain === undefined ? 0 : 1000 + subDomain}::${router}`);
}

export function vpnSource(vpn: number, router: number): Address {
  return `2001:db8:a:${vpn}::${router}`;
}

export function linkSubnets(link: number, isAccess: boolean, core: Family): Prefix[] {
  const ipv4 = { address: `10.${link >> 8}.${link & 0xff}.0`, length: 24 };
  const ipv6 = { address: `2001:db8:f:${link}::`, length: 64 };
  return isAccess ? [ipv4, ipv6] : [core === 4 ? ipv4 : ipv6];
}

/** The address of a link's node number `position`, from 1; undefined if the subnet is too small. */
export function addressIn({ address, length }: Prefix, position: number): Prefix | undefined {
  const bytes = addressBytes(address);
  const isIpv4 = bytes.length === 4;
  const offset = isIpv4 ? position : parseInt(String(position), 16);
  if (offset >= 2 ** (8 * bytes.length - length) - (isIpv4 ? 1 : 0)) return undefined;
  bytes.writeUInt16BE(bytes.readUInt16BE(bytes.length - 2) + offset, bytes.length - 2);
  return { address: addressFromBytes(bytes), length };
}

export function portMac(link: number, position: number): Mac {
  return macFromBytes(Uint8Array.of(0x02, 0, 0, link >> 8, link & 0xff, position));
}

export function systemId(router: number): string {
  return `0000.0000.${String(router).padStart(4, '0')}`;
}
