// Reads the layout of C types from a BPF object's type information (the kernel's Documentation/bpf/btf.rst).
import { found, libbpf, memoryAt, type Pointer } from './libbpf-functions.js';
import { checked } from './libc.js';

const KIND = { struct: 4, enum: 6 };
const TYPE_SIZE = 12;

export interface Member {
  readonly offset: number;
  readonly size: number;
}

export interface StructLayout {
  readonly size: number;
  readonly members: ReadonlyMap<string, Member>;
}

export class Btf {
  private readonly btf: Pointer;

  constructor(path: string) {
    this.btf = found(libbpf().openBtf(path, null), `read ${path}`);
  }

  struct(name: string): StructLayout {
    const { size, items } = this.describe(name, KIND.struct, 12);
    const member = (item: Buffer): Member => ({
      offset: item.readUInt32LE(8) / 8,
      size: libbpf().typeSize(this.btf, item.readUInt32LE(4)),
    });
    return { size, members: new Map(items.map((item) => [this.nameOf(item), member(item)])) };
  }

  enum(name: string): ReadonlyMap<string, number> {
    return new Map(
      this.describe(name, KIND.enum, 8).items.map((item) => [this.nameOf(item), item.readInt32LE(4)]),
    );
  }

  /** A struct btf_type is followed by one item for each member. */
  private describe(name: string, kind: number, itemSize: number): { size: number; items: Buffer[] } {
    const id = checked(libbpf().findType(this.btf, name, kind), `find type ${name}`);
    const pointer = libbpf().typeById(this.btf, id);
    const count = memoryAt(pointer, TYPE_SIZE).readUInt16LE(4);
    const type = memoryAt(pointer, TYPE_SIZE + count * itemSize);
    const items = Array.from({ length: count }, (_, index) => type.subarray(TYPE_SIZE + index * itemSize));
    return { size: type.readUInt32LE(8), items };
  }

  private nameOf(item: Buffer): string {
    return libbpf().nameAt(this.btf, item.readUInt32LE(0));
  }
}
