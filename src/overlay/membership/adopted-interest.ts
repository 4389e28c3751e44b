// After a restart, the ports of the adopted flows stand in for the receivers until those have reported again. The
// overlays therefore never see a partial interest, and withdraw nothing that is still wanted.
import type { Flow } from '../../bier/flows.js';
import { type Address, type Family, familyOf } from '../../net/address.js';
import { type Filter, NO_SOURCE, sameFilter, unionOf } from '../source-filter.js';
import type { LocalInterest } from '../interest.js';

const ADOPTED = 'adopted';

/** By port, the source filters that would produce these flows of one group. */
function filtersOf(flows: readonly Flow[]): Map<string, Filter> {
  const anySource = flows.find(({ source }) => source === undefined)?.ports ?? [];
  const filterOf = (port: string): Filter => {
    const excludes = anySource.includes(port);
    const named = flows.flatMap(({ source, ports }) => (ports.includes(port) === excludes ? [] : source));
    const sources = new Set(named.filter((source) => source !== undefined));
    return { mode: excludes ? 'exclude' : 'include', sources };
  };
  return new Map(Array.from(new Set(flows.flatMap(({ ports }) => ports)), (port) => [port, filterOf(port)]));
}

export class AdoptedInterest {
  private readonly unconfirmed = new Map<Address, Map<string, Filter>>();
  private readonly stopWatching: () => void;

  /** `settled` is called when nothing is left to confirm. */
  constructor(
    private readonly interest: LocalInterest,
    flows: readonly Flow[],
    private readonly settled: () => void,
  ) {
    const byGroup = new Map<Address, Flow[]>();
    for (const flow of flows) {
      if (!flow.network && !byGroup.get(flow.group)?.push(flow)) byGroup.set(flow.group, [flow]);
    }
    for (const [group, members] of byGroup) {
      const filters = filtersOf(members);
      if (filters.size > 0) this.unconfirmed.set(group, filters);
      for (const [port, filter] of filters) interest.set(ADOPTED, port, group, filter);
    }
    this.stopWatching = interest.watch((group) => this.confirm(group));
    if (this.unconfirmed.size === 0) settled();
  }

  /** Ends the wait for one link's receivers. */
  dropLink(port: string, family: Family): void {
    for (const group of this.unconfirmed.keys()) if (familyOf(group) === family) this.drop(group, port);
  }

  /** Withdraws all interest that has not been confirmed. */
  close(): void {
    this.stopWatching();
    for (const [group, filters] of this.unconfirmed)
      for (const port of filters.keys()) this.drop(group, port);
  }

  private confirm(group: Address): void {
    const filters = this.unconfirmed.get(group);
    if (!filters) return;
    const learnt = this.interest.ports(group, false, ADOPTED);
    for (const [port, adopted] of filters) {
      const filter = learnt.get(port);
      if (filter && sameFilter(unionOf([filter, adopted]), filter)) this.drop(group, port);
    }
  }

  private drop(group: Address, port: string): void {
    const filters = this.unconfirmed.get(group);
    if (!filters?.delete(port)) return;
    if (filters.size === 0) this.unconfirmed.delete(group);
    this.interest.set(ADOPTED, port, group, NO_SOURCE);
    if (this.unconfirmed.size === 0) this.settled();
  }
}
