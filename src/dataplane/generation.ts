// A generation is one load of the programs, with its maps. Routes, prefixes, flows and hotplug ports
// change within a generation. A new Router, or tables that have outgrown the maps, need a new generation.
import { isDeepStrictEqual } from 'node:util';
import { checkRoots } from '../bier/root-names.js';
import { u32 } from '../linux/bpf-map.js';
import { type Address, hostPrefix, type Prefix } from '../net/address.js';
import { messageOf } from '../util/errors.js';
import type { Log } from '../util/log.js';
import { inSlices, startSlice } from '../util/slices.js';
import { abi } from './abi.js';
import { BiftMaps } from './maps/bifts.js';
import { writeBonds } from './maps/bonds.js';
import { type Capacity, capacityFor } from './maps/capacity.js';
import { captureListener } from './capture.js';
import { Devmaps } from './maps/devmaps.js';
import { FlowMaps } from './maps/flows.js';
import { type Forwarding, planForwarding } from './forwarding.js';
import type { GracePeriod } from './grace.js';
import { HotplugMaps } from './maps/hotplug.js';
import { IsolationMaps } from './maps/isolation.js';
import type { Layout } from './maps/layout.js';
import { PrefixTable, type PrefixRow } from './maps/prefix-table.js';
import { type LoadOptions, NO_PORT } from './maps/definitions.js';
import { Programs } from './programs.js';
import { ReplicationSets } from './maps/replication-sets.js';
import { Counters } from './maps/counters.js';
import type { Notice, Port } from './types.js';
import type { Tables, Wanted } from './wanted.js';

/** Each batch of deletions is followed by a grace period. */
const DELETIONS_PER_COMMIT = 1000;

export interface GenerationOptions extends LoadOptions {
  readonly grace: GracePeriod;
  readonly log: Log;
  readonly onNotice: (notice: Notice) => void;
  /** By flow, the standby roots that the previous generation had switched to. */
  readonly standbysInUse: ReadonlyMap<string, Address>;
}

const PRESENT = u32(1);

function presence(prefix: Prefix): PrefixRow {
  return { prefix, value: PRESENT };
}

function firstOf<T>(items: Iterable<T>, count: number): T[] {
  const taken: T[] = [];
  for (const item of items) if (taken.push(item) === count) break;
  return taken;
}

export class Generation {
  readonly bifts: BiftMaps;
  readonly flows: FlowMaps;
  readonly counters: Counters;
  readonly replicationSets: ReplicationSets;
  readonly hotplug: HotplugMaps;
  private readonly devmaps: Devmaps;
  private readonly isolation: IsolationMaps;
  private readonly prefixes: Record<Exclude<keyof Tables, 'routes' | 'rootNames'>, PrefixTable>;
  private written: Partial<Tables> = {};
  private lastPorts: readonly Port[] = [];
  /** The hotplug ports whose flows have yet to get their new slots. */
  private readonly movedPorts = new Set<string>();

  /** Loads the programs and writes all that is wanted. Attaching them is left to the caller. */
  static async load(layout: Layout, wanted: Wanted, options: GenerationOptions): Promise<Generation> {
    const { tables } = wanted;
    const [ids, flows] = [[...wanted.flows.keys()], [...wanted.flows.values()]];
    const forwarding = planForwarding(layout, tables.routes);
    const capacity = capacityFor(layout, forwarding, flows);
    const generation = new Generation(
      await Programs.load(layout, capacity, options),
      layout,
      capacity,
      options,
    );
    try {
      const allowedSources = new PrefixTable(generation.programs.maps.allowed_sources);
      await allowedSources.write(layout.router.allowedSources?.map(presence) ?? []);
      if (layout.router.tracesRefusals) await generation.traceRefusals();
      await generation.writeHotplugPorts(wanted.hotplugPorts);
      await generation.writeTables(tables, forwarding);
      await generation.isolation.write(wanted.isolation);
      await inSlices(flows.entries(), ([index, flow]) => {
        const id = ids[index] ?? '';
        generation.flows.set(id, flow, options.standbysInUse.get(id));
      });
      return generation;
    } catch (error) {
      await generation.close();
      throw error;
    }
  }

