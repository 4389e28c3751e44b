// Loads BPF objects and attaches their XDP programs.
import { promisify } from 'node:util';
import { hasCode } from '../util/errors.js';
import { BpfMap } from './bpf-map.js';
import {
  describe,
  found,
  libbpf,
  options,
  type Pointer,
  takeWarnings,
  withoutWarnings,
} from './libbpf-functions.js';
import { checked, libc, SystemError } from './libc.js';

const XDP_FLAGS_DRV_MODE = 1 << 2;
const XDP_FLAGS_REPLACE = 1 << 4;
const NO_PROGRAM = -1;
const PROGRAM_INFO = { id: 1, name: 16, afterName: 20, verifiedInstructions: 54 };

/** How one map differs from its declaration. */
export interface MapOptions {
  readonly entries?: number;
  readonly valueSize?: number;
  /** For a section of global variables. */
  readonly initialValue?: Buffer;
  /** Use this map instead of making one. */
  readonly shared?: BpfMap;
  readonly unused?: boolean;
}

export interface Program {
  readonly fd: number;
  readonly id: number;
  readonly verifiedInstructions: number;
}

export function programAt(fd: number): Program {
  const info = describe(fd, PROGRAM_INFO.verifiedInstructions + 1);
  return {
    fd,
    id: info[PROGRAM_INFO.id] ?? 0,
    verifiedInstructions: info[PROGRAM_INFO.verifiedInstructions] ?? 0,
  };
}

function adjustMap(map: Pointer, name: string, how: MapOptions): void {
  const bpf = libbpf();
  const action = `set up map ${name}`;
  if (how.entries !== undefined) checked(bpf.setEntries(map, Math.max(1, how.entries)), action);
  if (how.valueSize !== undefined) checked(bpf.setValueSize(map, how.valueSize), action);
  if (how.initialValue) checked(bpf.setInitialValue(map, how.initialValue, how.initialValue.length), action);
  if (how.shared) checked(bpf.reuseFd(map, how.shared.fd), action);
  if (how.unused) checked(bpf.setCreated(map, 0), action);
}

function findMap(object: Pointer, name: string): Pointer {
  return found(libbpf().findMap(object, name), `find map ${name}`);
}

function findProgram(object: Pointer, name: string): Pointer {
  return found(libbpf().findProgram(object, name), `find program ${name}`);
}

function openObject(path: string, maps: Record<string, MapOptions>, unused: readonly string[]): Pointer {
  const object = found(libbpf().openObject(path, null), `open ${path}`);
  try {
    for (const [name, how] of Object.entries(maps)) adjustMap(findMap(object, name), name, how);
    for (const name of unused) libbpf().setLoaded(findProgram(object, name), 0);
    return object;
  } catch (error) {
    libbpf().closeObject(object);
    throw error;
  }
}

function loadObject(path: string, maps: Record<string, MapOptions>, unused: readonly string[] = []): Pointer {
  const object = openObject(path, maps, unused);
  takeWarnings();
  const result = libbpf().loadObject(object);
  if (result >= 0) return object;
  libbpf().closeObject(object);
  throw new SystemError('load the BPF programs', -result, takeWarnings().join('\n'));
}

export class BpfObject<MapName extends string> {
  readonly maps = {} as Record<MapName, BpfMap>;

  /** As the constructor, but the verifier runs on another thread. `unused` names programs to leave out. */
  static async load<MapName extends string>(
    path: string,
    maps: Record<MapName, MapOptions>,
    unused: readonly string[] = [],
  ): Promise<BpfObject<MapName>> {
    const loaded = await withoutWarnings(async () => {
      const object = openObject(path, maps, unused);
      const load = promisify<Pointer, number>(libbpf().loadObject.async);
      if ((await load(object).catch(() => -1)) >= 0) return object;
      libbpf().closeObject(object);
      return undefined;
    });
    // A load that failed is repeated on this thread, where libbpf can say why.
    return new BpfObject(path, maps, loaded ?? loadObject(path, maps, unused));
  }

