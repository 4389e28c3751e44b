import { fromBitString } from '../../bier/bitstring.js';
import type { Address } from '../../net/address.js';
import { decodeIpFrame } from '../../net/ip-packet.js';
import type { LabLink } from '../topology.js';

const DESTINATION_OPTIONS = 60;

/** Frames of one kind that went from one node to another. */
export interface Crossing {
  readonly from: string;
  readonly to: string;
  readonly destination: Address;
  /** The bits that were set; absent without a BIER header. */
  readonly bfrIds?: readonly number[];
  readonly packets: number;
}

/**
 * In BIERv6 and G-BIER the set is the static BIFT-id's last byte, and the BitString fills the rest of the
 * option.
 */
function bfrIdsIn(options: Buffer): number[] {
  const set = (options.readUInt32BE(4) >> 12) & 0xff;
  return fromBitString(options.subarray(16, 8 * (options.readUInt8(1) + 1)), set);
}

export class Crossings {
  private readonly crossings = new Map<string, Crossing>();

  add(link: LabLink, from: string, frame: Buffer): void {
    const packet = decodeIpFrame(frame);
    if (!packet) return;
    const bfrIds = packet.protocol === DESTINATION_OPTIONS ? bfrIdsIn(packet.payload) : undefined;
    for (const { node: to } of link.ports.filter(({ node }) => node !== from)) {
      const kind = { from, to, destination: packet.destination, bfrIds };
      const key = JSON.stringify(kind);
      this.crossings.set(key, { ...kind, packets: (this.crossings.get(key)?.packets ?? 0) + 1 });
    }
  }

  all(): Crossing[] {
    return [...this.crossings.values()].sort((a, b) => (a.bfrIds?.[0] ?? 0) - (b.bfrIds?.[0] ?? 0));
  }
}
