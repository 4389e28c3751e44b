import type { Address } from '../net/address.js';
import { BoundedCache } from '../util/bounded-cache.js';

/** The sources of one group that are wanted: only those listed, or all but those (RFC 3376 §2). */
export interface Filter {
  readonly mode: 'include' | 'exclude';
  readonly sources: ReadonlySet<Address>;
}

export const NO_SOURCE: Filter = { mode: 'include', sources: new Set() };
export const ANY_SOURCE: Filter = { mode: 'exclude', sources: new Set() };

const filtersOfOneSource = new BoundedCache<Address, Filter>(4096);

/** Most filters name one source or none. Those are shared, which saves a Set for each membership. */
export function filterOf(mode: Filter['mode'], sources: readonly Address[]): Filter {
  const source = sources[0];
  if (source === undefined) return mode === 'include' ? NO_SOURCE : ANY_SOURCE;
  if (mode === 'exclude' || sources.length > 1) return { mode, sources: new Set(sources) };
  return (
    filtersOfOneSource.get(source) ?? filtersOfOneSource.set(source, { mode, sources: new Set(sources) })
  );
}

export function admits({ mode, sources }: Filter, source: Address): boolean {
  return sources.has(source) === (mode === 'include');
}

export function admitsNothing({ mode, sources }: Filter): boolean {
  return mode === 'include' && sources.size === 0;
}

export function sameFilter(a: Filter, b: Filter): boolean {
  if (a === b) return true;
  if (a.mode !== b.mode || a.sources.size !== b.sources.size) return false;
  return [...a.sources].every((source) => b.sources.has(source));
}

/** The filter that admits every source that any of these admits (RFC 3376 §3.2). */
export function unionOf(filters: readonly Filter[]): Filter {
  const first = filters[0] ?? NO_SOURCE;
  if (filters.every((filter) => filter === first)) return first;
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
 * The receivers of each source that some filter names, and under `undefined` those of all other sources, if any.
 * These are the (S,G) and (*,G) flows of a group. Receivers keep their order.
 */
export function receiversBySource<Receiver>(
  all: readonly Receiver[],
  filterOfReceiver: (receiver: Receiver) => Filter,
): Map<Address | undefined, Receiver[]> {
  const receivers = new Map<Address | undefined, Receiver[]>();
  for (const { mode, sources } of new Set(all.map(filterOfReceiver))) {
    if (mode === 'exclude') receivers.set(undefined, []);
    for (const source of sources) receivers.set(source, []);
  }
  for (const receiver of all) {
    const { mode, sources } = filterOfReceiver(receiver);
    if (mode === 'include') for (const source of sources) receivers.get(source)?.push(receiver);
    else
      for (const [source, list] of receivers)
        if (source === undefined || !sources.has(source)) list.push(receiver);
  }
  return receivers;
}
