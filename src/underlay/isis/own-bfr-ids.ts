// Which of its BFR-ids this router advertises. The daemon decides which are in effect, but one that it took while
// IS-IS had nobody to ask must not reach the neighbours before their databases have shown it to be free.
import { isDeepStrictEqual } from 'node:util';
import { MalformedError } from '../../net/bytes.js';
import type { Context } from './context.js';
import type { Database, StoredLsp } from './database.js';
import type { Decision } from './decision.js';
import { type BierInfo, decodeBierInfo } from './packet/bier-info.js';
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
  recall(databases: readonly Database[]): void {
    const own = nodeId(this.context.settings.systemId);
    const lsps = databases.flatMap((database) => database.fragmentsOf(own));
    const infos = this.bierInfosIn(lsps, 'own').filter(({ bfrId }) => bfrId !== 0);
    this.advertised = new Map(infos.map(({ subDomain, bfrId }) => [subDomain, bfrId]));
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
  rivalsIn(databases: readonly Database[]): BierInfo[] {
    const { subDomains } = this.context.settings;
    const lsps = databases.flatMap((database) => database.between(FIRST_LSP_ID, LAST_LSP_ID));
    return this.bierInfosIn(lsps, 'others').filter((info) =>
      subDomains.some(({ id, bfrId, withheldBfrId }) => {
        return id === info.subDomain && (bfrId ?? withheldBfrId) === info.bfrId;
      }),
    );
  }

  private bierInfosIn(lsps: readonly StoredLsp[], whose: 'own' | 'others'): BierInfo[] {
    const { prefix: own, codePoints } = this.context.settings;
    return lsps
      .flatMap(({ content }) => content.prefixes)
      .flatMap(({ prefix, subTlvs }) => ((prefix.address === own) === (whose === 'own') ? subTlvs : []))
      .flatMap(({ type, value }) => {
        try {
          return type === PREFIX_SUB_TLV.bierInfo ? [decodeBierInfo(value, codePoints)] : [];
        } catch (error) {
          if (!(error instanceof MalformedError)) throw error;
          return [];
        }
      });
  }
}
