// Writes flows to the maps. A flow's new action is written beside the old action, and takes over with one
// store.
import { bitLocation, setOf } from '../../bier/bitstring.js';
import type { Flow } from '../../bier/flows.js';
import { type Address, familyOf } from '../../net/address.js';
import { LargeMap } from '../../util/large-map.js';
import { type Abi, abi } from '../abi.js';
import type { HotplugMaps } from './hotplug.js';
import type { Layout, PlacedInstance } from './layout.js';
import { Meters } from './meters.js';
import { Pool } from './pool.js';
import type { Maps } from './definitions.js';
import { Records } from './records.js';
import { RootWatches } from './root-watches.js';

interface Written {
  flow: Flow;
  action: number;
}

type RecordsOf<Name extends keyof Abi['structs']> = Records<keyof Abi['structs'][Name]['members'] & string>;

const NETWORK_KINDS = { vxlan: 'NETWORK_VXLAN', nvgre: 'NETWORK_NVGRE', geneve: 'NETWORK_GENEVE' } as const;

export class FlowMaps {
  readonly meters: Meters;
  readonly watches: RootWatches;
  readonly pools: readonly Pool[];
  private readonly actions: Pool;
  private readonly setCells: Pool;
  private readonly portCells: Pool;
  private readonly written = new LargeMap<string, Written>();
  private readonly tcPorts: ReadonlySet<string>;
  /** By name, the ids of the flows that name a port which may be a hotplug port. */
  private readonly byHotplugPort = new Map<string, Set<string>>();
  private readonly key = Buffer.alloc(abi().structs.flow_key.size);
  private readonly slotValue = Buffer.alloc(4);
  private readonly records: { [Name in 'flow_key' | 'action' | 'set_cell' | 'port_cell']: RecordsOf<Name> };

  constructor(
    private readonly maps: Maps,
    private readonly layout: Layout,
    private readonly hotplug: Pick<HotplugMaps, 'portOf'>,
  ) {
    this.tcPorts = new Set(layout.portsOn('tc').map(({ name }) => name));
    this.meters = new Meters(maps.flow_traffic);
    this.actions = new Pool(maps.actions.entries);
    this.setCells = new Pool(maps.set_cells.entries);
    this.portCells = new Pool(maps.port_cells.entries);
    this.watches = new RootWatches(maps.root_watches);
    this.pools = [this.meters.pool, this.watches.pool, this.actions, this.setCells, this.portCells];
    const { structs } = abi();
    this.records = {
      flow_key: new Records(structs.flow_key, { bytes: this.key, stride: this.key.length }),
      action: new Records(structs.action, maps.actions),
      set_cell: new Records(structs.set_cell, maps.set_cells),
      port_cell: new Records(structs.port_cell, maps.port_cells),
    };
  }

  set(id: string, flow: Flow, rootInUse?: Address): void {
    const old = this.written.get(id);
    const instance = this.layout.instances.get(flow.instance);
    if (!instance || old?.flow === flow) return;
    const slot = this.meters.slotOf(id);
    // A leaf that is receiving the flow stays with its current root when a second root appears.
    const watch = this.watches.set(id, flow, () =>
      this.meters.read(id).packets > 0 ? (this.watches.active(id) ?? old?.flow.root) : rootInUse,
    );
    const action = this.writeAction(flow, instance, watch);
    this.maps.flow_actions.publish(slot, action);
    if (instance.hotplug) this.index(id, old?.flow.ports ?? [], flow.ports);
    if (old) {
      this.maps['.data.replication'].increment(0);
      this.retireAction(old.action);
      old.flow = flow;
      old.action = action;
    } else {
      this.slotValue.writeUInt32LE(slot);
      this.maps.flows.set(this.keyOf(flow, instance), this.slotValue);
      this.maps['.data.version'].increment(0);
      this.written.set(id, { flow, action });
    }
  }

  /** The kernel reuses a deleted key's memory at once, so a grace period has to pass before the next `set`. */
  delete(id: string): void {
    const old = this.written.get(id);
    const instance = old && this.layout.instances.get(old.flow.instance);
    if (!old || !instance) return;
    this.maps.flows.delete(this.keyOf(old.flow, instance));
    this.maps['.data.version'].increment(0);
    this.written.delete(id);
    if (instance.hotplug) this.index(id, old.flow.ports, []);
    this.meters.retire(id);
    this.watches.delete(id);
    this.retireAction(old.action);
  }

