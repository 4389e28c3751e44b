// The PIM messages of RFC 7761 §4.9, and their code points. Hold times are in seconds, as on the wire.
import type { Address } from '../../net/address.js';

export const PIM_PROTOCOL = 103;
export const PIM_VERSION = 2;
export const ALL_PIM_ROUTERS = { 4: '224.0.0.13', 6: 'ff02::d' } as const;
export const ADDRESS_FAMILY = { 4: 1, 6: 2 } as const;
export const MESSAGE_TYPE = {
  hello: 0,
  register: 1,
  'register-stop': 2,
  'join-prune': 3,
  assert: 5,
} as const;
export const OPTION = {
  holdTime: 1,
  pruneDelay: 2,
  drPriority: 19,
  generationId: 20,
  addresses: 24,
} as const;
export const SOURCE_FLAG = { sparse: 4, wildcard: 2, sharedTree: 1 } as const;
export const NULL_REGISTER_FLAG = 0x4000_0000;
/** A Register's checksum leaves out the packet that it carries. */
export const REGISTER_HEADER_BYTES = 8;
export const HOLD_FOR_EVER = 0xffff;

export interface Hello {
  readonly type: 'hello';
  readonly holdTime?: number;
  readonly pruneDelay?: { readonly propagationMs: number; readonly overrideMs: number };
  readonly drPriority?: number;
  readonly generationId?: number;
  /** The sender's other addresses on the link. */
  readonly addresses: readonly Address[];
}

export interface TreeEntry {
  readonly kind: '*,G' | 'S,G' | 'S,G,rpt';
  /** The source; for (*,G), the RP. */
  readonly address: Address;
}

export interface GroupSet {
  readonly group: Address;
  readonly joins: readonly TreeEntry[];
  readonly prunes: readonly TreeEntry[];
}

export interface JoinPrune {
  readonly type: 'join-prune';
  readonly upstream: Address;
  readonly holdTime: number;
  readonly groups: readonly GroupSet[];
}

export interface Assert {
  readonly type: 'assert';
  readonly group: Address;
  readonly source?: Address;
  readonly sharedTree: boolean;
  readonly preference: number;
  readonly metric: number;
}

/** Only the addresses of the packet inside are kept: bierd neither sends nor forwards data in Registers. */
export interface Register {
  readonly type: 'register';
  readonly isNull: boolean;
  readonly source: Address;
  readonly group: Address;
}

export interface RegisterStop {
  readonly type: 'register-stop';
  readonly group: Address;
  /** Absent for every source of the group. */
  readonly source?: Address;
}

export type PimMessage = Hello | JoinPrune | Assert | Register | RegisterStop;

/** The IP addresses around a message, which IPv6 checksums cover. */
export interface Endpoints {
  readonly source: Address;
  readonly destination: Address;
}
