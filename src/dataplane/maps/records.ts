// Field access for the structures that are written for every flow. Unlike Struct.write, it allocates nothing.
import { writeAddress } from '../../net/address-codec.js';
import type { Address } from '../../net/address.js';
import type { Struct } from '../abi.js';

/** An array of structures in memory, such as an mmapped array map. */
export class Records<Field extends string> {
  private readonly bytes: Buffer;
  private readonly stride: number;
  private readonly view: DataView;

  constructor(
    private readonly struct: Struct<Field>,
    { bytes, stride }: { readonly bytes: Buffer; readonly stride: number },
  ) {
    this.bytes = bytes;
    this.stride = stride;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  clear(index: number): void {
    const { stride } = this;
    for (let offset = 0; offset < stride; offset += 4) this.view.setUint32(index * stride + offset, 0);
  }

  /** For a field of 32 bits. */
  get(index: number, field: Field): number {
    return this.view.getUint32(this.offsetOf(index, field), true);
  }

  /** For a field of up to 32 bits. */
  set(index: number, field: Field, value: number): void {
    const { offset, size } = this.struct.members[field];
    const at = index * this.stride + offset;
    if (size === 4) this.view.setUint32(at, value, true);
    else if (size === 2) this.view.setUint16(at, value, true);
    else this.view.setUint8(at, value);
  }

  setAddress(index: number, field: Field, address: Address | undefined): void {
    if (address !== undefined) writeAddress(address, this.bytes, this.offsetOf(index, field));
  }

  setBit(index: number, field: Field, { byte, bit }: { byte: number; bit: number }): void {
    const at = this.offsetOf(index, field) + byte;
    this.view.setUint8(at, this.view.getUint8(at) | (1 << bit));
  }

  private offsetOf(index: number, field: Field): number {
    return index * this.stride + this.struct.members[field].offset;
  }
}
