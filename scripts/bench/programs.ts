// Loads and attaches the programs of bpf/. What is attached stays until its interface goes.
import { packageFile } from '../../src/util/package-file.js';
import { u32 } from '../../src/linux/bpf-map.js';
import { options } from '../../src/linux/libbpf-functions.js';
import { BpfObject, type MapOptions, type Program } from '../../src/linux/libbpf.js';
import { checked, loadLibrary } from '../../src/linux/libc.js';

const BPF_TCX_INGRESS = 46;
const BPF_TC_INGRESS = 1;
const MAX_WORKERS = 64;
const WORKER_QUEUE = 2048;

export function loadObject<MapName extends string>(
  name: string,
  maps: Record<MapName, MapOptions>,
): BpfObject<MapName> {
  return new BpfObject(packageFile(`build/bench/${name}.bpf.o`), maps);
}

interface BroadcastOptions {
  readonly perCopy?: 'vary' | 'rotate' | 'touch';
  /** For `vary` to give the copies in turn. */
  readonly bitStrings?: readonly Buffer[];
  /** Likewise for `rotate`. */
  readonly variants?: readonly Buffer[];
}

/** An XDP program that sends each frame once to every entry. Call it in the namespace of the interfaces. */
export function loadBroadcast(
  ifindexes: readonly number[],
  { perCopy, bitStrings = [], variants = [] }: BroadcastOptions = {},
): Program {
  const object = loadObject('broadcast', {
    devices: { entries: ifindexes.length },
    bitstrings: { entries: bitStrings.length },
    variants: { entries: variants.length },
  });
  variants.forEach((row, index) => object.maps.variants.set(u32(index), row));
  bitStrings.forEach((bits, index) => object.maps.bitstrings.set(u32(index), bits));
  const fd = perCopy ? object.program(perCopy).fd : 0;
  ifindexes.forEach((ifindex, slot) => object.maps.devices.set(u32(slot), u32(ifindex, fd)));
  return object.program(ifindexes.length === 1 ? 'redirect' : 'broadcast');
}

/** As `loadBroadcast`, but the copies are made on these CPUs. */
export function loadSpread(ifindexes: readonly number[], cpus: readonly number[]): Program {
  const object = loadObject('spread', {
    '.rodata.workers': { initialValue: Buffer.concat([u32(cpus.length, ...cpus)], 4 * (1 + MAX_WORKERS)) },
    cpus: { entries: Math.max(...cpus) + 1 },
    devices: { entries: ifindexes.length },
  });
  ifindexes.forEach((ifindex, slot) => object.maps.devices.set(u32(slot), u32(ifindex)));
  for (const cpu of cpus) object.maps.cpus.set(u32(cpu), u32(WORKER_QUEUE, object.program('broadcast').fd));
  return object.program('spread');
}

/** Uses tcx, which is the faster hook, where the kernel has it (6.6 and later). */
export function attachTcIngress(ifindex: number, { fd }: Program): void {
  const bind = loadLibrary('libbpf.so.1');
  const attachTcx = bind<(fd: number, ifindex: number, type: number, flags: number) => number>(
    'int bpf_prog_attach(int, int, int, uint32_t)',
  );
  if (attachTcx(fd, ifindex, BPF_TCX_INGRESS, 0) === 0) return;

  const createHook = bind<(hook: Buffer) => number>('int bpf_tc_hook_create(void *)');
  const attach = bind<(hook: Buffer, how: Buffer) => number>('int bpf_tc_attach(void *, void *)');
  const hook = options(ifindex, BPF_TC_INGRESS, 0, 0);
  checked(createHook(hook), 'make a tc hook');
  checked(attach(hook, options(fd, 0, 0, 0, 0, 0)), 'attach to tc');
}
