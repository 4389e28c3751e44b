// Routes that one protocol has another advertise. An IGP marks them as external, and external routes are never
// redistributed again, so no route returns to where it came from.
import { ownAddresses } from '../config/own-addresses.js';
import type { BfrIdRange } from '../config/bfr-ids.js';
import type { Config } from '../config/types.js';
import { formatPrefix, hostPrefix, type Prefix } from '../net/address.js';
import { Listeners } from '../util/listeners.js';
import type { UnicastRoute } from './unicast.js';

/** A filter that lets a whole Internet table through must not take the IGP down. */
export const MAX_REDISTRIBUTED_PREFIXES = 8192;

export type RedistributedPrefix = Pick<UnicastRoute, 'prefix' | 'metric'>;

export interface Redistributed {
  readonly prefixes: readonly RedistributedPrefix[];
  /** By sub-domain, the BFR-ids of other ASes that are reached through this router. */
  readonly ranges: ReadonlyMap<number, readonly BfrIdRange[]>;
}

export class Redistribution {
  readonly changed = new Listeners();
  /** By the protocol that they come from, and then by the one that is to advertise them. */
  private readonly offers = new Map<string, Map<string, Redistributed>>();

  /** Replaces the last offer between these two protocols. */
  offer(from: string, into: string, routes: Redistributed): void {
    this.offers.set(from, (this.offers.get(from) ?? new Map<string, Redistributed>()).set(into, routes));
    this.changed.call();
  }

  withdraw(from: string): void {
    if (this.offers.delete(from)) this.changed.call();
  }

  into(protocol: string): Redistributed {
    const offers = [...this.offers.values()].flatMap((byTarget) => byTarget.get(protocol) ?? []);
    return {
      prefixes: offers.flatMap(({ prefixes }) => prefixes),
      ranges: new Map(offers.flatMap(({ ranges }) => [...ranges])),
    };
  }
}

/** What other protocols may take from an IGP. It has no routes to this router's own addresses, so they are added. */
export function exportablePrefixes(config: Config, routes: Iterable<UnicastRoute>): RedistributedPrefix[] {
  return [
    ...ownAddresses(config).map((address) => ({ prefix: hostPrefix(address), metric: 0 })),
    // An area's default route leads nowhere outside the area.
    ...[...routes].filter(({ external, prefix }) => !external && prefix.length > 0),
  ];
}

/** The prefixes for an IGP. Beyond the limit, they wait for room in the order of arrival. */
export class PrefixQueue {
  private readonly prefixes = new Map<string, Prefix>();

  get waiting(): number {
    return Math.max(0, this.prefixes.size - MAX_REDISTRIBUTED_PREFIXES);
  }

  /** Returns whether that changed anything. */
  set(prefix: Prefix, isWanted: boolean): boolean {
    const key = formatPrefix(prefix);
    if (!isWanted) return this.prefixes.delete(key);
    return this.prefixes.size < this.prefixes.set(key, prefix).size;
  }

  admitted(): Prefix[] {
    const admitted: Prefix[] = [];
    for (const prefix of this.prefixes.values())
      if (admitted.push(prefix) === MAX_REDISTRIBUTED_PREFIXES) break;
    return admitted;
  }
}