  private constructor(
    readonly programs: Programs,
    readonly layout: Layout,
    capacity: Capacity,
    readonly options: GenerationOptions,
  ) {
    try {
      const { maps } = programs;
      this.devmaps = new Devmaps(maps, layout, capacity, programs.xdp?.finish);
      this.bifts = new BiftMaps(maps, layout, capacity);
      this.hotplug = new HotplugMaps(programs, layout, options.capture?.filter);
      this.flows = new FlowMaps(maps, layout, this.hotplug);
      this.isolation = new IsolationMaps(maps, layout);
      this.counters = new Counters(programs, layout, this.hotplug);
      this.replicationSets = new ReplicationSets(maps, layout, this.devmaps, options.log);
      this.prefixes = {
        roots: new PrefixTable(maps.roots, maps['.data.version']),
        bierAddresses: new PrefixTable(maps.bier_addresses),
        tunnelPeers: new PrefixTable(maps.tunnel_peers, maps['.data.replication']),
        rpfRoutes: new PrefixTable(maps.rpf_routes, maps['.data.version']),
      };
      const ports = new Map(layout.router.ports.map((port) => [port.ifindex, port]));
      const portWith = (ifindex: number): Port | undefined =>
        this.hotplug.withIfindex(ifindex) ?? ports.get(ifindex);
      maps.notices.listen((record) => this.report(record, portWith));
      if (options.capture) maps.captured_frames.listen(captureListener(options.capture, portWith));
    } catch (error) {
      this.programs.close();
      throw error;
    }
  }

  /** Writes the changed tables, and flows for one time slice. Throws CapacityExceeded if they do not fit. */
  async update(wanted: Wanted): Promise<void> {
    const { routes } = this.written;
    try {
      await this.writeHotplugPorts(wanted.hotplugPorts);
      await this.writeTables(wanted.tables);
      await this.isolation.write(wanted.isolation);
      await this.writeFlows(wanted);
    } finally {
      // The grace period is needed after a failure too: the retry writes to a bank that packets may still
      // read.
      const pools = [this.bifts.meters.pool, ...this.flows.pools];
      const hasDeleted = this.bifts.meters.pool.hasRetired || this.flows.meters.pool.hasRetired;
      if (routes !== this.written.routes || hasDeleted || pools.some((pool) => pool.isShort)) {
        await this.options.grace.pass();
        for (const pool of pools) pool.recycle();
      }
    }
  }

  /** Writes the state of the devices that changes within a generation. */
  followDevices({ activeMembers, shapedPorts }: Wanted): void {
    const { maps } = this.programs;
    writeBonds(maps, this.layout, activeMembers);
    for (const { name, slot } of [...this.layout.ports.values(), ...this.hotplug.ports.values()])
      maps.shaped_ports.publish(slot, Number(shapedPorts.has(name)));
  }

  /** Carries over the counts of a generation whose last packet has left. */
  async carryOver(old: Generation): Promise<void> {
    await this.bifts.meters.carryOver(old.bifts.meters);
    await this.flows.meters.carryOver(old.flows.meters);
    this.counters.carryOver(old.counters);
  }

  async close(): Promise<void> {
    await this.options.finishers?.updateAsync(u32(this.options.epoch), undefined);
    await this.release();
  }

  /** Closes the descriptors. Programs that are attached go on running. */
  async release(): Promise<void> {
    await this.replicationSets.stop();
    this.programs.close();
  }

  private async traceRefusals(): Promise<void> {
    await this.programs.traceRefusals().catch((error: unknown) => {
      this.options.log.warn(
        { error: messageOf(error) },
        'cannot count the copies that drivers refuse in XDP',
      );
    });
  }

  private async writeFlows(wanted: Wanted): Promise<void> {
    const { changedFlows, deletedFlows } = wanted;
    const hasChanges = changedFlows.size > 0;
    const isOver = startSlice();
    for (const [id, flow] of changedFlows) {
      this.flows.set(id, flow);
      changedFlows.delete(id);
      if (isOver()) break;
    }
    if (changedFlows.size > 0 || deletedFlows.size === 0) return;

    // A flow is deleted only once every packet can see the flows that replace it, as an (S,G) may a (*,G).
    const deleted = firstOf(deletedFlows, DELETIONS_PER_COMMIT);
    if (hasChanges) await this.options.grace.pass();
    for (const id of deleted) if (deletedFlows.delete(id)) this.flows.delete(id);
  }

