// A flow's action is written beside its old one, and takes over with one store.
import { setOf, toBitString } from '../bier/bitstring.js';
import type { Flow } from '../bier/flows.js';
import { u32 } from '../linux/bpf-map.js';
import { type Address, addressBytes, familyOf } from '../net/address.js';
import { abi } from './abi.js';
import type { Layout, PlacedInstance } from './layout.js';
import { Meters } from './meters.js';
import { Pool } from './pool.js';
import type { Maps } from './programs.js';
import { RootWatches } from './root-watches.js';

interface Written {
  readonly flow: Flow;
  readonly action: number;
}

function encodeKey({ source, group, network }: Flow, instance: PlacedInstance): Buffer {
  const { structs, constants } = abi();
  const kinds = {
    vxlan: constants.NETWORK_VXLAN,
    nvgre: constants.NETWORK_NVGRE,
    geneve: constants.NETWORK_GENEVE,
  };
  return structs.flow_key.encode({
    source: source === undefined ? undefined : addressBytes(source),
    group: addressBytes(group),
    instance: instance.index,
    family: familyOf(group),
    network_kind: network && kinds[network.encapsulation],
    network_id: network?.id,
  });
}

export class FlowMaps {
  readonly meters: Meters;
  readonly watches: RootWatches;
  readonly pools: readonly Pool[];
  private readonly actions: Pool;
  private readonly setCells: Pool;
  private readonly portCells: Pool;
  private readonly written = new Map<string, Written>();

  constructor(
    private readonly maps: Maps,
    private readonly layout: Layout,
  ) {
    this.meters = new Meters(maps.flow_traffic);
    this.actions = new Pool(maps.actions.entries);
    this.setCells = new Pool(maps.set_cells.entries);
    this.portCells = new Pool(maps.port_cells.entries);
    this.watches = new RootWatches(maps.root_watches);
    this.pools = [this.meters.pool, this.watches.pool, this.actions, this.setCells, this.portCells];
  }

  set(id: string, flow: Flow, rootInUse?: Address): void {
    const old = this.written.get(id);
    const instance = this.layout.instances.get(flow.instance);
    if (!instance || old?.flow === flow) return;
    const slot = this.meters.slotOf(id);
    // A leaf that is being served does not leave its root just because another has appeared.
    const watch = this.watches.set(id, flow, () =>
      this.meters.read(id).packets > 0 ? (this.watches.active(id) ?? old?.flow.root) : rootInUse,
    );
    const action = this.writeAction(flow, instance, watch);
    this.maps.flow_actions.publish(slot, action);
    if (old) this.retireAction(old.action);
    else this.maps.flows.set(encodeKey(flow, instance), u32(slot));
    this.written.set(id, { flow, action });
  }

  /** The kernel reuses a deleted key's memory at once, so a grace period has to pass before the next `set`. */
  delete(id: string): void {
    const old = this.written.get(id);
    const instance = old && this.layout.instances.get(old.flow.instance);
    if (!old || !instance) return;
    this.maps.flows.delete(encodeKey(old.flow, instance));
    this.written.delete(id);
    this.meters.retire(id);
    this.watches.delete(id);
    this.retireAction(old.action);
  }

  private writeAction(flow: Flow, instance: PlacedInstance, watch: number): number {
    const index = this.actions.take();
    abi().structs.action.write(this.maps.actions.valueAt(index), {
      first_set: this.writeSets(flow, instance),
      first_port: this.writePorts(flow),
      checks_source: flow.checksSource,
      checks_root: flow.root !== undefined,
      control: flow.control,
      by_network: flow.byNetwork,
      watch,
      root: flow.root === undefined ? undefined : addressBytes(flow.root),
    });
    return index;
  }

  private writeSets({ bfrIds }: Flow, { canSend, length }: PlacedInstance): number {
    if (!canSend) return 0;
    const { bsl, maxSi, firstBift, subDomain } = length;
    const sets = new Map<number, number[]>();
    // Local receivers are served from the list of ports, so the own bit is left out.
    for (const bfrId of bfrIds) {
      if (bfrId === subDomain.bfrId) continue;
      const set = setOf(bfrId, bsl);
      if (!sets.get(set)?.push(bfrId)) sets.set(set, [bfrId]);
    }
    return [...sets].reduceRight((next, [set, members]) => {
      const index = this.setCells.take();
      const bift = set <= maxSi ? firstBift + set : this.layout.biftCount;
      const bits = toBitString(members, bsl);
      abi().structs.set_cell.write(this.maps.set_cells.valueAt(index), { next, bift, bits });
      return index;
    }, 0);
  }

  private writePorts({ instance, ports }: Flow): number {
    return [...new Set(ports)].reduceRight((next, name) => {
      const port = this.layout.portOf(instance, name);
      if (!port) return next;
      const index = this.portCells.take();
      abi().structs.port_cell.write(this.maps.port_cells.valueAt(index), { next, port: port.slot });
      return index;
    }, 0);
  }

  private retireAction(index: number): void {
    const { action, set_cell, port_cell } = abi().structs;
    const value = this.maps.actions.valueAt(index);
    for (let cell = action.number(value, 'first_set'); cell;) {
      this.setCells.retire(cell);
      cell = set_cell.number(this.maps.set_cells.valueAt(cell), 'next');
    }
    for (let cell = action.number(value, 'first_port'); cell;) {
      this.portCells.retire(cell);
      cell = port_cell.number(this.maps.port_cells.valueAt(cell), 'next');
    }
    this.actions.retire(index);
  }
}
