import type { Address } from '../../net/address.js';

/** The sources of one group that are wanted: only those listed, or all but those (RFC 3376 §2). */
export interface Filter {
  readonly mode: 'include' | 'exclude';
  readonly sources: ReadonlySet<Address>;
}

export const NO_SOURCE: Filter = { mode: 'include', sources: new Set() };
export const ANY_SOURCE: Filter = { mode: 'exclude', sources: new Set() };

export function admits({ mode, sources }: Filter, source: Address): boolean {
  return sources.has(source) === (mode === 'include');
}

export function admitsNothing({ mode, sources }: Filter): boolean {
  return mode === 'include' && sources.size === 0;
}

export function sameFilter(a: Filter, b: Filter): boolean {
  if (a.mode !== b.mode || a.sources.size !== b.sources.size) return false;
  return [...a.sources].every((source) => b.sources.has(source));
}

/** Admits what any of them admits (RFC 3376 §3.2). */
export function unionOf(filters: Iterable<Filter>): Filter {
  const included = new Set<Address>();
  let excluded: Address[] | undefined;
  for (const { mode, sources } of filters) {
    if (mode === 'include') sources.forEach((source) => included.add(source));
    else excluded = excluded?.filter((source) => sources.has(source)) ?? [...sources];
  }
  if (!excluded) return { mode: 'include', sources: included };
  return { mode: 'exclude', sources: new Set(excluded.filter((source) => !included.has(source))) };
}

/**
 * Who gets each source that some filter names, and under `undefined` who gets all others, if anyone does.
 * These are the (S,G) and (*,G) flows of a group. Receivers keep their order.
 */
export function receiversBySource<Receiver>(
  filters: Iterable<readonly [Receiver, Filter]>,
): Map<Address | undefined, Receiver[]> {
  const entries = [...filters];
  const receivers = new Map<Address | undefined, Receiver[]>();
  for (const [, { mode, sources }] of entries) {
    if (mode === 'exclude') receivers.set(undefined, []);
    for (const source of sources) receivers.set(source, []);
  }
  for (const [receiver, { mode, sources }] of entries) {
    for (const source of mode === 'include' ? sources : receivers.keys()) {
      const isExcluded = mode === 'exclude' && source !== undefined && sources.has(source);
      if (!isExcluded) receivers.get(source)?.push(receiver);
    }
  }
  return receivers;
}
