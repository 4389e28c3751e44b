import type { Address } from '../net/address.js';
import { LargeMap } from '../util/large-map.js';
import type { FlowRow } from './flow-rows.js';
import { admitsNothing, receiversBySource, sameFilter, unionOf, type Filter } from './source-filter.js';

interface Request {
  readonly protocol: string;
  readonly port: string;
  readonly filter: Filter;
  /** Another router forwards to the port. This one fetches the traffic too, so that it can take over at once. */
  readonly isStandby: boolean;
}

/**
 * What the receivers of one instance want this router to deliver, per group and port. IGMP, MLD, PIM and static
 * joins write it; the overlays that fetch traffic from other routers watch it.
 */
export class LocalInterest {
  private readonly requests = new LargeMap<Address, Map<string, Request>>();
  private readonly watchers = new Set<(group: Address) => void>();

  /** Replaces what one protocol wants on a port. NO_SOURCE withdraws it. */
  set(protocol: string, port: string, group: Address, filter: Filter, isStandby = false): void {
    const requests = this.requests.get(group) ?? new Map<string, Request>();
    const key = `${protocol} ${port}`;
    const old = requests.get(key);
    if (old ? old.isStandby === isStandby && sameFilter(old.filter, filter) : admitsNothing(filter)) return;
    if (admitsNothing(filter)) requests.delete(key);
    else requests.set(key, { protocol, port, filter, isStandby });
    if (requests.size === 0) this.requests.delete(group);
    else this.requests.set(group, requests);
    for (const watcher of this.watchers) watcher(group);
  }

  groups(): Address[] {
    return [...this.requests.keys()];
  }

  /**
   * The filter of each port that this router forwards to or, with `areStandby`, stands by for. `except` leaves one
   * protocol out.
   */
  ports(group: Address, areStandby = false, except?: string): Map<string, Filter> {
    const ports = new Map<string, Filter>();
    for (const { protocol, port, filter, isStandby } of this.requests.get(group)?.values() ?? []) {
      if (isStandby !== areStandby || protocol === except) continue;
      const other = ports.get(port);
      ports.set(port, other ? unionOf([other, filter]) : filter);
    }
    return ports;
  }

  /** What to fetch, over all ports. */
  filter(group: Address): Filter {
    return unionOf(Array.from(this.requests.get(group)?.values() ?? [], ({ filter }) => filter));
  }

  flowRows(group: Address): FlowRow[] {
    const [served, standby] = [this.ports(group), this.ports(group, true)];
    const requests = [served, standby].flatMap((filters) =>
      Array.from(filters, ([port, filter]) => ({ port, isServed: filters === served, filter })),
    );
    return Array.from(
      receiversBySource(requests, ({ filter }) => filter),
      ([source, receivers]) => {
        const ports = receivers.filter(({ isServed }) => isServed).map(({ port }) => port);
        const row = { source, ports, rpfCheck: true };
        if (standby.size === 0) return row;
        const isServed = new Set(ports);
        return {
          ...row,
          standbyPorts: receivers.map(({ port }) => port).filter((port) => !isServed.has(port)),
        };
      },
    );
  }

  /** Calls back after each change to a group, until the returned function is called. */
  watch(watcher: (group: Address) => void): () => void {
    this.watchers.add(watcher);
    return () => this.watchers.delete(watcher);
  }
}
