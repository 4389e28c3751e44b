// A Leaf A-D route does not say which outer source or label it answers, and may outlast that by minutes. So a root's
// tunnel routes carry a cookie, which changes with the identity's meaning, and a leaf echoes it once its data plane
// has that meaning. The cookie's first 32 bits stand for the identity, and the last 16 for the export targets.
import { createHash } from 'node:crypto';
import type { Attributes } from '../../bgp/attributes.js';
import type { VpnSettings } from './settings.js';

const TARGET_DIGESTS = 2 ** 16;
/** An UPDATE must hold them beside the leaf's own targets. */
const MAX_ECHOED_TARGETS = 8;

function digest(bytes: number, ...parts: readonly unknown[]): number {
  return createHash('sha256').update(parts.join(' ')).digest().readUIntBE(0, bytes);
}

function targetEcho(cookie: number, target: string): number {
  return digest(6, Math.floor(cookie / TARGET_DIGESTS), target);
}

export function cookieOf({ seed, sourceAddress, subDomain, exportTargets }: VpnSettings): number {
  return digest(4, seed, sourceAddress, subDomain) * TARGET_DIGESTS + digest(2, ...exportTargets.toSorted());
}

/**
 * What a leaf echoes: the cookie, and a digest for each route target by which it imports the route. A digest stays
 * valid while the root exports that target, even if the root's other targets change.
 */
export function echoesTo(
  { cookie, routeTargets = [] }: Attributes,
  { importTargets }: VpnSettings,
): number[] | undefined {
  if (cookie === undefined) return undefined;
  const targets = routeTargets.filter((target) => importTargets.includes(target));
  // The public instance is imported without one.
  const reasons = routeTargets.length === 0 ? [''] : targets.slice(0, MAX_ECHOED_TARGETS);
  return [cookie, ...reasons.map((target) => targetEcho(cookie, target))];
}

/** The echoes that each prove that a leaf maps the root's packets to the right VPN. */
export function acceptedEchoes(settings: VpnSettings): Set<number> {
  const cookie = cookieOf(settings);
  const targets = settings.isPublic ? ['', ...settings.exportTargets] : settings.exportTargets;
  return new Set([cookie, ...targets.map((target) => targetEcho(cookie, target))]);
}
