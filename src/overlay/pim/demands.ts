// Converts between PIM's demands and the source filters and flow rows of the rest of the overlay.
import type { Address } from '../../net/address.js';
import type { FlowRow } from '../flow-rows.js';
import type { Filter } from '../source-filter.js';
import { NO_DEMAND, type Demand } from './types.js';

export function demandOfFilter({ mode, sources }: Filter): Demand {
  return mode === 'include'
    ? { ...NO_DEMAND, included: sources }
    : { ...NO_DEMAND, anySource: true, excluded: sources };
}

export function filterOfDemand({ anySource, included, excluded }: Demand): Filter {
  return anySource ? { mode: 'exclude', sources: excluded } : { mode: 'include', sources: included };
}

/** What one contributor's rows send across the core, or to the ports that `counts` accepts. */
export function demandOfRows(rows: readonly FlowRow[], counts: (port: string) => boolean): Demand {
  const wants = ({ bfrIds = [], ports = [] }: FlowRow): boolean => bfrIds.length > 0 || ports.some(counts);
  const plain = rows.filter(({ network, control }) => !network && !control);
  const anySource = plain.find(({ source }) => source === undefined) ?? {};
  const [included, excluded] = [new Set<Address>(), new Set<Address>()];
  for (const { source, bfrIds, ports } of plain) {
    if (source === undefined) continue;
    const inherited = { bfrIds: bfrIds ?? anySource.bfrIds, ports: ports ?? anySource.ports };
    if (wants({ bfrIds, ports })) included.add(source);
    else if (wants(anySource) && !wants(inherited)) excluded.add(source);
  }
  return { anySource: wants(anySource), included, excluded };
}

export function uniteDemands(demands: readonly Demand[]): Demand {
  const included = new Set(demands.flatMap((demand) => [...demand.included]));
  const wide = demands.filter((demand) => demand.anySource);
  const excluded = [...(wide[0]?.excluded ?? [])].filter((source) =>
    wide.every((demand) => demand.excluded.has(source)),
  );
  return { anySource: wide.length > 0, included, excluded: new Set(excluded) };
}

/** A row for each source that is sending or is joined by name. An exclude-mode filter cannot express such a join. */
export function sourceRows(ports: ReadonlyMap<string, Demand>, sending: readonly Address[]): FlowRow[] {
  const portsBySource = new Map<Address, string[] | undefined>(sending.map((source) => [source, undefined]));
  for (const [port, { included }] of ports) {
    for (const source of included) portsBySource.set(source, [...(portsBySource.get(source) ?? []), port]);
  }
  return Array.from(portsBySource, ([source, ports]) => ({ source, ports, rpfCheck: true }));
}
