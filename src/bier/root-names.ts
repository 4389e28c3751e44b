// Checks the instance that a leaf takes an outer source for against the VPN that its root has named.
import { formatPrefix, networkOf, type Prefix } from '../net/address.js';
import type { Root } from './flows.js';

/** Data from these outer sources may enter only `instance`, and without one none. The longest prefix wins. */
export interface RootName {
  readonly prefix: Prefix;
  readonly instance?: string;
}

export interface CheckedRoot extends Root {
  /** Only control flows take its packets. */
  readonly isWrongVpn?: boolean;
}

const keyOf = (prefix: Prefix): string => formatPrefix(prefix.length === 128 ? prefix : networkOf(prefix));

/** Gives the instance of the longest root that holds a whole prefix. */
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
