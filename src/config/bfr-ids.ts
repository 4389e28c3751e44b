import { MAX_BFR_ID } from '../bier/bitstring.js';

export type BfrIdRange = readonly [first: number, last: number];

/** The most BFR-ids in all the distinct lists of one file together; each takes 8 bytes. */
export const MAX_LISTED_BFR_IDS = 32_000_000;

/** Reads `2,5-9`. */
export function parseRanges(text: string): BfrIdRange[] | undefined {
  const ranges: BfrIdRange[] = [];
  for (const part of text.split(',')) {
    const match = /^([1-9]\d*)(?: ?- ?([1-9]\d*))?$/.exec(part.trim());
    const first = Number(match?.[1]);
    const last = Number(match?.[2] ?? first);
    if (!match || first > last || last > MAX_BFR_ID) return undefined;
    ranges.push([first, last]);
  }
  return ranges;
}

export function mergeRanges(ranges: readonly BfrIdRange[]): BfrIdRange[] {
  const merged: [first: number, last: number][] = [];
  for (const [first, last] of ranges.toSorted((a, b) => a[0] - b[0])) {
    const previous = merged.at(-1);
    if (previous && first <= previous[1] + 1) previous[1] = Math.max(previous[1], last);
    else merged.push([first, last]);
  }
  return merged;
}

export function expandRanges(ranges: readonly BfrIdRange[]): number[] {
  const bfrIds = new Array<number>(countOf(ranges));
  let index = 0;
  for (const [first, last] of ranges) for (let bfrId = first; bfrId <= last; bfrId++) bfrIds[index++] = bfrId;
  return bfrIds;
}

export function spans(ranges: readonly BfrIdRange[], bfrId: number): boolean {
  return ranges.some(([first, last]) => first <= bfrId && bfrId <= last);
}

export function countOf(ranges: readonly BfrIdRange[]): number {
  return ranges.reduce((sum, [first, last]) => sum + last - first + 1, 0);
}

/** The highest BFR-id. The ranges must be merged. */
export function highestOf(ranges: readonly BfrIdRange[]): number {
  return ranges.at(-1)?.[1] ?? 0;
}

/**
 * Expands merged ranges. Equal lists share one array, because `1-65535` is 7 bytes of text but 512 KiB
 * expanded.
 */
export class BfrIdLists {
  private readonly lists = new Map<string, readonly number[]>();
  private total = 0;

  /** Undefined once MAX_LISTED_BFR_IDS is passed. */
  expand(ranges: readonly BfrIdRange[]): readonly number[] | undefined {
    const key = ranges.join();
    const known = this.lists.get(key);
    if (known) return known;
    this.total += countOf(ranges);
    if (this.total > MAX_LISTED_BFR_IDS) return undefined;
    const bfrIds = expandRanges(ranges);
    this.lists.set(key, bfrIds);
    return bfrIds;
  }
}
