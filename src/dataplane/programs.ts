// Loads the programs for one Router, and fills the maps that stay fixed while they run.
import { u32 } from '../linux/bpf-map.js';
import { BpfObject } from '../linux/libbpf.js';
import { objectPath } from './abi.js';
import type { Capacity } from './maps/capacity.js';
import { type LoadOptions, type MapName, mapOptions } from './maps/definitions.js';
import { writeInstances, writePorts, writeRfc8296Bifts, writeSubDomains } from './maps/fixed.js';
import type { Layout } from './maps/layout.js';

export async function loadPrograms(
  layout: Layout,
  capacity: Capacity,
  options: LoadOptions,
): Promise<BpfObject<MapName>> {
  const object = await BpfObject.load(objectPath(layout.mode), mapOptions(layout, capacity, options));
  try {
    writePorts(object.maps, layout, capacity);
    writeSubDomains(object.maps, layout);
    writeRfc8296Bifts(object.maps, layout);
    writeInstances(object.maps, layout, options);
    for (const { name, slot } of layout.ports.values()) {
      object.maps.captured_ports.publish(slot, Number(options.capture?.filter.ports?.includes(name) ?? true));
    }
    options.finishers.set(u32(options.epoch), u32(object.program('bierd_finish').fd));
    return object;
  } catch (error) {
    object.close();
    throw error;
  }
}
