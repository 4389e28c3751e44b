import {
  addressBytes,
  addressFromBytes,
  familyOf,
  UNSPECIFIED,
  type Address,
  type Family,
  type Prefix,
} from '../../net/address.js';
import { ByteWriter, type ByteReader } from '../../net/bytes.js';
import { rdBytes, readRd } from '../../net/vpn-identifiers.js';
import { needsZone } from '../../net/zone.js';
import { FAMILIES, type BgpFamily } from '../families.js';
import type { Nlri } from '../nlri.js';
import { expect, readAll } from './fields.js';
import { encodeMvpnNlri, readMvpnNlri } from './mvpn-nlri.js';

const LABEL_BITS = 24;
const RD_BITS = 64;
const RD_LENGTH = 8;
const BOTTOM_OF_STACK = 1;
/** RFC 8277 §2.4. */
const WITHDRAWN_LABEL = 0x800000;
const IPV4_MAPPED = Buffer.from('00000000000000000000ffff', 'hex');

/** Of the VPN families, those for multicast have none (RFC 6514 §10). */
function hasLabel(family: BgpFamily): boolean {
  return family === 'ipv4-vpn' || family === 'ipv6-vpn';
}

function readPrefix(reader: ByteReader, length: number, version: Family): Prefix {
  const bytes = new Uint8Array(version === 4 ? 4 : 16);
  expect(length >= 0 && length <= bytes.length * 8, `a prefix has ${length} bits`);
  // Trailing bits are irrelevant (RFC 4271 §4.3), so they must not tell two routes apart.
  for (let bit = 0; bit < length; bit += 8)
    bytes[bit / 8] = reader.u8() & (0xff00 >> Math.min(8, length - bit));
  return { address: addressFromBytes(bytes), length };
}

/** Undefined stands for a route of an unknown kind. */
export function decodeNlris(bytes: Buffer, family: BgpFamily): (Nlri | undefined)[] {
  const { kind, version } = FAMILIES[family];
  return readAll(bytes, (reader): Nlri | undefined => {
    if (kind === 'mvpn') return readMvpnNlri(reader, version);
    const bits = reader.u8();
    if (kind === 'prefix') return { type: 'prefix', prefix: readPrefix(reader, bits, version) };
    const labelBits = hasLabel(family) ? LABEL_BITS : 0;
    return {
      type: 'vpn',
      ...(labelBits > 0 && { label: reader.u24() >> 4 }),
      rd: readRd(reader),
      prefix: readPrefix(reader, bits - labelBits - RD_BITS, version),
    };
  });
}

export function encodeNlri(nlri: Nlri, family: BgpFamily, withdrawn: boolean): Buffer {
  if (nlri.type !== 'prefix' && nlri.type !== 'vpn') return encodeMvpnNlri(nlri);
  const { address, length } = nlri.prefix;
  const bytes = addressBytes(address).subarray(0, Math.ceil(length / 8));
  if (nlri.type === 'prefix') return Buffer.from([length, ...bytes]);
  const writer = new ByteWriter().u8((hasLabel(family) ? LABEL_BITS : 0) + RD_BITS + length);
  if (hasLabel(family)) writer.u24(withdrawn ? WITHDRAWN_LABEL : ((nlri.label ?? 0) << 4) | BOTTOM_OF_STACK);
  return writer.bytes(rdBytes(nlri.rd)).bytes(bytes).finish();
}

/**
 * RFC 4760 §3, RFC 4659 §3.2.1, RFC 8950 §3 and RFC 6515 §2. A link-local second address (RFC 2545 §3) is taken if
 * it is preferred, or if the first is `::`, as from a router without a global address on the link.
 */
export function decodeNextHop(bytes: Buffer, family: BgpFamily, prefersLinkLocal = false): Address {
  const { kind, version } = FAMILIES[family];
  // RFC 5549 sent IPv6 next hops of VPN routes without the RD.
  const hasRd = kind === 'vpn' && [12, 24, 48].includes(bytes.length);
  const isBareIpv4 = bytes.length === 4 && (kind === 'mvpn' || (kind === 'prefix' && version === 4));
  expect(hasRd || isBareIpv4 || bytes.length === 16 || bytes.length === 32, 'bad next hop length');
  if (kind === 'prefix' && bytes.length === 32) {
    const [first, second] = [addressFromBytes(bytes.subarray(0, 16)), addressFromBytes(bytes.subarray(16))];
    if (needsZone(second) && (prefersLinkLocal || first === UNSPECIFIED[6])) return second;
  }
  const address = bytes.subarray(hasRd ? RD_LENGTH : 0).subarray(0, 16);
  const isMapped =
    (kind === 'vpn' || (kind === 'prefix' && version === 6)) && IPV4_MAPPED.equals(address.subarray(0, 12));
  return addressFromBytes(isMapped ? address.subarray(12) : address);
}

export function encodeNextHop(address: Address, family: BgpFamily, linkLocal?: Address): Buffer {
  const { kind, version } = FAMILIES[family];
  if (linkLocal !== undefined) return Buffer.concat([address, linkLocal].map(addressBytes));
  if (kind === 'mvpn') return addressBytes(address);
  const mapping = version === 6 && familyOf(address) === 4 ? [IPV4_MAPPED] : [];
  return Buffer.concat([Buffer.alloc(kind === 'vpn' ? RD_LENGTH : 0), ...mapping, addressBytes(address)]);
}
