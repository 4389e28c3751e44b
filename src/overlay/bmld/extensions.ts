// The values of BMLD's two extension TLVs.
import { NETWORK_ENCAPSULATIONS, type VirtualNetwork } from '../../bier/flows.js';
import { addressBytes, addressFromBytes, type Address } from '../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../net/bytes.js';
import { chunks } from '../igmp-mld/messages.js';

/** The sender of a message. */
export interface NodeIdentity {
  readonly subDomain: number;
  readonly bfrId: number;
  readonly prefix: Address;
}

export interface NetworkUpdate {
  readonly action: 'advertise' | 'withdraw';
  readonly network: VirtualNetwork;
}

/** In the order of their codes, from 1. */
const ACTIONS = ['advertise', 'withdraw'] as const;
/** The draft assigns no codes. These are the BIER header's: 7 VXLAN, 8 NVGRE, 9 Geneve. */
const FIRST_ENCAPSULATION_CODE = 7;
/** The length is one byte. */
const NETWORKS_PER_TLV = 63;

export function networkKey({ encapsulation, id }: VirtualNetwork): number {
  return (NETWORK_ENCAPSULATIONS.indexOf(encapsulation) << 24) | id;
}

/** draft-ietf-bier-mld-06 §6, the first revision whose layout is a valid RFC 9279 TLV. */
export function encodeIdentity({ subDomain, bfrId, prefix }: NodeIdentity): Buffer {
  return new ByteWriter().u8(subDomain).u8(0).u16(bfrId).bytes(addressBytes(prefix)).finish();
}

export function decodeIdentity(value: Buffer): NodeIdentity {
  if (value.length !== 8 && value.length !== 20)
    throw new MalformedError('the BIER extension holds no single prefix');
  return {
    subDomain: value.readUInt8(0),
    bfrId: value.readUInt16BE(2),
    prefix: addressFromBytes(value.subarray(4)),
  };
}

/** Virtual Network TLVs (draft-wang-bier-vxlan-use-case-01 §4), each of at most 256 bytes. */
export function encodeNetworkTlvs(updates: readonly NetworkUpdate[]): Buffer[] {
  return ACTIONS.flatMap((action, actionIndex) =>
    NETWORK_ENCAPSULATIONS.flatMap((encapsulation, index) => {
      const alike = updates.filter(
        (each) => each.action === action && each.network.encapsulation === encapsulation,
      );
      return chunks(alike, NETWORKS_PER_TLV).map((chunk) => {
        const writer = new ByteWriter().u8(actionIndex + 1).u8(2 + 4 * chunk.length);
        writer.u8(FIRST_ENCAPSULATION_CODE + index).u8(0);
        for (const { network } of chunk) writer.u24(network.id).u8(0);
        return writer.finish();
      });
    }),
  );
}

/** Skips TLVs of an unknown type or encapsulation. */
export function decodeNetworkTlvs(value: Buffer): NetworkUpdate[] {
  const updates: NetworkUpdate[] = [];
  for (const reader = new ByteReader(value); reader.remaining > 0;) {
    const action = ACTIONS[reader.u8() - 1];
    const body = reader.section(reader.u8());
    if (!action) continue;
    const encapsulation = NETWORK_ENCAPSULATIONS[(body.u16() >> 8) - FIRST_ENCAPSULATION_CODE];
    while (encapsulation && body.remaining > 0)
      updates.push({ action, network: { encapsulation, id: body.u32() >>> 8 } });
  }
  return updates;
}
