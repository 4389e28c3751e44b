// What the procedures need to know of the router that they run on.
import type { BierNeighbor } from '../bier/routes.js';
import { tunnelOverhead } from '../bier/tunnel.js';
import { type Address, familyOf } from '../net/address.js';
import { MAPPING_FLAG } from './code-points.js';
import type { BitSet, DownstreamMapping } from './tlvs.js';

/** A row of the BIFT, as the data plane uses it. */
export interface ForwardingEntry {
  readonly neighbor: BierNeighbor;
  readonly bfrIds: readonly number[];
  /** Absent while the neighbour cannot be reached. */
  readonly nextHop?: { readonly address: Address; readonly mtu: number };
}

export interface LocalRouter {
  readonly prefix: Address;
  /** The rows of the equal-cost table that this entropy picks. */
  bift(name: Omit<BitSet, 'bfrIds'>, entropy: number): readonly ForwardingEntry[];
}

/** The copies that a router makes of a packet. An MTU of 0 means that the neighbour has no next hop. */
export function mappingsOf(router: LocalRouter, bits: BitSet, entropy: number): DownstreamMapping[] {
  const wanted = new Set(bits.bfrIds);
  return router.bift(bits, entropy).flatMap(({ neighbor, nextHop, bfrIds: fbm }) => {
    const bfrIds = fbm.filter((bfrId) => wanted.has(bfrId));
    if (bfrIds.length === 0) return [];
    const address = neighbor.prefix ?? neighbor.address;
    const room = nextHop ? nextHop.mtu - (neighbor.isTunnelled ? tunnelOverhead(neighbor.address) : 0) : 0;
    return {
      mtu: Math.min(room, 0xffff),
      flags: neighbor.php ? MAPPING_FLAG.popped : 0,
      address,
      // One address type covers both fields.
      interface: nextHop && familyOf(nextHop.address) === familyOf(address) ? nextHop.address : 0,
      egress: { ...bits, bfrIds },
    };
  });
}

export function hasNextHop(mapping: DownstreamMapping): boolean {
  return mapping.mtu !== 0 || mapping.interface !== 0;
}
