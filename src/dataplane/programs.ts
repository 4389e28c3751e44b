// Loads the programs of both hooks for one Router, and fills the maps that stay fixed while they run.
import { type BpfMap, u32 } from '../linux/bpf-map.js';
import { attachTracepoint, BpfObject, type MapOptions, type Program } from '../linux/libbpf.js';
import { libc } from '../linux/libc.js';
import { objectPath } from './abi.js';
import type { Capacity } from './maps/capacity.js';
import {
  hookMaps,
  type LoadOptions,
  type MapName,
  type Maps,
  sharedMaps,
  xdpMaps,
} from './maps/definitions.js';
import { writeInstances, writeRfc8296Bifts, writeSubDomains } from './maps/fixed.js';
import type { Layout } from './maps/layout.js';
import { writeHookPorts, writePorts } from './maps/ports.js';

export interface HookPrograms {
  readonly plan: Program;
  readonly finish: Program;
  readonly ports: BpfMap;
  readonly refusedCopies: BpfMap;
  /** How many there are. On tc the last are those of the hotplug ports. */
  readonly outputBlocks: number;
}

export interface XdpPrograms extends HookPrograms {
  /** Only with a spreader. */
  readonly cpuPlan?: Program;
  readonly batches: BpfMap;
}

type HookMap = 'ports' | 'refused_copies' | 'output_blocks';

function programsOf(object: BpfObject<HookMap>): HookPrograms {
  return {
    plan: object.program('bierd_plan'),
    finish: object.program('bierd_finish'),
    ports: object.maps.ports,
    refusedCopies: object.maps.refused_copies,
    outputBlocks: object.maps.output_blocks.entries,
  };
}

export class Programs {
  readonly maps: Maps;
  readonly tc: HookPrograms;
  /** Absent if no port is on XDP. */
  xdp: XdpPrograms | undefined;
  private readonly releases: (() => void)[];

  static async load(layout: Layout, capacity: Capacity, options: LoadOptions): Promise<Programs> {
    const shared = sharedMaps(layout, capacity, options);
    const own = hookMaps('tc', layout, capacity, options);
    const programs = new Programs(await BpfObject.load(objectPath('bierd_tc'), { ...shared, ...own }));
    try {
      const { maps, tc } = programs;
      writePorts(maps, layout);
      writeHookPorts(tc.ports, 'tc', maps, layout, capacity);
      writeSubDomains(maps, layout);
      writeRfc8296Bifts(maps, layout);
      writeInstances(maps, layout, options);
      for (const { name, slot } of layout.ports.values())
        maps.captured_ports.publish(slot, Number(options.capture?.filter.ports?.includes(name) ?? true));
      if (options.finishers)
        await programs.loadXdp(Object.keys(shared) as MapName[], layout, capacity, options);
      return programs;
    } catch (error) {
      programs.close();
      throw error;
    }
  }

  private constructor(object: BpfObject<MapName | HookMap>) {
    this.releases = [() => object.close()];
    this.maps = object.maps;
    this.tc = programsOf(object);
  }

  /** Starts to count the copies that drivers refuse. Throws if the kernel has no tracepoints for BPF. */
  async traceRefusals(): Promise<void> {
    if (!this.xdp) return;
    const object = await BpfObject.load(objectPath('refusals'), {
      batches: { shared: this.xdp.batches },
      refused_copies: { shared: this.xdp.refusedCopies },
    });
    this.releases.push(() => object.close());
    const link = attachTracepoint('xdp_devmap_xmit', object.program('bierd_refusals'));
    this.releases.push(() => libc.close(link));
  }

  /** Programs that are attached keep running. */
  close(): void {
    for (const release of this.releases.splice(0).reverse()) release();
  }

  private async loadXdp(
    shared: readonly MapName[],
    layout: Layout,
    capacity: Capacity,
    options: LoadOptions,
  ): Promise<void> {
    const reused = Object.fromEntries(
      shared.map((name): [string, MapOptions] => [name, { shared: this.maps[name] }]),
    );
    const own = { ...hookMaps('xdp', layout, capacity, options), ...xdpMaps(layout, options) };
    const unused = options.spreader ? [] : ['bierd_cpu_plan'];
    const object = await BpfObject.load(objectPath('bierd'), { ...reused, ...own }, unused);
    this.releases.push(() => object.close());
    const { ports, batches, spread_cpus: cpus } = object.maps;
    const cpuPlan = options.spreader && object.program('bierd_cpu_plan');
    this.xdp = { ...programsOf(object), cpuPlan, batches };
    writeHookPorts(ports, 'xdp', this.maps, layout, capacity);
    layout.router.cpus?.forEach((cpu, index) => cpus.publish(index, cpu));
    options.finishers?.set(u32(options.epoch), u32(this.xdp.finish.fd));
  }
}
