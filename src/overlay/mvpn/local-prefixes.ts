// Which of an instance's RPF routes are this PE's sources, and which of them it announces as UMH routes.
import { type Address, familyOf, samePrefix } from '../../net/address.js';
import { ROUTE_OWNERS } from '../../rib/kernel-routes.js';
import { isDefaultRoute, type RpfEntry } from '../../rib/rpf.js';
import type { LocalPrefix } from './settings.js';
import type { UmhRoutes } from './umh.js';
import type { VrfTables } from './vrf-tables.js';

/** Of the kernel's routes, in one instance. */
export const MAX_ANNOUNCED_ROUTES = 4096;

/**
 * A default route says nothing about where sources are. This router's BGP passes its own routes on already,
 * and would withdraw one from the kernel in favour of the announcement.
 */
function mayAnnounce({ kernel, prefix, forwards }: RpfEntry): boolean {
  if (!kernel || !forwards || isDefaultRoute(familyOf(prefix.address), prefix.length)) return false;
  return kernel.protocol !== ROUTE_OWNERS.bgp.protocol;
}

/** A link that another router forwards for is left to that router to announce. */
export function localPrefixes(routes: readonly RpfEntry[]): { prefixes: LocalPrefix[]; unannounced: number } {
  const candidates = routes.filter(mayAnnounce);
  // Whole classes are left out, so that a table that is too large does not churn what is announced.
  const onLink = candidates.filter(({ isConnected }) => isConnected);
  const announced = new Set([candidates, onLink].find(({ length }) => length <= MAX_ANNOUNCED_ROUTES));
  const prefixes = routes.flatMap((route): LocalPrefix | [] => {
    const { prefix, forwards, kernel, isConnected: isAttached } = route;
    if (!kernel) return forwards ? { prefix, isAttached } : [];
    return {
      prefix,
      isAttached,
      learnt: announced.has(route) ? 'announced' : forwards ? 'unannounced' : 'remote',
    };
  });
  return { prefixes, unannounced: candidates.length - announced.size };
}

/** Whether a source is at this site. A kernel route through a gateway loses to any other. Then the longer prefix wins, and then this PE. */
export function prevails(local: LocalPrefix, remote: ReturnType<UmhRoutes['candidates']>): boolean {
  const { prefix, learnt, isAttached } = local;
  if (learnt === 'remote' || !remote) return learnt !== 'remote';
  if (learnt && isDefaultRoute(familyOf(prefix.address), prefix.length)) return false;
  const isCertain = !learnt || isAttached;
  if (isCertain !== remote.isCertain) return isCertain;
  return prefix.length >= remote.length;
}

/** The local prefix that holds a source. A kernel route counts only if it prevails. */
export function localPrefixOf({ local, umhRoutes }: VrfTables, source: Address): LocalPrefix | undefined {
  const match = local.longestMatch(source)?.value;
  return match?.learnt && !prevails(match, umhRoutes.candidates(source)) ? undefined : match;
}

export function isSameLocalPrefix(a: LocalPrefix, b: LocalPrefix): boolean {
  return samePrefix(a.prefix, b.prefix) && a.isAttached === b.isAttached && a.learnt === b.learnt;
}