  private async writeHotplugPorts(ports: readonly Port[]): Promise<void> {
    const { hotplug, counters, movedPorts } = this;
    if (ports !== this.lastPorts) {
      const wanted = new Map(ports.map((port) => [port.name, port]));
      for (const old of hotplug.ports.values()) {
        const port = wanted.get(old.name);
        if (
          port?.ifindex === old.ifindex &&
          (!(port.trunk ?? old.trunk) || isDeepStrictEqual(port.trunk, old.trunk))
        )
          continue;
        counters.leaveSlot(old, true);
        hotplug.delete(old);
        movedPorts.add(old.name);
      }
      for (const port of ports.filter((each) => !hotplug.has(each))) {
        if (hotplug.isFull) await this.recycleSlots();
        if (hotplug.ports.has(port.name)) counters.leaveSlot(port, false);
        hotplug.set(port);
        movedPorts.add(port.name);
      }
      this.lastPorts = ports;
    }
    await this.followMovedPorts();
  }

  /** Gives the flows and RPF routes the slots that their hotplug ports have now. */
  private async followMovedPorts(): Promise<void> {
    const { movedPorts, flows } = this;
    if (movedPorts.size === 0) return;
    await inSlices(flows.idsWithPorts(movedPorts), (id) => flows.rewrite(id));
    const { rpfRoutes } = this.written;
    if (rpfRoutes?.some(({ port }) => port !== undefined && movedPorts.has(port)))
      await this.writeRpfRoutes(rpfRoutes);
    movedPorts.clear();
  }

  private async recycleSlots(): Promise<void> {
    await this.followMovedPorts();
    await this.options.grace.pass();
    for (const slot of this.hotplug.recycle()) this.counters.clearSlot(slot);
  }

  private writeRpfRoutes(routes: Tables['rpfRoutes']): Promise<void> {
    // Thousands of routes may have one port.
    const values = new Map<number, Buffer>();
    const rows: PrefixRow[] = [];
    for (const { instance, prefix, port, forwards, isLoose = false } of routes) {
      const slot = port === undefined ? NO_PORT : this.hotplug.portOf(instance, port)?.slot;
      const index = this.layout.instances.get(instance)?.index;
      if (slot === undefined || index === undefined) continue;
      const key = 4 * slot + 2 * Number(forwards) + Number(isLoose);
      const value =
        values.get(key) ?? abi().structs.rpf_route.encode({ port: slot, forwards, is_loose: isLoose });
      values.set(key, value);
      rows.push({ prefix, instance: index, value });
    }
    return this.prefixes.rpfRoutes.write(rows);
  }

  private async writeTables(tables: Tables, planned?: Forwarding): Promise<void> {
    const { layout, written, prefixes } = this;
    if (tables.bierAddresses !== written.bierAddresses) {
      const own = layout.router.subDomains.flatMap(({ address }) => (address ? hostPrefix(address) : []));
      await prefixes.bierAddresses.write([...own, ...tables.bierAddresses].map(presence));
    }
    if (tables.tunnelPeers !== written.tunnelPeers)
      await prefixes.tunnelPeers.write(tables.tunnelPeers?.map(presence) ?? []);
    if (tables.roots !== written.roots || tables.rootNames !== written.rootNames) {
      const rows = checkRoots(tables.roots, tables.rootNames).flatMap(({ prefix, instance, isWrongVpn }) => {
        const index = layout.instances.get(instance)?.index;
        const flags = isWrongVpn ? abi().constants.ROOT_WRONG_VPN : 0;
        return index === undefined ? [] : { prefix, value: u32(index | flags) };
      });
      await prefixes.roots.write(rows);
    }
    if (tables.rpfRoutes !== written.rpfRoutes) await this.writeRpfRoutes(tables.rpfRoutes);
    if (tables.routes !== written.routes) {
      const forwarding = planned ?? planForwarding(layout, tables.routes);
      this.devmaps.growFallback(forwarding.copies);
      this.bifts.write(forwarding);
    }
    this.written = tables;
  }

  private report(record: Buffer, portWith: (ifindex: number) => Port | undefined): void {
    const { structs, constants } = abi();
    const kinds: Record<number, Notice['kind']> = {
      [constants.NOTICE_TOO_BIG]: 'too-big',
      [constants.NOTICE_ICMP_ERROR]: 'icmp-error',
      [constants.NOTICE_UNKNOWN_SOURCE]: 'unknown-source',
      [constants.NOTICE_WRONG_PORT]: 'wrong-port',
      [constants.NOTICE_ECHO]: 'echo',
      [constants.NOTICE_ROOT_SWITCHED]: 'root-switched',
    };
    const field = (name: 'kind' | 'ifindex' | 'mtu'): number => structs.notice.number(record, name);
    const kind = kinds[field('kind')];
    const port = portWith(field('ifindex'));
    const frame = structs.notice.bytes(record, 'frame');
    if (kind && port) this.options.onNotice({ kind, port, mtu: field('mtu'), frame });
  }
}
