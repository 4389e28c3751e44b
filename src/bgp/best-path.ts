import { addressBytes, type Address } from '../net/address.js';
import { withoutZone, type ZonedAddress } from '../net/zone.js';
import { ORIGINS } from './attributes.js';
import { asPathLength } from './codec/as-path.js';
import type { Candidate } from './path.js';

export const DEFAULT_LOCAL_PREF = 100;

/** Lower is better. */
type Criterion = (path: Candidate) => number;

const BEFORE_MED: readonly Criterion[] = [
  // A PE's route to its own sources beats any route from outside the domain, which cannot carry a VRF Route Import.
  ({ nlri, attributes }) => (nlri.type === 'prefix' && attributes.routeImport ? 0 : 1),
  ({ attributes }) => -(attributes.localPref ?? DEFAULT_LOCAL_PREF),
  ({ attributes }) => asPathLength(attributes.asPath),
  ({ attributes }) => ORIGINS.indexOf(attributes.origin ?? 'igp'),
];

const AFTER_MED: readonly Criterion[] = [
  ({ peer }) => (peer ? (peer.external ? 1 : 2) : 0),
  // If two local clients originate one route, the one with more attributes wins.
  ({ peer, attributes }) => (peer ? 0 : -attributes.carried.length),
  ({ nextHop }) => nextHop?.cost ?? 0,
  ({ peer, attributes }) => identifierValue(attributes.originatorId ?? peer?.routerId),
  ({ attributes }) => attributes.clusterList?.length ?? 0,
];

function identifierValue(identifier: Address = '0'): number {
  return identifier.split('.').reduce((value, byte) => value * 256 + Number(byte), 0);
}

/** Parallel links may have one link-local address, so the interface's name breaks the last tie. */
function compareNeighbors(a: ZonedAddress, b: ZonedAddress): number {
  return addressBytes(withoutZone(a)).compare(addressBytes(withoutZone(b))) || Number(a > b) - Number(a < b);
}

/** MEDs compare only among otherwise equal paths from one neighbouring AS. */
function medGroup(path: Candidate): string {
  const first = path.attributes.asPath?.[0];
  return [first?.type === 'sequence' ? first.numbers[0] : 0, ...BEFORE_MED.map((of) => of(path))].join();
}

/** Best first, by RFC 4271 §9.1.2.2 and RFC 4456 §9. The order of arrival plays no part. */
export function rankPaths(paths: readonly Candidate[]): readonly Candidate[] {
  if (paths.length < 2) return paths;
  const medOf: Criterion = ({ attributes }) => attributes.med ?? 0;
  const lowest = new Map<string, number>();
  const groups = paths.map((path) => {
    const group = medGroup(path);
    lowest.set(group, Math.min(medOf(path), lowest.get(group) ?? Infinity));
    return { path, group };
  });
  const beaten = new Set(
    groups.filter(({ path, group }) => medOf(path) !== lowest.get(group)).map(({ path }) => path),
  );
  const criteria = [...BEFORE_MED, (path: Candidate) => Number(beaten.has(path)), ...AFTER_MED];
  return paths.toSorted((a, b) => {
    for (const criterion of criteria) {
      const difference = criterion(a) - criterion(b);
      if (difference !== 0) return difference;
    }
    return a.peer && b.peer ? compareNeighbors(a.peer.address, b.peer.address) : 0;
  });
}
