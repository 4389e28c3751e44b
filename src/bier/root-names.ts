// Detects VPN mismatches: compares the instance that a leaf maps an outer source to with the VPN name that the
// root has announced.
import { formatPrefix, networkOf, type Prefix } from '../net/address.js';
import type { Root } from './flows.js';

/**
 * Data from these outer sources may enter only `instance`, or no instance if that is absent. The longest
 * prefix wins.
 */
export interface RootName {
  readonly prefix: Prefix;
  readonly instance?: string;
}

export interface CheckedRoot extends Root {
  /** The root has announced another VPN, so only its control packets are accepted. */
  readonly isWrongVpn?: boolean;
}

const keyOf = (prefix: Prefix): string => formatPrefix(prefix.length === 128 ? prefix : networkOf(prefix));

/** Returns a longest-match lookup: the instance of the longest root that covers the whole of a prefix. */
export function rootMatcher(roots: readonly Root[]): (prefix: Prefix) => string | undefined {
  const instances = new Map(roots.toReversed().map(({ prefix, instance }) => [keyOf(prefix), instance]));
  const lengths = [...new Set(roots.map(({ prefix }) => prefix.length))].sort((a, b) => b - a);
  return ({ address, length: longest }) => {
    for (const length of lengths) {
      const instance = length <= longest ? instances.get(keyOf({ address, length })) : undefined;
      if (instance !== undefined) return instance;
    }
    return undefined;
  };
}

/** The rows of the data plane's table of roots, where the first row for a prefix wins. */
export function checkRoots(roots: readonly Root[], names: readonly RootName[] = []): readonly CheckedRoot[] {
  if (names.length === 0) return roots;
  const instanceOf = rootMatcher(roots);
  // A name that agrees needs a row only as an exception to a shorter prefix.
  const hasExceptions = names.some(({ prefix }) => prefix.length < 128);
  const checked = names.flatMap(({ prefix, instance: named }): CheckedRoot[] => {
    const instance = instanceOf(prefix);
    if (instance === undefined || (instance === named && !hasExceptions)) return [];
    return [{ prefix, instance, isWrongVpn: instance !== named }];
  });
  return [...checked, ...roots];
}
