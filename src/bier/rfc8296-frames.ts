// The frames that the daemon sends and receives in the RFC 8296 encapsulations, MPLS and Ethernet.
import { ByteReader, ByteWriter } from '../net/bytes.js';
import { groupBy } from '../util/group-by.js';
import { ETHER_TYPES } from '../net/ip-packet.js';
import { setOf, toBitString } from './bitstring.js';
import { type Encapsulation, isRfc8296, staticBiftId } from './header.js';
import { decodeRfc8296Packet, encodeRfc8296Packet, RFC8296_ETHER_TYPES, PROTO } from './rfc8296.js';
import type { Rfc8296Encapsulation, Rfc8296Header } from './rfc8296.js';

/** RFC 5332 §4. */
const ETHER_TYPE_UPSTREAM_LABEL = 0x8848;
const MAC_BYTES = 12;
/** DSCP CS6 (RFC 4594 §3.2). */
const NETWORK_CONTROL = { dscp: 48, trafficClass: 6 };

export interface Rfc8296Origin {
  readonly encapsulation: Rfc8296Encapsulation;
  readonly subDomain: number;
  readonly bsl: number;
  /** This router's label or BIFT-id for set 0. The default is the static BIFT-id. */
  readonly firstBiftId?: number;
  readonly bfirId: number;
  readonly ttl: number;
  readonly entropy: number;
}

/** One frame for each set, built as if a neighbour had sent it. The data plane writes the MAC addresses. */
export function originateRfc8296(
  { encapsulation, subDomain, bsl, firstBiftId = staticBiftId(subDomain, bsl, 0), ...fields }: Rfc8296Origin,
  bfrIds: readonly number[],
  proto: number,
  payload: Buffer,
): Buffer[] {
  const sets = groupBy(bfrIds, (each) => setOf(each, bsl));
  return Array.from(sets, ([set, members]) => {
    const bitString = toBitString(members, bsl);
    const header = { ...fields, ...NETWORK_CONTROL, biftId: firstBiftId + set, proto, bitString };
    const writer = new ByteWriter().bytes(Buffer.alloc(MAC_BYTES)).u16(RFC8296_ETHER_TYPES[encapsulation]);
    return writer.bytes(encodeRfc8296Packet({ header, payload }, encapsulation)).finish();
  });
}

/** An IP packet as a BIER payload, under its VPN's label if it has one (RFC 8556 §4.1). */
export function ipPayload(packet: Buffer, labels?: Readonly<Record<4 | 6, number>>): [proto: number, Buffer] {
  const family = packet.readUInt8(0) >> 4 === 4 ? 4 : 6;
  if (!labels) return [PROTO[`ipv${family}`], packet];
  const entry = new ByteWriter().u24(16 * labels[family] + 2 * NETWORK_CONTROL.trafficClass + 1).u8(255);
  return [PROTO['mpls-upstream'], entry.bytes(packet).finish()];
}

export interface Rfc8296Frame {
  /** Absent after PHP. */
  readonly header?: Rfc8296Header;
  /** The VPN's upstream-assigned label. */
  readonly label?: number;
  readonly payload: Buffer;
}

/** Whether a BIER frame from the data plane came in an RFC 8296 encapsulation, with or without PHP. */
export function isRfc8296Frame(frame: Buffer): boolean {
  const destination = MAC_BYTES + 2 + 24;
  // Over IPv6 the outer destination is a unicast address.
  return frame.readUInt16BE(MAC_BYTES) !== ETHER_TYPES[6] || frame[destination] === 0xff;
}

/** Throws MalformedError. */
export function readRfc8296Frame(frame: Buffer): Rfc8296Frame {
  const etherType = new ByteReader(frame.subarray(MAC_BYTES)).u16();
  const body = frame.subarray(MAC_BYTES + 2);
  const encapsulation = (['mpls', 'ethernet'] as const).find(
    (each) => RFC8296_ETHER_TYPES[each] === etherType,
  );
  const { header, payload }: Rfc8296Frame = encapsulation
    ? decodeRfc8296Packet(body, encapsulation)
    : { payload: body };
  const hasLabel = header ? header.proto === PROTO['mpls-upstream'] : etherType === ETHER_TYPE_UPSTREAM_LABEL;
  if (!hasLabel) return { header, payload };
  const reader = new ByteReader(payload);
  return { header, label: reader.u32() >>> 12, payload: reader.rest() };
}

interface Numbered {
  readonly id: number;
  readonly encapsulation: Encapsulation;
  readonly lengths: readonly {
    readonly bsl: number;
    readonly maxSi: number;
    readonly firstBiftId?: number;
  }[];
}

/** The BIFT that one of this router's own labels or BIFT-ids names. */
export function rfc8296BiftOf<SubDomain extends Numbered>(
  subDomains: readonly SubDomain[],
  biftId: number,
): { subDomain: SubDomain; bsl: number; set: number } | undefined {
  for (const subDomain of subDomains.filter(({ encapsulation }) => isRfc8296(encapsulation))) {
    for (const { bsl, maxSi, firstBiftId = staticBiftId(subDomain.id, bsl, 0) } of subDomain.lengths) {
      const set = biftId - firstBiftId;
      if (set >= 0 && set <= maxSi) return { subDomain, bsl, set };
    }
  }
  return undefined;
}
