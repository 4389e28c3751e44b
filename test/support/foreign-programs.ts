// Loads the programs of bpf/foreign.c.
import { packageFile } from '../../src/util/package-file.js';
import { u32 } from '../../src/linux/bpf-map.js';
import { BpfObject } from '../../src/linux/libbpf.js';

export const FOREIGN_OBJECT = packageFile('build/test/foreign.bpf.o');

/** `use_headroom` takes `bytes` of each frame's headroom, and redirects it to `ifindex`. */
export function foreignProgram(name, { ifindex = 0, bytes = 0 } = {}) {
  const maps = { '.rodata.narrowing': { initialValue: u32(ifindex, bytes) } };
  return new BpfObject(FOREIGN_OBJECT, maps).program(name);
}
