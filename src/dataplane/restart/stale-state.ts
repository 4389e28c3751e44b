// Graceful restart. At first the protocols know less than the programs that were left running. Until they
// have converged, the data plane forwards the union of the adopted (stale) state and the fresh state.
import { type Flow, flowId, type FlowName, sameFlow } from '../../bier/flows.js';
import { LIMITS } from '../../bier/limits.js';
import type { Birt } from '../../bier/routes.js';
import { formatPrefix } from '../../net/address.js';
import { unite } from '../../util/lists.js';
import type { Routes } from '../forwarding.js';
import { NO_TABLES, type Tables, type Wanted, type TableWriter } from '../wanted.js';

/** The fresh rows, plus each adopted row whose key no fresh row has. */
function fillGaps<Row>(
  fresh: readonly Row[],
  adopted: readonly Row[],
  keyOf: (row: Row) => unknown,
  limit: number = LIMITS.prefixes,
): Row[] {
  const known = new Set(fresh.map(keyOf));
  return [...fresh, ...adopted.filter((row) => !known.has(keyOf(row)))].slice(0, limit);
}

function uniteRoutes(fresh: Routes, adopted: Routes): Routes {
  const keyOf = ({ subDomain, bsl }: Birt): string => `${subDomain} ${bsl}`;
  const tables = fillGaps(fresh.tables, adopted.tables, keyOf).map((table) => {
    const old = adopted.tables.find((each) => keyOf(each) === keyOf(table))?.routes ?? [];
    const routes = fillGaps(table.routes, old, ({ bfrId }) => bfrId);
    return { ...table, routes: routes.sort((a, b) => a.bfrId - b.bfrId) };
  });
  const resolved = [...fresh.nextHops].filter(([, hops]) => hops.length > 0);
  return { tables, nextHops: new Map([...adopted.nextHops, ...resolved]) };
}

const UNITE: {
  [Name in keyof Required<Tables>]: (fresh: Tables[Name], adopted: Tables[Name]) => Tables[Name];
} = {
  routes: uniteRoutes,
  roots: (fresh, adopted) => fillGaps(fresh, adopted, ({ prefix }) => formatPrefix(prefix)),
  rootNames: (fresh = [], adopted = []) =>
    fillGaps(fresh, adopted, ({ prefix }) => formatPrefix(prefix), Infinity),
  bierAddresses: (fresh, adopted) => fillGaps(fresh, adopted, formatPrefix),
  tunnelPeers: (fresh = [], adopted = []) => fillGaps(fresh, adopted, formatPrefix),
  rpfRoutes: (fresh, adopted) =>
    fillGaps(fresh, adopted, ({ instance, prefix }) => `${instance} ${formatPrefix(prefix)}`),
};

/** The flow that packets with this name match: the exact flow, or else the (*,G) flow. */
function lookUp(flows: ReadonlyMap<string, Flow>, name: FlowName): Flow | undefined {
  return flows.get(flowId(name)) ?? (name.network ? undefined : flows.get(groupId(name)));
}

function groupId({ instance, group }: FlowName): string {
  return flowId({ instance, group });
}

function includesAll<T>(all: readonly T[], some: readonly T[]): boolean {
  const set = new Set(all);
  return some.every((item) => set.has(item));
}

/** Returns `adopted` itself if `fresh` adds nothing, so that flows go on sharing a long list. */
function extend<T>(
  adopted: readonly T[],
  fresh: readonly T[],
  compare?: (a: T, b: T) => number,
): readonly T[] {
  return includesAll(adopted, fresh) ? adopted : unite(adopted, fresh, compare);
}

/** The adopted root is kept, since a root chosen from incomplete routes may not be sending. */
function uniteFlows({ source }: FlowName, fresh: Flow | undefined, adopted: Flow): Flow {
  const flow = adopted.source === source ? adopted : { ...adopted, source };
  if (!fresh) return flow;
  return {
    ...fresh,
    ...flow,
    ...(adopted.root === undefined && { root: fresh.root, standby: fresh.standby }),
    bfrIds: extend(adopted.bfrIds, fresh.bfrIds, (a, b) => a - b),
    ports: extend(adopted.ports, fresh.ports),
  };
}

function covers(fresh: Flow | undefined, adopted: Flow): boolean {
  return includesAll(fresh?.bfrIds ?? [], adopted.bfrIds) && includesAll(fresh?.ports ?? [], adopted.ports);
}

export class StaleState implements TableWriter {
  private freshTables = NO_TABLES;
  private readonly freshFlows = new Map<string, Flow>();
  private adoptedTables: Tables;
  private readonly adoptedFlows: Map<string, Flow>;
  private readonly unconfirmed: Set<string>;
  /**
   * The adopted and the fresh (S,G) flows, by their (*,G). Where only one side has an (S,G), the other side's
   * (*,G) stands in for it, so a change of the (*,G) has to rewrite these flows.
   */
  private readonly channels = new Map<string, Map<string, FlowName>>();

