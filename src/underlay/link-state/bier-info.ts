// What a BFR advertises for one sub-domain, whichever IGP carries it.
import { isRfc8296, staticBiftId } from '../../bier/header.js';
import type { BfrIdRange } from '../../config/bfr-ids.js';
import type { SubDomainConfig } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import type { Redistributed } from '../../rib/redistribution.js';

/** The BIFT-ids or labels of one BitString length: `first` for set 0, and one more for each set. */
export interface BiftIdRange {
  readonly bsl: number;
  readonly maxSi: number;
  readonly first: number;
}

export interface BierInfo {
  readonly bierAlgorithm: number;
  readonly igpAlgorithm: number;
  readonly subDomain: number;
  /** 0 for none. */
  readonly bfrId: number;
  readonly mpls: readonly BiftIdRange[];
  /** The non-MPLS encapsulation of draft-ietf-bier-lsr-non-mpls-extensions §3.1. */
  readonly ethernet: readonly BiftIdRange[];
  /** For BIERv6 beside an End.BIER address, and for G-BIER beside an MPRA. */
  readonly ipv6: readonly BiftIdRange[];
  readonly endBier: readonly Address[];
  readonly mpra: readonly Address[];
  readonly phpRequest: boolean;
  /** The smallest MTU of the router's BIER interfaces (draft-ietf-bier-mtud §4). */
  readonly mtu?: number;
  /** BFR-ids of other domains that are reached through the prefix. */
  readonly bfrIdRanges: readonly BfrIdRange[];
}

export const PLAIN_BIER_INFO: Omit<BierInfo, 'subDomain' | 'bfrId'> = {
  bierAlgorithm: 0,
  igpAlgorithm: 0,
  mpls: [],
  ethernet: [],
  ipv6: [],
  endBier: [],
  mpra: [],
  phpRequest: false,
  bfrIdRanges: [],
};

/** As a first label, implicit null asks for PHP at that length (draft-ietf-bier-php-07 §2). */
export const IMPLICIT_NULL = 3;

export interface OwnBierState {
  readonly external: Redistributed;
  /** By sub-domain; absent while the BFR-id is withheld. */
  readonly bfrIds: ReadonlyMap<number, number>;
  /** The smallest MTU of the core interfaces that are up. */
  readonly mtu: number | undefined;
}

function encapsulationOf({ id, encapsulation, address, lengths }: SubDomainConfig): Partial<BierInfo> {
  const ranges = lengths.map(({ bsl, maxSi, firstBiftId = staticBiftId(id, bsl, 0) }) => {
    return { bsl, maxSi, first: encapsulation === 'g-bier' ? 0 : firstBiftId };
  });
  if (isRfc8296(encapsulation)) return { [encapsulation]: ranges };
  return { ipv6: ranges, [encapsulation === 'bierv6' ? 'endBier' : 'mpra']: [address] };
}

/** What this router advertises for a sub-domain. */
export function ownBierInfo(subDomain: SubDomainConfig, { bfrIds, external, mtu }: OwnBierState): BierInfo {
  const { id, phpRequest } = subDomain;
  return {
    ...PLAIN_BIER_INFO,
    subDomain: id,
    bfrId: bfrIds.get(id) ?? 0,
    ...encapsulationOf(subDomain),
    phpRequest,
    mtu,
    bfrIdRanges: external.ranges.get(id) ?? [],
  };
}
