// RPF routes: for each instance, the access port that each source prefix is behind.
import type { RpfRoute } from '../bier/flows.js';
import { type Address, familyOf, formatPrefix, networkOf } from '../net/address.js';
import { Listeners } from '../util/listeners.js';

export interface RpfEntry extends RpfRoute {
  /** The prefix is a subnet of the port, and not behind a customer router. */
  readonly isConnected: boolean;
  /** The RPF neighbour, if the configuration names it. */
  readonly nextHop?: Address;
}

/** Called only when the routes are needed, since one event on a LAN may be followed by many. */
export type RpfSource = () => readonly RpfEntry[];

interface Selection {
  readonly byPrefix: ReadonlyMap<string, RpfEntry>;
  /** The prefix lengths in use, longest first. */
  readonly lengths: readonly number[];
}

export class RpfTable {
  readonly changed = new Listeners<[instance: string]>();
  /** By instance, and then by protocol. */
  private readonly sources = new Map<string, Map<string, RpfSource>>();
  private readonly selections = new Map<string, Selection>();

  /** To be called again whenever `source` may give other routes. Undefined withdraws them. */
  set(protocol: string, instance: string, source: RpfSource | undefined): void {
    const sources = this.sources.get(instance) ?? new Map<string, RpfSource>();
    if (source) sources.set(protocol, source);
    else if (!sources.delete(protocol)) return;
    if (sources.size > 0) this.sources.set(instance, sources);
    else this.sources.delete(instance);
    this.selections.delete(instance);
    this.changed.call(instance);
  }

  withdraw(protocol: string): void {
    for (const instance of this.sources.keys()) this.set(protocol, instance, undefined);
  }

  routesOf(instance: string): RpfEntry[] {
    return [...this.select(instance).byPrefix.values()];
  }

  /** The longest prefix wins, as in the data plane. */
  lookUp(instance: string, address: Address): RpfEntry | undefined {
    const { byPrefix, lengths } = this.select(instance);
    for (const length of lengths) {
      if (length > 32 && familyOf(address) === 4) continue;
      const route = byPrefix.get(formatPrefix(networkOf({ address, length })));
      if (route) return route;
    }
    return undefined;
  }

  /** For the data plane. */
  all(): RpfRoute[] {
    return [...this.sources.keys()]
      .flatMap((instance) => this.routesOf(instance))
      .map(({ instance, prefix, port, forwards }) => ({ instance, prefix, port, forwards }));
  }

  /** The first port with a prefix keeps it. A later route through the same port adds its next hop. */
  private select(instance: string): Selection {
    const known = this.selections.get(instance);
    if (known) return known;
    const byPrefix = new Map<string, RpfEntry>();
    for (const source of this.sources.get(instance)?.values() ?? []) {
      for (const route of source()) {
        const key = formatPrefix(route.prefix);
        if ((byPrefix.get(key) ?? route).port === route.port) byPrefix.set(key, route);
      }
    }
    const lengths = new Set(Array.from(byPrefix.values(), ({ prefix }) => prefix.length));
    const selection = { byPrefix, lengths: [...lengths].sort((a, b) => b - a) };
    if (this.sources.has(instance)) this.selections.set(instance, selection);
    return selection;
  }
}