  constructor(
    path: string,
    maps: Record<MapName, MapOptions>,
    private readonly object = loadObject(path, maps),
  ) {
    try {
      for (const [name, how] of Object.entries<MapOptions>(maps)) {
        if (!how.unused) this.maps[name as MapName] = new BpfMap(name, libbpf().mapFd(findMap(object, name)));
      }
    } catch (error) {
      this.close();
      throw error;
    }
  }

  program(name: string): Program {
    return programAt(libbpf().programFd(findProgram(this.object, name)));
  }

  /** Programs that are attached keep running. */
  close(): void {
    for (const map of Object.values<BpfMap>(this.maps)) map.close();
    libbpf().closeObject(this.object);
  }
}

/** Runs a program at a tracepoint, for the whole machine, until the returned descriptor is closed. */
export function attachTracepoint(name: string, { fd }: Program): number {
  return checked(libbpf().openTracepoint(name, fd), `attach to tracepoint ${name}`);
}

/** A program on an interface. Without a descriptor the kernel cannot check that it is still there. */
export interface Attached {
  readonly fd?: number;
}

/** Opens an object by its pin, or else by its id, which takes CAP_SYS_ADMIN. */
export function reopen(kind: 'program' | 'map', id: number, pinPath: string): number | undefined {
  const bpf = libbpf();
  const pinned = bpf.openPin(pinPath);
  if (pinned >= 0 && describe(pinned, 2)[PROGRAM_INFO.id] === id) return pinned;
  if (pinned >= 0) libc.close(pinned);
  const fd = kind === 'map' ? bpf.mapFdById(id) : bpf.programFdById(id);
  return fd < 0 ? undefined : fd;
}

export function programName(fd: number): string {
  const info = describe(fd, PROGRAM_INFO.afterName);
  return (
    Buffer.from(info.buffer, 4 * PROGRAM_INFO.name)
      .toString('latin1')
      .split('\0')[0] ?? ''
  );
}

/**
 * Swaps an interface's native XDP program atomically; `from` or `to` may be absent.
 * Fails with EEXIST unless `from` is the program that is attached.
 */
export function swapXdp(ifindex: number, from?: Attached, to?: Attached): void {
  takeWarnings();
  const compares = !from || from.fd !== undefined;
  const flags = XDP_FLAGS_DRV_MODE | (compares ? XDP_FLAGS_REPLACE : 0);
  const how = compares ? options(from?.fd ?? NO_PROGRAM) : options();
  const result = libbpf().attachXdp(ifindex, to?.fd ?? NO_PROGRAM, flags, how);
  if (result >= 0) return;
  const explanation = takeWarnings()[0]?.replace(/^.*?Kernel error message: /, '');
  throw new SystemError(`${to ? 'attach' : 'detach'} XDP`, -result, explanation);
}

/** Does nothing if the interface is gone, or has another program or none. */
export function detachXdp(ifindex: number, program: Attached): void {
  try {
    swapXdp(ifindex, program, undefined);
  } catch (error) {
    if (!hasCode(error, 'ENODEV', 'EEXIST', 'EBUSY')) throw error;
  }
}

/** The caller must just have seen this program on the interface: without CAP_SYS_ADMIN the kernel cannot check. */
export function detachXdpById(ifindex: number, programId: number): void {
  const fd = libbpf().programFdById(programId);
  if (fd < 0) {
    const error = new SystemError(`find program ${programId}`, -fd);
    if (error.code === 'ENOENT') return;
    if (error.code !== 'EPERM') throw error;
    // Opening a program by its id takes CAP_SYS_ADMIN.
    return detachXdp(ifindex, {});
  }
  try {
    detachXdp(ifindex, { fd });
  } finally {
    libc.close(fd);
  }
}
