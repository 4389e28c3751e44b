// How echo messages travel. The procedures are the same for every encapsulation; this is all that differs.
import type { SubDomainConfig } from '../config/types.js';
import type { Address } from '../net/address.js';
import type { EchoForm } from './echo.js';
import type { BitSet } from './tlvs.js';

export interface Envelope {
  readonly bits: BitSet;
  readonly ttl: number;
  readonly entropy: number;
  /** The BIER payload is padded to this many bytes. */
  readonly size: number;
}

/** Sends echo messages in one sub-domain. */
export interface Transport {
  readonly form: EchoForm;
  /** By default, UDP. */
  readonly replyMode?: number;
  /** The most bytes that a tunnel on the way may add to `packetLength`. */
  readonly tunnelLength?: number;
  /** The length of the BIER payload that holds a message, before padding. */
  payloadLength(messageLength: number): number;
  /** The length that has to fit a link's MTU. */
  packetLength(payloadLength: number, bsl: number, isPopped: boolean): number;
  send(envelope: Envelope, message: Buffer): void;
}

/** A request that the data plane handed over. */
export interface Arrival {
  readonly subDomain: SubDomainConfig;
  /** Absent if the penultimate hop has popped the header. */
  readonly header?: { readonly bits: BitSet; readonly entropy: number };
  /** Where the reply goes, unless the request names another address. */
  readonly source?: Address;
  /** Over MPLS and Ethernet, where a reply over BIER goes. */
  readonly bfirId?: number;
  readonly message: Buffer;
}
