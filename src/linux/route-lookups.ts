// The kernel's routes to thousands of addresses, looked up in batches. Most of them share a few sets of paths, and
// each set is parsed once.
import { align } from 'netlink/dist/structs.js';
import { type Lookup, matchRoutes } from './fib-match.js';
import type { Netlink } from './netlink.js';
import { pathsOfObject } from './next-hop-objects.js';
import { isUnicast, parsePaths, RTA_MULTIPATH, RTA_OIF } from './next-hops.js';
import { rt } from './route-codecs.js';
import { type Path, RTA_GATEWAY, RTA_NH_ID, RTA_VIA, RTM_DST_LEN, RTM_TYPE, tableOf } from './routes.js';

const PATH_ATTRIBUTES = [RTA_OIF, RTA_GATEWAY, RTA_VIA, RTA_MULTIPATH];
const ATTRIBUTE_HEADER = 4;

/** What a route leads to. Routes that lead to the same share one. */
export interface Outcome {
  /** The id of its next-hop object, whose paths can change without an event for the route. */
  readonly object?: Buffer;
  /** Undefined once the object has been deleted, and its routes with it. */
  paths: readonly Path[] | undefined;
}

/** The route that an address matches. */
export interface Match {
  readonly outcome: Outcome;
  readonly length: number;
  /** As `tableOf` gives it. Absent too without a route. */
  readonly table?: number;
}

export const NO_MATCH: Match = { outcome: { paths: [] }, length: 0 };

/** The bytes of a route that decide its paths, as text. */
function keyOf(route: Buffer): { key: string; object?: Buffer } {
  let key = `${route[RTM_TYPE]} `;
  for (let at = rt.__LENGTH_Route; at < route.length; at += align(route.readUInt16LE(at))) {
    const [end, type] = [at + route.readUInt16LE(at), route.readUInt16LE(at + 2)];
    if (PATH_ATTRIBUTES.includes(type)) key += route.toString('latin1', at, end);
    else if (type === RTA_NH_ID) {
      const object = route.subarray(at + ATTRIBUTE_HEADER, end);
      return { key: `${route[RTM_TYPE]}:${object.readUInt32LE()}`, object };
    }
  }
  return { key };
}

export class RouteLookups {
  private readonly outcomes = new Map<string, Outcome>();

  constructor(private readonly netlink: Netlink) {}

  lookUp(lookups: readonly Lookup[]): Match[] {
    const found = matchRoutes(this.netlink, lookups, (route) => this.matchOf(route)).map(
      (match) => match ?? NO_MATCH,
    );
    for (const outcome of new Set(found.map((match) => match.outcome)))
      if (!outcome.paths) this.readObject(outcome);
    return found;
  }

  readObjects(): void {
    for (const outcome of this.outcomes.values()) this.readObject(outcome);
  }

  keepOnly(used: ReadonlySet<Outcome>): void {
    for (const [key, outcome] of this.outcomes) if (!used.has(outcome)) this.outcomes.delete(key);
  }

  /** Makes no request, so a new object is left unread. */
  private matchOf(route: Buffer): Match {
    const { key, object } = keyOf(route);
    let outcome = this.outcomes.get(key);
    if (!outcome) {
      const hasObject = object && isUnicast(route);
      outcome = hasObject ? { object: Buffer.from(object), paths: undefined } : { paths: parsePaths(route) };
      this.outcomes.set(key, outcome);
    }
    return { outcome, length: route.readUInt8(RTM_DST_LEN), table: tableOf(route) };
  }

  private readObject(outcome: Outcome): void {
    if (outcome.object) outcome.paths = pathsOfObject(this.netlink, outcome.object);
  }
}
