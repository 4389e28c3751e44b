// The transitive attributes that travel with a route. They are kept as bytes, so that passing a route on
// loses nothing, and are also decoded into the fields of Attributes where they are understood.
import type { BgpCodePoints } from '../../config/sections/bgp.js';
import type { Attributes } from '../attributes.js';
import { decodeBier, decodeGBier, encodeBier, encodeGBier } from './bier-attributes.js';
import { AttributeCode, AttributeFlag } from './codes.js';
import {
  decodeExtendedCommunities,
  encodeExtendedCommunities,
  isTransitive,
  isVpnCommunity,
  type CommunitySize,
} from './extended-communities.js';
import { split, words } from './fields.js';
import * as tunnel from './tunnel-attributes.js';

export interface RawAttribute {
  readonly flags: number;
  readonly code: number;
  readonly value: Buffer;
}

export interface WireAttributes extends Attributes {
  readonly carried: readonly RawAttribute[];
}

export interface CarriedCodec {
  readonly code: number;
  readonly fields: readonly (keyof Attributes)[];
  /** A malformed attribute gets attribute discard instead of treat-as-withdraw (RFC 7606 §2). */
  readonly discardable?: boolean;
  /** G-BIER's attributes always have a two-byte length. */
  readonly extendedLength?: boolean;
  decode(value: Buffer, known: Attributes): Attributes;
  /** Undefined or empty if there is nothing to send. */
  encode(attributes: Attributes): Buffer | undefined;
}

export const OPTIONAL_TRANSITIVE = AttributeFlag.optional | AttributeFlag.transitive;

const COMMUNITY_SIZES = new Map<number, CommunitySize>([
  [AttributeCode.extendedCommunities, 8],
  [AttributeCode.ipv6ExtendedCommunities, 20],
]);

/** An attribute that fills one field. */
function single<Field extends keyof Attributes>(
  code: number,
  field: Field,
  decode: (value: Buffer) => Attributes[Field],
  encode: (value: NonNullable<Attributes[Field]>) => Buffer,
): CarriedCodec {
  return {
    code,
    fields: [field],
    decode: (value) => ({ [field]: decode(value) }),
    encode: ({ [field]: value }) => (value === undefined ? undefined : encode(value)),
  };
}

export class CarriedAttributes {
  private readonly codecs: readonly CarriedCodec[];

  constructor({ msidAttribute, msidSubTlv }: BgpCodePoints) {
    const communities = (value: Buffer): number[] => split(value, 4).map((word) => word.readUInt32BE());
    const msid = single(
      msidAttribute,
      'msid',
      (value) => tunnel.decodeMsid(value, msidSubTlv),
      (value) => tunnel.encodeMsid(value, msidSubTlv),
    );
    this.codecs = [
      single(AttributeCode.communities, 'communities', communities, words),
      ...Array.from(COMMUNITY_SIZES, ([code, size]): CarriedCodec => ({
        code,
        fields: ['routeTargets', 'sourceAs', 'routeImport', 'cookie', 'cookieEchoes'],
        decode: (value, known) => decodeExtendedCommunities(value, size, known),
        encode: (attributes) => encodeExtendedCommunities(attributes, size),
      })),
      single(AttributeCode.pmsiTunnel, 'pmsiTunnel', tunnel.decodePmsiTunnel, tunnel.encodePmsiTunnel),
      single(AttributeCode.prefixSid, 'serviceSid', tunnel.decodeServiceSid, tunnel.encodeServiceSid),
      { ...single(AttributeCode.bier, 'bier', decodeBier, encodeBier), discardable: true },
      {
        ...single(AttributeCode.gBier, 'gBier', decodeGBier, encodeGBier),
        discardable: true,
        extendedLength: true,
      },
      { ...msid, extendedLength: true },
    ];
  }

  /** Undefined for an attribute that is not understood. */
  codecOf(code: number, families: 'mvpn' | 'other'): CarriedCodec | undefined {
    const codec = this.codecs.find((candidate) => candidate.code === code);
    // The MSID's code is unassigned, so outside MCAST-VPN routes it may mean something else.
    return families === 'other' && codec?.fields.includes('msid') ? undefined : codec;
  }

  /** Replaces the fields that `changes` has, and the bytes behind them. An undefined value removes one. */
  change(base: WireAttributes, changes: Attributes): WireAttributes {
    // Spreading would give each result a hidden class of its own, which is slow to make and to use.
    const changed = Object.assign({ carried: base.carried }, base, changes);
    let carried = base.carried;
    for (const codec of this.codecs) {
      if (!codec.fields.some((field) => field in changes)) continue;
      const { code, extendedLength } = codec;
      const flags =
        carried.find((old) => old.code === code)?.flags ??
        OPTIONAL_TRANSITIVE | (extendedLength ? AttributeFlag.extendedLength : 0);
      const value = codec.encode(changed);
      carried = carried
        .filter((old) => old.code !== code)
        .concat(value?.length ? { flags, code, value } : []);
    }
    return Object.assign(changed, { carried });
  }
}

function keepCommunities(
  carried: readonly RawAttribute[],
  isKept: (community: Buffer) => boolean,
): RawAttribute[] {
  return carried.flatMap((attribute) => {
    const size = COMMUNITY_SIZES.get(attribute.code);
    if (size === undefined) return attribute;
    const value = Buffer.concat(split(attribute.value, size).filter(isKept));
    return value.length > 0 ? { ...attribute, value } : [];
  });
}

export function withoutLocalCommunities(carried: readonly RawAttribute[]): RawAttribute[] {
  return keepCommunities(carried, isTransitive);
}

export function withoutVpnCommunities(carried: readonly RawAttribute[]): RawAttribute[] {
  return keepCommunities(carried, (community) => !isVpnCommunity(community));
}
