// The calls of libbpf 1.x that bierd uses. They set errno when they fail.
import koffi from 'koffi';
import { OperatorError } from '../util/errors.js';
import { type Binder, loadLibrary, SystemError } from './libc.js';

export type Pointer = bigint;

function loadLibbpf(): Binder {
  try {
    return loadLibrary('libbpf.so.1');
  } catch {
    throw new OperatorError(
      'libbpf.so.1 is missing; install libbpf 1.1 or later (Debian and Ubuntu: libbpf1)',
    );
  }
}

const PrintCallback = koffi.proto('int PrintCallback(int, void *, void *)');
export const RecordCallback = koffi.proto('int RecordCallback(void *, void *, size_t)');
const LIBBPF_WARN = 0;
const MAX_WARNINGS = 16;
const warnings: string[] = [];

/** Returns and clears libbpf's warnings, which include the kernel's own explanations. */
export function takeWarnings(): string[] {
  return warnings.splice(0);
}

/** Starts collecting libbpf's warnings. Returns a function that turns collection off and on. */
function collectWarnings(bind: Binder): (isOn: boolean) => void {
  const format = loadLibrary(null)<(out: Buffer, size: number, format: Pointer, list: Pointer) => number>(
    'int vsnprintf(void *, size_t, void *, void *)',
  );
  const print = (level: number, template: Pointer, list: Pointer): number => {
    if (level !== LIBBPF_WARN) return 0;
    // Large enough for a verifier log. Only its end is kept, since that names the error.
    const out = Buffer.allocUnsafe(1 << 24);
    const length = Math.min(format(out, out.length, template, list), out.length - 1);
    warnings.push(out.toString('utf8', Math.max(0, length - 2000), length).trim());
    if (warnings.length > MAX_WARNINGS) warnings.shift();
    return 0;
  };
  const setPrint = bind<(callback: unknown) => Pointer>('void *libbpf_set_print(PrintCallback *)');
  const callback = koffi.register(print, koffi.pointer(PrintCallback));
  setPrint(callback);
  return (isOn) => void setPrint(isOn ? callback : null);
}

let silentTasks = 0;

/** libbpf prints hundreds of debug lines, and on another thread each would wait for a turn of the event loop. */
export async function withoutWarnings<T>(task: () => Promise<T>): Promise<T> {
  if (silentTasks++ === 0) libbpf().switchWarnings(false);
  try {
    return await task();
  } finally {
    if (--silentTasks === 0) libbpf().switchWarnings(true);
  }
}

// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- it would repeat the list
function bindFunctions() {
  const bind = loadLibbpf();
  type Find = (object: Pointer, name: string) => Pointer | null;
  type Get = (thing: Pointer) => number;
  type Set = (thing: Pointer, value: number) => number;
  type OnFilter = (hook: Buffer, filter: Buffer) => number;
  type Release = (thing: Pointer) => void;
  type Create = (
    type: number,
    name: string,
    key: number,
    value: number,
    count: number,
    how: Buffer,
  ) => number;
  type Batch = (
    fd: number,
    after: Buffer | null,
    next: Buffer,
    keys: Buffer,
    values: Buffer,
    count: Buffer,
    how: null,
  ) => number;
  return {
    switchWarnings: collectWarnings(bind),
    openObject: bind<(path: string, how: null) => Pointer | null>('void *bpf_object__open_file(str, void *)'),
    loadObject: bind<Get>('int bpf_object__load(void *)'),
    closeObject: bind<Release>('void bpf_object__close(void *)'),
    findMap: bind<Find>('void *bpf_object__find_map_by_name(void *, str)'),
    findProgram: bind<Find>('void *bpf_object__find_program_by_name(void *, str)'),
    programFd: bind<Get>('int bpf_program__fd(void *)'),
    setLoaded: bind<Set>('int bpf_program__set_autoload(void *, uint8_t)'),
    openTracepoint: bind<(name: string, fd: number) => number>('int bpf_raw_tracepoint_open(str, int)'),
    programFdById: bind<(id: number) => number>('int bpf_prog_get_fd_by_id(uint32_t)'),
    mapFdById: bind<(id: number) => number>('int bpf_map_get_fd_by_id(uint32_t)'),
    pin: bind<(fd: number, path: string) => number>('int bpf_obj_pin(int, str)'),
    openPin: bind<(path: string) => number>('int bpf_obj_get(str)'),
    describe: bind<(fd: number, info: Buffer, length: Buffer) => number>(
      'int bpf_obj_get_info_by_fd(int, void *, void *)',
    ),
    attachXdp: bind<(ifindex: number, fd: number, flags: number, how: Buffer) => number>(
      'int bpf_xdp_attach(int, int, uint32_t, void *)',
    ),

    createTcHook: bind<(hook: Buffer) => number>('int bpf_tc_hook_create(void *)'),
    attachTc: bind<OnFilter>('int bpf_tc_attach(void *, void *)'),
    detachTc: bind<OnFilter>('int bpf_tc_detach(void *, void *)'),
    queryTc: bind<OnFilter>('int bpf_tc_query(void *, void *)'),

    mapFd: bind<Get>('int bpf_map__fd(void *)'),
    setEntries: bind<Set>('int bpf_map__set_max_entries(void *, uint32_t)'),
    setValueSize: bind<Set>('int bpf_map__set_value_size(void *, uint32_t)'),
    setCreated: bind<Set>('int bpf_map__set_autocreate(void *, uint8_t)'),
    reuseFd: bind<Set>('int bpf_map__reuse_fd(void *, int)'),
    setInitialValue: bind<(map: Pointer, value: Buffer, size: number) => number>(
      'int bpf_map__set_initial_value(void *, void *, size_t)',
    ),

    minorVersion: bind<() => number>('uint32_t libbpf_minor_version()'),
    possibleCpus: bind<() => number>('int libbpf_num_possible_cpus()'),
    createMap: bind<Create>('int bpf_map_create(int, str, uint32_t, uint32_t, uint32_t, void *)'),
    update: bind<(fd: number, key: Buffer, value: Buffer, flags: number) => number>(
      'int bpf_map_update_elem(int, void *, void *, uint64_t)',
    ),
    lookUp: bind<(fd: number, key: Buffer, value: Buffer) => number>(
      'int bpf_map_lookup_elem(int, void *, void *)',
    ),
    lookUpBatch: bind<Batch>('int bpf_map_lookup_batch(int, void *, void *, void *, void *, void *, void *)'),
    delete: bind<(fd: number, key: Buffer) => number>('int bpf_map_delete_elem(int, void *)'),

    openRing: bind<(fd: number, callback: unknown, context: null, how: null) => Pointer | null>(
      'void *ring_buffer__new(int, RecordCallback *, void *, void *)',
    ),
    drainRing: bind<Get>('int ring_buffer__consume(void *)'),
    closeRing: bind<Release>('void ring_buffer__free(void *)'),

    openBtf: bind<(path: string, extension: null) => Pointer | null>('void *btf__parse_elf(str, void *)'),
    findType: bind<(btf: Pointer, name: string, kind: number) => number>(
      'int btf__find_by_name_kind(void *, str, uint32_t)',
    ),
    typeById: bind<(btf: Pointer, id: number) => Pointer>('void *btf__type_by_id(void *, uint32_t)'),
    typeSize: bind<Set>('int64_t btf__resolve_size(void *, uint32_t)'),
    nameAt: bind<(btf: Pointer, offset: number) => string>('str btf__name_by_offset(void *, uint32_t)'),
  };
}

let functions: ReturnType<typeof bindFunctions> | undefined;

/** Loaded on first use, so that checking a configuration needs no libbpf. */
export function libbpf(): ReturnType<typeof bindFunctions> {
  return (functions ??= bindFunctions());
}

/** Throws a SystemError if `pointer` is null. It reads errno, so it must directly follow the C call. */
export function found(pointer: Pointer | null, action: string): Pointer {
  if (!pointer) throw new SystemError(action, koffi.errno());
  return pointer;
}

/** A view of C memory, not a copy. */
export function memoryAt(pointer: Pointer, length: number): Buffer {
  return Buffer.from(koffi.view(pointer, length));
}

/** The first fields of struct bpf_map_info or bpf_prog_info, which are all 32 bits wide. */
export function describe(fd: number, fields: number): Uint32Array {
  const info = new Uint32Array(fields);
  const length = Buffer.from(Uint32Array.of(info.byteLength).buffer);
  const result = libbpf().describe(fd, Buffer.from(info.buffer), length);
  if (result < 0) throw new SystemError('describe a BPF object', -result);
  return info;
}

/** One of libbpf's `_opts` structures: its own size, then 32-bit fields. */
export function options(...fields: number[]): Buffer {
  const words = Uint32Array.of(8 + 4 * fields.length, 0, ...fields);
  return Buffer.from(words.buffer);
}
