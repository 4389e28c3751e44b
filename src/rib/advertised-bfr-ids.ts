// Which of its BFR-ids this router advertises in one protocol. bfr-ids.ts decides which are in effect, but one that
// took effect while the protocol had no neighbour must wait until that protocol's routes show it to be free.
import { isDeepStrictEqual } from 'node:util';
import type { SubDomainConfig } from '../config/types.js';

export interface BfrIdClaim {
  readonly subDomain: number;
  readonly bfrId: number;
}

export class AdvertisedBfrIds {
  bySubDomain = new Map<number, number>();

  constructor(private readonly subDomains: () => readonly SubDomainConfig[]) {}

  /** Whether some configured BFR-id is not advertised. */
  get isIncomplete(): boolean {
    return this.subDomains().some(
      ({ id, bfrId, withheldBfrId }) => (bfrId ?? withheldBfrId) !== this.bySubDomain.get(id),
    );
  }

  /** After a restart, takes over the BFR-ids that the neighbours still have from this router. */
  adopt(claims: readonly BfrIdClaim[]): void {
    const assigned = claims.filter(({ bfrId }) => bfrId !== 0);
    this.bySubDomain = new Map(assigned.map(({ subDomain, bfrId }) => [subDomain, bfrId]));
  }

  /** Adds a BFR-id only if no other router has it (RFC 8279 §5). Returns whether anything changed. */
  update(isFree: (claim: BfrIdClaim) => boolean): boolean {
    const before = this.bySubDomain;
    this.bySubDomain = new Map();
    for (const { id: subDomain, bfrId } of this.subDomains()) {
      if (bfrId !== undefined && (before.get(subDomain) === bfrId || isFree({ subDomain, bfrId })))
        this.bySubDomain.set(subDomain, bfrId);
    }
    return !isDeepStrictEqual(before, this.bySubDomain);
  }

  /** The claims of other routers to a BFR-id that is configured here. */
  conflictsAmong(claims: readonly BfrIdClaim[]): BfrIdClaim[] {
    const wanted = new Map(
      this.subDomains().map(({ id, bfrId, withheldBfrId }) => [id, bfrId ?? withheldBfrId]),
    );
    return claims.filter(({ subDomain, bfrId }) => wanted.get(subDomain) === bfrId);
  }
}
