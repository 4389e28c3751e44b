import { readAddress } from './address-codec.js';
import type { Address } from './address.js';

/** Input from the network that breaks its format. Receivers count it and go on. */
export class MalformedError extends Error {}

/** Reads big-endian fields, and throws MalformedError instead of passing the end. */
export class ByteReader {
  private position = 0;

  constructor(private readonly buffer: Buffer) {}

  get offset(): number {
    return this.position;
  }

  get remaining(): number {
    return this.buffer.length - this.position;
  }

  u8(): number {
    return this.buffer.readUInt8(this.advance(1));
  }

  u16(): number {
    return this.buffer.readUInt16BE(this.advance(2));
  }

  u24(): number {
    return this.buffer.readUIntBE(this.advance(3), 3);
  }

  u32(): number {
    return this.buffer.readUInt32BE(this.advance(4));
  }

  /** A view of the next bytes, not a copy. */
  bytes(length: number): Buffer {
    return this.buffer.subarray(this.advance(length), this.position);
  }

  /** `length` is 4 or 16. */
  address(length: number): Address {
    return readAddress(this.buffer, this.advance(length), length);
  }

  rest(): Buffer {
    return this.bytes(this.remaining);
  }

  /** A reader confined to the next bytes. */
  section(length: number): ByteReader {
    return new ByteReader(this.bytes(length));
  }

  private advance(length: number): number {
    if (length < 0 || length > this.remaining) {
      throw new MalformedError(`${length} bytes needed at offset ${this.position}, ${this.remaining} left`);
    }
    this.position += length;
    return this.position - length;
  }
}

/** Appends big-endian fields. A value that does not fit its field throws RangeError. */
export class ByteWriter {
  /** Taken from Node's buffer pool: a separate allocation costs ten times as much. */
  private buffer = Buffer.allocUnsafe(64);
  private used = 0;

  get length(): number {
    return this.used;
  }

  u8(value: number): this {
    return this.unsigned(value, 1);
  }

  u16(value: number): this {
    return this.unsigned(value, 2);
  }

  u24(value: number): this {
    return this.unsigned(value, 3);
  }

  u32(value: number): this {
    return this.unsigned(value, 4);
  }

  bytes(value: Uint8Array): this {
    const offset = this.reserve(value.length);
    this.buffer.set(value, offset);
    return this;
  }

  finish(): Buffer {
    return this.buffer.subarray(0, this.used);
  }

  private unsigned(value: number, size: number): this {
    const offset = this.reserve(size);
    this.buffer.writeUIntBE(value, offset, size);
    return this;
  }

  private reserve(size: number): number {
    const offset = this.used;
    this.used += size;
    if (this.used > this.buffer.length) this.buffer = Buffer.concat([this.buffer], 2 * this.used);
    return offset;
  }
}
