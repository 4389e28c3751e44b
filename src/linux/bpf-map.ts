import { constants } from 'node:os';
import koffi from 'koffi';
import {
  describe,
  found,
  libbpf,
  memoryAt,
  options,
  type Pointer,
  RecordCallback,
} from './libbpf-functions.js';
import { checked, libc, loadLibrary, SystemError } from './libc.js';
import { watchReadable } from './watcher.js';

export const MAP_TYPE = {
  array: 2,
  programArray: 3,
  cpuHash: 5,
  cpuArray: 6,
  arrayOfMaps: 12,
  devices: 14,
} as const;

const RECORDS_PER_TURN = 1024;
const ENOENT = 2;
const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const MAP_FAILED = 2n ** 64n - 1n;

const bind = loadLibrary(null);
const mmap = bind<(at: null, length: number, how: number, flags: number, fd: number, offset: 0) => Pointer>(
  'void *mmap(void *, size_t, int, int, int, long)',
);
const munmap = bind<(at: Pointer, length: number) => number>('int munmap(void *, size_t)');

/** 32-bit values in this machine's byte order: a key, a value or a small structure. */
export function u32(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(4 * values.length);
  values.forEach((value, index) => bytes.writeUInt32LE(value >>> 0, 4 * index));
  return bytes;
}

/** The CPUs that a per-CPU map has values for, online or not. */
export function possibleCpus(): number {
  return libbpf().possibleCpus();
}

export class BpfMap {
  readonly id: number;
  readonly entries: number;
  /** The number of values per key: one for each CPU in a per-CPU map, and otherwise 1. */
  readonly copies: number;
  /** The value size in bytes, padded to a multiple of 8. */
  readonly stride: number;
  private mapping: { readonly bytes: Buffer; readonly words: Uint32Array } | undefined;
  private releases: (() => void)[] = [];

  /** The caller remains responsible for closing `fd`. */
  constructor(
    readonly name: string,
    public fd: number,
  ) {
    const [type, id = 0, , valueSize = 0, entries = 0] = describe(fd, 5);
    const isPerCpu = type === MAP_TYPE.cpuHash || type === MAP_TYPE.cpuArray;
    this.id = id;
    this.entries = entries;
    this.copies = isPerCpu ? possibleCpus() : 1;
    this.stride = Math.ceil(valueSize / 8) * 8;
  }

  /** A map with 32-bit keys. A map of maps needs `inner` as the template of the maps that it will hold. */
  static create(name: string, type: number, valueSize: number, entries: number, inner?: BpfMap): BpfMap {
    const how = options(0, 0, 0, 0, inner?.fd ?? 0);
    const fd = checked(libbpf().createMap(type, name, 4, valueSize, entries, how), `make map ${name}`);
    return BpfMap.owning(name, fd);
  }

  /** Takes ownership of `fd`, and closes it with the map. */
  static owning(name: string, fd: number): BpfMap {
    const map = new BpfMap(name, fd);
    map.releases.push(() => libc.close(fd));
    return map;
  }

  /** A per-CPU map gets the value on every CPU. */
  set(key: Buffer, value: Buffer): void {
    let values = value;
    if (this.copies > 1)
      values = Buffer.alloc(this.copies * this.stride, Buffer.concat([value], this.stride));
    const result = libbpf().update(this.fd, key, values, 0);
    if (result < 0) throw new SystemError(`write map ${this.name}`, -result);
  }

  /** The value of each CPU, or the only one. Empty if the key is absent. */
  get(key: Buffer): Buffer[] {
    const values = Buffer.allocUnsafe(this.copies * this.stride);
    return this.unlessAbsent(libbpf().lookUp(this.fd, key, values), 'read') ? this.split(values, 0) : [];
  }

  /** Reads part of a per-CPU array in one call. Each index has `copies` values in a row. */
  readRange(first: number, count: number): Buffer {
    const values = Buffer.alloc(count * this.copies * this.stride);
    const keys = Buffer.alloc(4 * count);
    const after = first > 0 ? u32(first - 1) : null;
    this.unlessAbsent(libbpf().lookUpBatch(this.fd, after, u32(0), keys, values, u32(count), null), 'read');
    return values;
  }

