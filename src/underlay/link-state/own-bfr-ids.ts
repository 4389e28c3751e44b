// Which of its BFR-ids this router advertises. The RIB decides which are in effect, but a BFR-id that took effect
// while the IGP had no neighbour must not be flooded until the synchronized LSDB shows that it is free.
import { isDeepStrictEqual } from 'node:util';
import type { SubDomainConfig } from '../../config/types.js';
import type { BfrIdClaim } from './bier-info.js';
import type { BierRouting } from './bier-routes.js';

export class OwnBfrIds {
  /** By sub-domain. */
  advertised = new Map<number, number>();

  constructor(private readonly subDomains: () => readonly SubDomainConfig[]) {}

  /** Whether some configured BFR-id is not advertised. */
  get isIncomplete(): boolean {
    return this.subDomains().some(
      ({ id, bfrId, withheldBfrId }) => (bfrId ?? withheldBfrId) !== this.advertised.get(id),
    );
  }

  /** After a restart, takes over the BFR-ids that the LSDB still has from this router. */
  adopt(claims: readonly BfrIdClaim[]): void {
    const assigned = claims.filter(({ bfrId }) => bfrId !== 0);
    this.advertised = new Map(assigned.map(({ subDomain, bfrId }) => [subDomain, bfrId]));
  }

  /**
   * Adds a BFR-id only if no other router has it (RFC 8279 §5), or during a graceful restart. `claimed` is
   * undefined while the LSDB may be incomplete. Returns whether `advertised` changed.
   */
  update(claimed: BierRouting['claimed'] | undefined, isRestarting: boolean): boolean {
    const before = this.advertised;
    this.advertised = new Map();
    for (const { id, bfrId } of this.subDomains()) {
      if (bfrId === undefined) continue;
      const isFree = claimed?.get(id)?.has(bfrId) === false;
      if (before.get(id) === bfrId || isFree || isRestarting) this.advertised.set(id, bfrId);
    }
    return !isDeepStrictEqual(before, this.advertised);
  }

  /** The claims of other routers to a BFR-id that is configured here. */
  conflictsAmong(claims: readonly BfrIdClaim[]): BfrIdClaim[] {
    const wanted = new Map(
      this.subDomains().map(({ id, bfrId, withheldBfrId }) => [id, bfrId ?? withheldBfrId]),
    );
    return claims.filter(({ subDomain, bfrId }) => wanted.get(subDomain) === bfrId);
  }
}
