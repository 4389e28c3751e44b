import type { FlowName, Root } from '../../bier/flows.js';
import type { RootName } from '../../bier/root-names.js';
import type { Traffic } from '../../dataplane/types.js';
import type { Address } from '../../net/address.js';
import type { FlowRow } from '../../overlay/flow-rows.js';
import type { FlowTableReader } from '../../overlay/flow-table.js';
import type { RpfSource } from '../../rib/rpf.js';
import type { Scope } from '../../util/scope.js';
import type { Core } from './core.js';

/** What an overlay protocol reads and writes: flows, their roots and RPF routes. Each `set` replaces the last. */
export class Overlay {
  readonly flows: FlowTableReader;

  constructor(
    private readonly protocol: string,
    private readonly core: Pick<Core, 'rib' | 'flows' | 'dataplane'>,
    private readonly scope: Scope,
  ) {
    const { flows } = core;
    this.flows = {
      rowsOf: (instance, group) => flows.rowsOf(instance, group),
      flowsOf: (instance, group) => flows.flowsOf(instance, group),
      allGroups: () => flows.allGroups(),
      watch: (listener) => scope.defer(flows.watch(scope.guarded(listener))),
    };
  }

  /** No rows withdraws the group. */
  setFlowRows(instance: string, group: Address, rows: readonly FlowRow[]): void {
    if (!this.scope.isClosed) this.core.flows.setRows(this.protocol, instance, group, rows);
  }

  flowTraffic(name: FlowName): Traffic {
    return this.core.dataplane.flowTraffic(name);
  }

  /** These instances send nothing into the domain, and lose their adopted flows. Only one service may call this. */
  setWithheld(instances: ReadonlySet<string>): void {
    if (instances.size > 0) this.core.dataplane.sweepInstances(instances);
    this.core.flows.withhold(instances);
  }

  /** An instance's static flows go to these BFR-ids at most; undefined lifts the limit. It outlasts the service. */
  limitStaticFlows(instance: string, bfrIds: ReadonlySet<number> | undefined): void {
    if (!this.scope.isClosed) this.core.flows.limitStaticFlows(instance, bfrIds);
  }

  setRpfRoutes(instance: string, source: RpfSource | undefined): void {
    if (!this.scope.isClosed) this.core.rib.rpf.set(this.protocol, instance, source);
  }

  /** Whether a source's flows come from another router. The service must take it back before it stops. */
  setRemoteSource(instance: string, source: Address, isRemote: boolean): void {
    this.core.rib.rpf.setRemote(instance, source, isRemote);
  }

  /** For one prefix, the configuration wins, and then the first service in the list. */
  setRoots(roots: readonly Root[]): void {
    if (!this.scope.isClosed) this.core.rib.setRoots(this.protocol, roots);
  }

  /** Root names outlast the service. */
  setRootNames(names: readonly RootName[]): void {
    if (!this.scope.isClosed) this.core.rib.setRootNames(this.protocol, names);
  }

  /** The roots of the configuration and of all services, as the data plane matches them. */
  roots(): readonly Root[] {
    return this.core.dataplane.roots;
  }

  onRootsChanged(listener: () => void): void {
    this.scope.defer(this.core.dataplane.watchRoots(this.scope.guarded(listener)));
  }

  /** The outer source that a flow is taken from now, if it has a root. */
  activeRoot(name: FlowName): Address | undefined {
    return this.core.dataplane.activeRoot(name);
  }
}