  /** Reads a whole per-CPU array in one call. The returned function gives an index's values, as `get` does. */
  snapshot(): (index: number) => Buffer[] {
    const values = this.readRange(0, this.entries);
    return (index) => this.split(values, index * this.copies * this.stride);
  }

  delete(key: Buffer): void {
    this.unlessAbsent(libbpf().delete(this.fd, key), 'delete from');
  }

  /**
   * Writes `inner`, or deletes the entry, on another thread. For a map of maps or of programs, where the system call
   * blocks until no running program can still see the old entry.
   */
  updateAsync(key: Buffer, inner: BpfMap | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      const done = (error: Error | null, result: number): void => {
        const wasAbsent = !inner && result === -constants.errno.ENOENT;
        if (error || (result < 0 && !wasAbsent))
          reject(error ?? new SystemError(`write map ${this.name}`, -result));
        else resolve();
      };
      if (inner) libbpf().update.async(this.fd, key, u32(inner.fd), 0, done);
      else libbpf().delete.async(this.fd, key, done);
    });
  }

  /** All values of an array, shared with the programs. Must not be used once the map is closed. */
  get bytes(): Buffer {
    return this.mapped().bytes;
  }

  /** One value of an array, shared with the programs. Must not be used once the map is closed. */
  valueAt(index: number): Buffer {
    if (index >= this.entries) throw new RangeError(`map ${this.name} has no entry ${index}`);
    return this.mapped().bytes.subarray(index * this.stride, (index + 1) * this.stride);
  }

  /** Stores a 32-bit value atomically, ordered after all earlier writes. */
  publish(index: number, value: number): void {
    Atomics.store(this.mapped().words, (index * this.stride) / 4, value);
  }

  /** Adds 1 to a 32-bit value, with the ordering of `publish`. */
  increment(index: number): void {
    Atomics.add(this.mapped().words, (index * this.stride) / 4, 1);
  }

  /** Calls back with each record of a ring buffer until the map is closed. */
  listen(onRecord: (record: Buffer) => void): void {
    const records: Buffer[] = [];
    const collect = (_: null, data: Pointer, length: number): number => {
      records.push(Buffer.from(memoryAt(data, length)));
      // A negative result stops libbpf's loop, which would never end on a busy ring.
      return records.length < RECORDS_PER_TURN ? 0 : -1;
    };
    const callback = koffi.register(collect, koffi.pointer(RecordCallback));
    const ring = found(libbpf().openRing(this.fd, callback, null, null), `listen to map ${this.name}`);
    const drain = (): void => {
      libbpf().drainRing(ring);
      records.splice(0).forEach((record) => onRecord(record));
    };
    const watcher = watchReadable(this.fd, drain);
    this.releases.push(() => {
      watcher.close();
      libbpf().closeRing(ring);
      koffi.unregister(callback);
    });
  }

  close(): void {
    for (const release of this.releases.splice(0).reverse()) release();
    this.mapping = undefined;
    this.fd = -1;
  }

  private mapped(): NonNullable<BpfMap['mapping']> {
    if (this.mapping) return this.mapping;
    const length = this.entries * this.stride;
    const pointer = mmap(null, length, PROT_READ_WRITE, MAP_SHARED, this.fd, 0);
    if (pointer === MAP_FAILED) throw new SystemError(`share map ${this.name}`, koffi.errno());
    this.releases.push(() => munmap(pointer, length));
    const bytes = memoryAt(pointer, length);
    return (this.mapping = { bytes, words: new Uint32Array(bytes.buffer) });
  }

  private split(values: Buffer, offset: number): Buffer[] {
    const start = (copy: number): number => offset + copy * this.stride;
    return Array.from({ length: this.copies }, (_, copy) => values.subarray(start(copy), start(copy + 1)));
  }

  private unlessAbsent(result: number, verb: string): boolean {
    if (result < 0 && result !== -ENOENT) throw new SystemError(`${verb} map ${this.name}`, -result);
    return result >= 0;
  }
}
