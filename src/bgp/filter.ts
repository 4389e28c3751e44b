import type { Filter, FilterRule } from '../config/sections/bgp-filter.js';
import { addressBytes, type Prefix } from '../net/address.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { Attributes } from './attributes.js';
import type { BgpFamily } from './families.js';
import type { Nlri } from './nlri.js';

const CACHED_PER_RULE = 256;

/** The bytes of the filters' prefixes, which are compared with every route. */
const prefixBytes = new WeakMap<Prefix, Buffer>();

function holds(outer: Prefix, inner: Buffer, innerLength: number): boolean {
  let bytes = prefixBytes.get(outer);
  if (!bytes) prefixBytes.set(outer, (bytes = addressBytes(outer.address)));
  if (bytes.length !== inner.length || innerLength < outer.length) return false;
  for (let bit = 0; bit < outer.length; bit += 8) {
    const mask = 0xff00 >> Math.min(8, outer.length - bit);
    if ((inner.readUInt8(bit / 8) & mask) !== bytes[bit / 8]) return false;
  }
  return true;
}

function sharesItem<T>(wanted: readonly T[] | undefined, present: readonly T[] = []): boolean {
  return !wanted || wanted.some((item) => present.includes(item));
}

/** The rule that accepts a route, or undefined if the filter rejects it. */
export function acceptingRule(
  filter: Filter,
  family: BgpFamily,
  nlri: Nlri,
  attributes: Attributes,
): FilterRule | undefined {
  let bytes: Buffer | undefined;
  const matchesPrefix = ({ prefixes, minLength, maxLength }: FilterRule): boolean => {
    if (!('prefix' in nlri)) return !prefixes && minLength === undefined && maxLength === undefined;
    const { address, length } = nlri.prefix;
    if (length < (minLength ?? 0) || length > (maxLength ?? length)) return false;
    return !prefixes || prefixes.some((outer) => holds(outer, (bytes ??= addressBytes(address)), length));
  };
  const rule = filter.find((candidate) => {
    return (
      (candidate.families?.includes(family) ?? true) &&
      sharesItem(candidate.communities, attributes.communities) &&
      sharesItem(candidate.routeTargets, attributes.routeTargets) &&
      matchesPrefix(candidate)
    );
  });
  return rule?.action === 'accept' ? rule : undefined;
}

export function changesOf(
  { localPref, med, addCommunities }: FilterRule,
  attributes: Attributes,
): Attributes {
  return {
    ...(localPref !== undefined && { localPref }),
    ...(med !== undefined && { med }),
    ...(addCommunities && {
      communities: [...new Set([...(attributes.communities ?? []), ...addCommunities])],
    }),
  };
}

/** Caches a result by rule and attribute set, since many routes share one set. */
export class RuleCache<Result> {
  private readonly results = new Map<FilterRule, BoundedCache<Attributes, Result>>();

  get(rule: FilterRule, attributes: Attributes, make: () => Result): Result {
    let results = this.results.get(rule);
    if (!results) this.results.set(rule, (results = new BoundedCache(CACHED_PER_RULE)));
    return results.get(attributes) ?? results.set(attributes, make());
  }
}
