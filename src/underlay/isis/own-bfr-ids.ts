// Which of its BFR-ids this router advertises. The daemon decides which are in effect, but one that it took while
// IS-IS had nobody to ask must not reach the neighbours before their databases have shown it to be free.
import { isDeepStrictEqual } from 'node:util';
import type { Context } from './context.js';
import type { Lsdb, StoredLsp } from './lsdb.js';
import type { Decision } from './decision.js';
import { type Claim, readClaim } from './packet/bier-info.js';
import { PREFIX_SUB_TLV } from './packet/code-points.js';
import { FIRST_LSP_ID, LAST_LSP_ID, nodeId } from './packet/ids.js';

export class OwnBfrIds {
  /** By sub-domain. */
  advertised = new Map<number, number>();

  constructor(private readonly context: Context) {}

  /** Some configured BFR-id is not advertised. */
  get isLacking(): boolean {
    return this.context.settings.subDomains.some(
      ({ id, bfrId, withheldBfrId }) => (bfrId ?? withheldBfrId) !== this.advertised.get(id),
    );
  }

  /** After a restart, the LSPs of the run before tell which were advertised. */
  recall(databases: readonly Lsdb[]): void {
    const own = nodeId(this.context.settings.systemId);
    const lsps = databases.flatMap((database) => database.fragmentsOf(own));
    const claims = this.claimsIn(lsps, 'own').filter(({ bfrId }) => bfrId !== 0);
    this.advertised = new Map(claims.map(({ subDomain, bfrId }) => [subDomain, bfrId]));
  }

  /** A BFR-id that is known to be another's is not taken from it (RFC 8279 §5). True if the choice changed. */
  choose(decision: Decision | undefined): boolean {
    const { settings, startup, restart } = this.context;
    const before = this.advertised;
    this.advertised = new Map();
    for (const { id, bfrId } of settings.subDomains) {
      if (bfrId === undefined) continue;
      const isFree = !startup && decision?.claimed.get(id)?.has(bfrId) === false;
      if (before.get(id) === bfrId || isFree || restart) this.advertised.set(id, bfrId);
    }
    return !isDeepStrictEqual(before, this.advertised);
  }

  /** What other routers advertise with a BFR-id that is configured here, whether SPF reaches them or not. */
  rivalsIn(databases: readonly Lsdb[]): Claim[] {
    const { subDomains } = this.context.settings;
    const wanted = new Map(subDomains.map(({ id, bfrId, withheldBfrId }) => [id, bfrId ?? withheldBfrId]));
    const lsps = databases.flatMap((database) => database.between(FIRST_LSP_ID, LAST_LSP_ID));
    return this.claimsIn(lsps, 'others').filter(({ subDomain, bfrId }) => wanted.get(subDomain) === bfrId);
  }

  /** It reads a whole database in one turn, so it decodes no more than it needs. */
  private claimsIn(lsps: readonly StoredLsp[], whose: 'own' | 'others'): Claim[] {
    const own = this.context.settings.prefix;
    const claims: Claim[] = [];
    for (const { content } of lsps) {
      for (const { prefix, subTlvs } of content.prefixes) {
        if ((prefix.address === own) !== (whose === 'own')) continue;
        for (const { type, value } of subTlvs) {
          const claim = type === PREFIX_SUB_TLV.bierInfo ? readClaim(value) : undefined;
          if (claim) claims.push(claim);
        }
      }
    }
    return claims;
  }
}