  /** Adopts what `wanted` holds, and from then on keeps the union there. */
  constructor(private readonly wanted: Wanted) {
    this.adoptedTables = wanted.tables;
    this.adoptedFlows = new Map(wanted.flows);
    this.unconfirmed = new Set(wanted.flows.keys());
    for (const flow of wanted.flows.values()) this.channelsOfGroup(flow)?.set(flowId(flow), flow);
  }

  setTables(tables: Partial<Tables>): void {
    this.freshTables = { ...this.freshTables, ...tables };
    for (const name of Object.keys(tables)) this.writeTable(name as keyof Tables);
  }

  setFlow(flow: Flow, limit: number): boolean {
    const id = flowId(flow);
    if (this.freshFlows.size >= limit && !this.freshFlows.has(id)) return false;
    this.freshFlows.set(id, flow);
    this.channelsOfGroup(flow)?.set(id, flow);
    this.writeWithChannels(flow);
    return true;
  }

  deleteFlow(name: FlowName): void {
    const id = flowId(name);
    this.freshFlows.delete(id);
    if (!this.adoptedFlows.has(id)) this.channels.get(groupId(name))?.delete(id);
    this.writeWithChannels(name);
  }

  /** Whether the fresh state has every receiver of every adopted flow, so that a sweep would cut none off. */
  isConfirmed(): boolean {
    for (const id of this.unconfirmed) {
      const adopted = this.adoptedFlows.get(id);
      if (adopted && !covers(lookUp(this.freshFlows, adopted), adopted)) return false;
      this.unconfirmed.delete(id);
    }
    return true;
  }

  /** Drops the stale state of a port whose link another router now forwards for, to avoid duplicates. */
  dropPort(port: string): void {
    const rpfRoutes = this.adoptedTables.rpfRoutes.filter((route) => route.port !== port);
    this.adoptedTables = { ...this.adoptedTables, rpfRoutes };
    this.writeTable('rpfRoutes');
    for (const [id, flow] of this.adoptedFlows) {
      if (!flow.ports.includes(port)) continue;
      this.adoptedFlows.set(id, { ...flow, ports: flow.ports.filter((each) => each !== port) });
      this.writeWithChannels(flow);
    }
  }

  /** Drops the stale state of instances with a new outer source or label, since it could reach another VPN. */
  dropInstances(names: ReadonlySet<string>): void {
    const roots = this.adoptedTables.roots.filter(({ instance }) => !names.has(instance));
    this.adoptedTables = { ...this.adoptedTables, roots };
    this.writeTable('roots');
    for (const [id, flow] of this.adoptedFlows) {
      if (!names.has(flow.instance)) continue;
      this.adoptedFlows.delete(id);
      this.writeWithChannels(flow);
    }
  }

  dropRoutes(): void {
    this.adoptedTables = { ...this.adoptedTables, routes: NO_TABLES.routes };
    this.writeTable('routes');
  }

  /** Leaves only the fresh state in `wanted`. Returns how many stale flows that removed. */
  sweep(): number {
    this.wanted.setTables({ ...(this.adoptedTables.rootNames && { rootNames: [] }), ...this.freshTables });
    const stale = [...this.wanted.flows.values()].filter((flow) => !this.freshFlows.has(flowId(flow)));
    for (const flow of stale) this.wanted.deleteFlow(flow);
    for (const flow of this.freshFlows.values()) this.write(flow);
    return stale.length;
  }

  private channelsOfGroup(name: FlowName): Map<string, FlowName> | undefined {
    if (name.source === undefined) return undefined;
    const channels = this.channels.get(groupId(name)) ?? new Map<string, FlowName>();
    this.channels.set(groupId(name), channels);
    return channels;
  }

  private writeTable<Name extends keyof Tables>(name: Name): void {
    this.wanted.setTables({ [name]: UNITE[name](this.freshTables[name], this.adoptedTables[name]) });
  }

  private writeWithChannels(name: FlowName): void {
    this.writeUnion(name);
    for (const channel of this.channels.get(flowId(name))?.values() ?? []) this.writeUnion(channel);
  }

  private writeUnion(name: FlowName): void {
    const own = this.freshFlows.get(flowId(name));
    const adopted = lookUp(this.adoptedFlows, name);
    if (adopted && (own || this.adoptedFlows.has(flowId(name)))) {
      this.write(uniteFlows(name, lookUp(this.freshFlows, name), adopted));
    } else if (own) this.write(own);
    else this.wanted.deleteFlow(name);
  }

  private write(flow: Flow): void {
    if (!sameFlow(flow, this.wanted.flows.get(flowId(flow)))) this.wanted.setFlow(flow, Infinity);
  }
}
