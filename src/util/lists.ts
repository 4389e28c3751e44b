/** Whether two lists hold the same values in the same order, at a tenth of the cost of isDeepStrictEqual. */
export function sameList<T>(a: readonly T[] | undefined, b: readonly T[] | undefined): boolean {
  if (a === b) return true;
  if (!a || a.length !== b?.length) return false;
  for (let index = 0; index < a.length; index++) if (a[index] !== b[index]) return false;
  return true;
}

/** As `sameList`, with `isSame` to compare the items. */
export function sameListBy<T>(a: readonly T[], b: readonly T[], isSame: (a: T, b: T) => boolean): boolean {
  return a.length === b.length && a.every((item, index) => isSame(item, b[index] as T));
}

/** Removes `unwanted` from `list` in one pass. All of `unwanted` must be in the list, in the same order. */
export function removeInOrder<T>(list: T[], unwanted: readonly T[]): void {
  if (unwanted.length === 0) return;
  let kept = list.indexOf(unwanted[0] as T);
  for (let index = kept, next = 0; index < list.length; index++) {
    if (list[index] === unwanted[next]) next++;
    else list[kept++] = list[index] as T;
  }
  list.length = kept;
}

/**
 * The sorted union of two lists. If one is empty, or both are the same array, the other is returned as it is: a list
 * may hold thousands of BFR-ids and be shared by thousands of flows.
 */
export function unite<T>(a: readonly T[], b?: readonly T[], compare?: (a: T, b: T) => number): readonly T[] {
  if (!b?.length || a === b) return a;
  return a.length === 0 ? b : [...new Set(a.concat(b))].sort(compare);
}
