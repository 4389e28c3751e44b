import { type Flow, flowId, type FlowName, type Root, type RpfRoute } from '../bier/flows.js';
import type { RootName } from '../bier/root-names.js';
import type { Prefix } from '../net/address.js';
import { LargeMap } from '../util/large-map.js';
import type { Routes } from './forwarding.js';
import { type ActiveMembers, NO_ISOLATION, type Port } from './types.js';

/** The tables that are replaced whole. A change is detected by object identity. */
export interface Tables {
  readonly routes: Routes;
  readonly roots: readonly Root[];
  /** Absent until a root has named a VPN. */
  readonly rootNames?: readonly RootName[];
  readonly bierAddresses: readonly Prefix[];
  readonly rpfRoutes: readonly RpfRoute[];
  /** Absent until there has been a sub-domain over MPLS. */
  readonly tunnelPeers?: readonly Prefix[];
}

export const NO_TABLES: Tables = {
  routes: { tables: [], nextHops: new Map() },
  roots: [],
  bierAddresses: [],
  rpfRoutes: [],
};

export interface TableWriter {
  setTables(tables: Partial<Tables>): void;
  /** False if the flow is new and there are `limit` flows already. */
  setFlow(flow: Flow, limit: number): boolean;
  deleteFlow(name: FlowName): void;
}

/** The desired state of the maps, and the flow changes that have not been written yet. */
export class Wanted implements TableWriter {
  tables = NO_TABLES;
  /** Not saved for a restart, since a daemon knows it before it loads any program. */
  isolation = NO_ISOLATION;
  /** Not saved either. */
  activeMembers: ActiveMembers = new Map();
  shapedPorts: ReadonlySet<string> = new Set();
  /** A port that has not changed stays the same object. */
  hotplugPorts: readonly Port[] = [];
  onFlowChange: ((id: string) => void) | undefined;
  readonly flows = new LargeMap<string, Flow>();
  readonly changedFlows = new Map<string, Flow>();
  readonly deletedFlows = new Set<string>();

  get hasFlowChanges(): boolean {
    return this.changedFlows.size > 0 || this.deletedFlows.size > 0;
  }

  setTables(tables: Partial<Tables>): void {
    this.tables = { ...this.tables, ...tables };
  }

  setFlow(flow: Flow, limit: number): boolean {
    const id = flowId(flow);
    if (this.flows.size >= limit && !this.flows.has(id)) return false;
    this.flows.set(id, flow);
    this.changedFlows.set(id, flow);
    this.deletedFlows.delete(id);
    this.onFlowChange?.(id);
    return true;
  }

  deleteFlow(name: FlowName): void {
    const id = flowId(name);
    this.changedFlows.delete(id);
    if (!this.flows.delete(id)) return;
    this.deletedFlows.add(id);
    this.onFlowChange?.(id);
  }
}