  /** The ids of the flows that name these hotplug ports. */
  idsWithPorts(names: Iterable<string>): Set<string> {
    return new Set([...names].flatMap((name) => [...(this.byHotplugPort.get(name) ?? [])]));
  }

  /** Writes a flow again, with the slots that its ports have now. */
  rewrite(id: string): void {
    const flow = this.written.get(id)?.flow;
    if (flow) this.set(id, { ...flow });
  }

  private index(id: string, before: readonly string[], now: readonly string[]): void {
    if (before === now) return;
    const kept = new Set(now);
    for (const name of before) {
      const ids = kept.has(name) ? undefined : this.byHotplugPort.get(name);
      if (ids?.delete(id) && ids.size === 0) this.byHotplugPort.delete(name);
    }
    for (const name of now) {
      if (!this.layout.ports.has(name) && !this.byHotplugPort.get(name)?.add(id))
        this.byHotplugPort.set(name, new Set([id]));
    }
  }

  /** The returned buffer is reused by the next call. */
  private keyOf({ source, group, network }: Flow, instance: PlacedInstance): Buffer {
    const key = this.records.flow_key;
    key.clear(0);
    key.setAddress(0, 'source', source);
    key.setAddress(0, 'group', group);
    key.set(0, 'instance', instance.index);
    key.set(0, 'family', familyOf(group));
    if (network) {
      key.set(0, 'network_kind', abi().constants[NETWORK_KINDS[network.encapsulation]]);
      key.set(0, 'network_id', network.id);
    }
    return this.key;
  }

  private writeAction(flow: Flow, instance: PlacedInstance, watch: number): number {
    const { action } = this.records;
    const index = this.actions.take();
    action.clear(index);
    action.set(index, 'first_set', this.writeSets(flow, instance));
    action.set(index, 'first_port', this.writePorts(flow));
    if (flow.rpfCheck) action.set(index, 'checks_rpf', 1);
    if (flow.root !== undefined) action.set(index, 'checks_root', 1);
    if (flow.control) action.set(index, 'control', 1);
    if (flow.byNetwork) action.set(index, 'by_network', 1);
    if (instance.hotplug || (this.tcPorts.size > 0 && flow.ports.some((name) => this.tcPorts.has(name))))
      action.set(index, 'has_tc_port', 1);
    action.set(index, 'watch', watch);
    action.setAddress(index, 'root', flow.root);
    return index;
  }

  /** One cell for each set. The BFR-ids ascend, so those of a set are together. */
  private writeSets({ bfrIds }: Flow, { canSend, length }: PlacedInstance): number {
    if (!canSend) return 0;
    const { bsl, maxSi, firstBift, subDomain } = length;
    const cells = this.records.set_cell;
    let first = 0;
    let last = 0;
    let lastSet = -1;
    for (const bfrId of bfrIds) {
      // Local receivers are served from the list of ports, so the own bit is left out.
      if (bfrId === subDomain.bfrId) continue;
      const set = setOf(bfrId, bsl);
      if (set !== lastSet) {
        const cell = this.setCells.take();
        cells.clear(cell);
        cells.set(cell, 'bift', set <= maxSi ? firstBift + set : this.layout.biftCount);
        if (last) cells.set(last, 'next', cell);
        else first = cell;
        last = cell;
        lastSet = set;
      }
      cells.setBit(last, 'bits', bitLocation(bfrId, bsl));
    }
    return first;
  }

  private writePorts({ instance, ports }: Flow): number {
    const cells = this.records.port_cell;
    return (ports.length > 1 ? [...new Set(ports)] : ports).reduceRight((next, name) => {
      const port = this.hotplug.portOf(instance, name);
      if (!port) return next;
      const cell = this.portCells.take();
      cells.set(cell, 'next', next);
      cells.set(cell, 'port', port.slot);
      return cell;
    }, 0);
  }

  private retireAction(index: number): void {
    const { action, set_cell, port_cell } = this.records;
    for (let cell = action.get(index, 'first_set'); cell; cell = set_cell.get(cell, 'next'))
      this.setCells.retire(cell);
    for (let cell = action.get(index, 'first_port'); cell; cell = port_cell.get(cell, 'next'))
      this.portCells.retire(cell);
    this.actions.retire(index);
  }
}
