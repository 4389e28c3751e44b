// Who has each BFR-id of a sub-domain, by one protocol's advertisements. Every protocol follows the same rules:
// a BFER's own claim wins over a border router's range, and a BFR-id that two BFERs claim gets no route
// (RFC 8401 §5.2, RFC 9793 §4).
import { type BierNeighbor, mergeNeighbors } from '../bier/routes.js';
import { type BfrIdRange, expandRanges, mergeRanges, spans } from '../config/bfr-ids.js';
import type { Steps } from '../util/steps.js';
import type { Holder } from './domain-report.js';

/** How a protocol reaches and ranks its border routers, in one BIRT. */
export interface BorderRules<Bfr> {
  /** The highest BFR-id that fits the BitStrings of both this router and the border router. */
  highest(border: Bfr): number;
  /** Negative if `border` is the better one. */
  compare(border: Bfr, rival: Bfr): number;
  neighborsTo(border: Bfr, bfrId: number): readonly BierNeighbor[];
}

export interface RangeRoute<Bfr> {
  readonly border: Bfr;
  readonly neighbors: readonly BierNeighbor[];
}

export function bfrIdsWithin(ranges: readonly BfrIdRange[], highest: number): number[] {
  const clipped = ranges.map(([first, last]): BfrIdRange => [Math.max(first, 1), Math.min(last, highest)]);
  return expandRanges(mergeRanges(clipped.filter(([first, last]) => first <= last)));
}

/** `Bfr` is the protocol's own record of a router. */
export class BfrIdClaims<Bfr> {
  /** By BFR-id, the first BFER that claims it. */
  private readonly bfers = new Map<number, Bfr>();
  /** By duplicate BFR-id, all the other routers that claim it. The conflict may be with this router. */
  private readonly duplicates = new Map<number, Bfr[]>();
  private readonly borders: { readonly border: Bfr; readonly ranges: readonly BfrIdRange[] }[] = [];

  constructor(
    private readonly ownBfrId: number | undefined,
    private readonly identify: (bfr: Bfr) => Holder,
  ) {}

  /** BFR-id 0 is that of a transit router, and claims nothing. */
  addBfer(bfr: Bfr, bfrId: number): void {
    if (bfrId === 0) return;
    const first = this.bfers.get(bfrId);
    if (!first) this.bfers.set(bfrId, bfr);
    if (!first && bfrId !== this.ownBfrId) return;
    if (!this.duplicates.get(bfrId)?.push(bfr)) this.duplicates.set(bfrId, first ? [first, bfr] : [bfr]);
  }

  addBorder(border: Bfr, ranges: readonly BfrIdRange[]): void {
    if (ranges.length > 0) this.borders.push({ border, ranges });
  }

  get hasBorders(): boolean {
    return this.borders.length > 0;
  }

  /** Whether some BFER claims it. */
  has(bfrId: number): boolean {
    return this.bfers.has(bfrId);
  }

  /** Ascending. */
  bfrIds(): Uint16Array {
    return Uint16Array.from(this.bfers.keys()).sort();
  }

  /** Undefined for a duplicate. Its claimants still serve as transit routers. */
  soleBfer(bfrId: number): Bfr | undefined {
    return this.duplicates.has(bfrId) ? undefined : this.bfers.get(bfrId);
  }

  /** Each duplicate BFR-id, with the sorted names of its claimants. */
  conflicts(ownName: string): { bfrId: number; routers: string[] }[] {
    return Array.from(this.duplicates, ([bfrId, claimants]) => {
      const others = claimants.map(this.identify).map(({ name, prefix }) => name ?? prefix);
      return { bfrId, routers: [...(bfrId === this.ownBfrId ? [ownName] : []), ...others].sort() };
    });
  }

  holderOf(bfrId: number, counts: (bfr: Bfr) => boolean = () => true): Holder | undefined {
    const bfer = (this.duplicates.get(bfrId) ?? [this.bfers.get(bfrId)]).find((bfr) => bfr && counts(bfr));
    if (bfer) return this.identify(bfer);
    const found = this.borders.find(({ border, ranges }) => counts(border) && spans(ranges, bfrId));
    return found && { ...this.identify(found.border), isBorder: true };
  }

  /** By BFR-id that no BFER claims, the best border router and the neighbours towards it and its equals. */
  *rangeRoutes(rules: BorderRules<Bfr>): Steps<Map<number, RangeRoute<Bfr>>> {
    const routes = new Map<number, RangeRoute<Bfr>>();
    for (const { border, ranges } of this.borders) {
      for (const bfrId of bfrIdsWithin(ranges, rules.highest(border))) {
        yield;
        const best = routes.get(bfrId);
        const order = best ? rules.compare(border, best.border) : -1;
        if (bfrId === this.ownBfrId || this.bfers.has(bfrId) || order > 0) continue;
        const found = rules.neighborsTo(border, bfrId);
        const neighbors = best && order === 0 ? mergeNeighbors(best.neighbors, found) : found;
        if (found.length > 0) routes.set(bfrId, { border, neighbors });
      }
    }
    return routes;
  }
}
