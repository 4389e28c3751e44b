// Attributes 16 (RFC 4360) and 25 (RFC 5701). Each community is a type, a subtype and an identifier.
import { addressFromBytes } from '../../net/address.js';
import { ByteWriter } from '../../net/bytes.js';
import { addressTarget, Administrator, packIdentifier, unpackIdentifier } from '../../net/vpn-identifiers.js';
import type { Attributes } from '../attributes.js';
import { split } from './fields.js';

export type CommunitySize = 8 | 20;
type Communities = Pick<Attributes, 'routeTargets' | 'sourceAs' | 'routeImport' | 'cookie' | 'cookieEchoes'>;

const Subtype = { routeTarget: 0x02, sourceAs: 0x09, routeImport: 0x0b } as const;
const NON_TRANSITIVE = 0x40;
/** Type and subtype of the Additional PMSI Tunnel Attribute Flags community (RFC 7902 §2). */
const TUNNEL_FLAGS = 0x0307;
/** Type and subtype, from the transitive types for experimental use (RFC 7153 §5.1.1). */
const COOKIE = 0x8f01;
const COOKIE_ECHO = 0x8f02;

/** Undefined for a community whose value is no AS number or address with a number. */
function administratorOf(community: Buffer): number | undefined {
  const type = community.readUInt8(0);
  if (community.length === 8) return type <= Administrator.longAs ? type : undefined;
  return type === 0 ? Administrator.ipv6 : undefined;
}

/** `known` holds what was decoded from the other of the two attributes, and is merged into the result. */
export function decodeExtendedCommunities(
  bytes: Buffer,
  size: CommunitySize,
  known: Communities,
): Communities {
  const routeTargets = [...(known.routeTargets ?? [])];
  const cookieEchoes = [...(known.cookieEchoes ?? [])];
  let { sourceAs, routeImport, cookie } = known;
  for (const community of split(bytes, size)) {
    if (size === 8 && community.readUInt16BE(0) === COOKIE) cookie ??= community.readUIntBE(2, 6);
    if (size === 8 && community.readUInt16BE(0) === COOKIE_ECHO)
      cookieEchoes.push(community.readUIntBE(2, 6));
    const administrator = administratorOf(community);
    if (administrator === undefined) continue;
    const isAddress = administrator === Administrator.ipv4 || administrator === Administrator.ipv6;
    const subtype = community.readUInt8(1);
    const value = community.subarray(2);
    if (subtype === Subtype.routeTarget) {
      routeTargets.push(unpackIdentifier({ administrator, value }));
    } else if (subtype === Subtype.sourceAs && !isAddress) {
      sourceAs ??= value.readUIntBE(0, administrator === Administrator.shortAs ? 2 : 4);
    } else if (subtype === Subtype.routeImport && isAddress) {
      routeImport ??= {
        address: addressFromBytes(value.subarray(0, -2)),
        number: value.readUInt16BE(size - 4),
      };
    }
  }
  return {
    ...(routeTargets.length > 0 && { routeTargets }),
    ...(sourceAs !== undefined && { sourceAs }),
    ...(routeImport && { routeImport }),
    ...(cookie !== undefined && { cookie }),
    ...(cookieEchoes.length > 0 && { cookieEchoes }),
  };
}

function opaqueCommunity(code: number, value: number): Buffer {
  const community = Buffer.alloc(8);
  community.writeUInt16BE(code);
  community.writeUIntBE(value, 2, 6);
  return community;
}

export function encodeExtendedCommunities(communities: Communities, size: CommunitySize): Buffer {
  const { routeTargets = [], sourceAs, routeImport, cookie, cookieEchoes = [] } = communities;
  const writer = new ByteWriter();
  const add = (subtype: number, identifier: string): void => {
    const { administrator, value } = packIdentifier(identifier);
    if (value.length + 2 === size)
      writer
        .u8(size === 8 ? administrator : 0)
        .u8(subtype)
        .bytes(value);
  };
  for (const target of routeTargets) add(Subtype.routeTarget, target);
  if (sourceAs !== undefined) add(Subtype.sourceAs, `${sourceAs}:0`);
  if (routeImport) add(Subtype.routeImport, addressTarget(routeImport.address, routeImport.number));
  if (size === 8) {
    if (cookie !== undefined) writer.bytes(opaqueCommunity(COOKIE, cookie));
    for (const echo of cookieEchoes) writer.bytes(opaqueCommunity(COOKIE_ECHO, echo));
  }
  return writer.finish();
}

/** Only transitive communities may leave the AS (RFC 4360 §6). */
export function isTransitive(community: Buffer): boolean {
  return !(community.readUInt8(0) & NON_TRANSITIVE);
}

/** A route target, a Source AS or a VRF Route Import. */
export function isVpnCommunity(community: Buffer): boolean {
  const subtypes: readonly number[] = Object.values(Subtype);
  return administratorOf(community) !== undefined && subtypes.includes(community.readUInt8(1));
}

export function hasTunnelFlags(bytes: Buffer): boolean {
  return split(bytes, 8).some((community) => community.readUInt16BE(0) === TUNNEL_FLAGS);
}
