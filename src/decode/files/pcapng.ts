// Reads pcapng (draft-ietf-opsawg-pcapng). Each section has its own byte order and interfaces.
import { MalformedError } from '../../net/bytes.js';
import { type CaptureRecord, ENDS_EARLY, type Format, unreadableRecord, viewOf } from './format.js';

export const BLOCK = {
  section: 0x0a0d0d0a,
  interface: 1,
  obsoletePacket: 2,
  simplePacket: 3,
  packet: 6,
} as const;
export const OPTION = { comment: 1, name: 2, flags: 2, resolution: 9, timeOffset: 14 } as const;
export const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
/** By the lowest two bits of a packet's flags. */
export const DIRECTIONS = [undefined, 'in', 'out'] as const;

const SHORTEST_BLOCK = 12;
const PACKET_HEADER = 28;
const MAX_INTERFACES = 65_536;

interface Interface {
  readonly linkType: number;
  readonly snapLength: number;
  readonly name?: string;
  readonly ticksPerSecond: bigint;
  readonly offsetSeconds: bigint;
}

export function padded(length: number): number {
  return 4 * Math.ceil(length / 4);
}

export class Pcapng implements Format {
  private littleEndian = true;
  private hasSection = false;
  private interfaces: Interface[] = [];

  static open(magic: Buffer): Pcapng | undefined {
    return magic.readUInt32BE() === BLOCK.section ? new Pcapng() : undefined;
  }

  sizeOf(bytes: Buffer): number | undefined {
    if (bytes.length < SHORTEST_BLOCK) return undefined;
    if (this.word(bytes, 0) === BLOCK.section) {
      this.littleEndian = bytes.readUInt32LE(8) === BYTE_ORDER_MAGIC;
      if (this.word(bytes, 8) !== BYTE_ORDER_MAGIC) throw new MalformedError('a section has no byte order');
    }
    const size = this.word(bytes, 4);
    if (size < SHORTEST_BLOCK || size % 4 !== 0) throw new MalformedError(`a block of ${size} bytes`);
    return size;
  }

  read(block: Buffer): CaptureRecord | undefined {
    const isWhole = block.length === this.sizeOf(block);
    if (!isWhole && !this.hasSection) throw new MalformedError('it ends inside its header');
    if (isWhole && this.word(block, block.length - 4) !== block.length) {
      throw new MalformedError('the two lengths of a block differ');
    }
    const type = block.length < 4 ? BLOCK.packet : this.word(block, 0);
    const body = isWhole ? block.subarray(0, -4) : block;
    if (type === BLOCK.section) [this.hasSection, this.interfaces] = [true, []];
    if (type === BLOCK.interface && isWhole) this.addInterface(body);
    if (type !== BLOCK.packet && type !== BLOCK.obsoletePacket && type !== BLOCK.simplePacket)
      return undefined;
    const record = type === BLOCK.simplePacket ? this.readSimplePacket(body) : this.readPacket(body, type);
    return isWhole ? record : { ...record, damage: ENDS_EARLY };
  }

  private addInterface(body: Buffer): void {
    if (body.length < 16) throw new MalformedError('an interface block is too short');
    if (this.interfaces.length === MAX_INTERFACES)
      throw new MalformedError(`over ${MAX_INTERFACES} interfaces`);
    const option = (code: number): Buffer | undefined => this.options(body.subarray(16), code)[0];
    const resolution = option(OPTION.resolution)?.[0] ?? 6;
    const offset = option(OPTION.timeOffset);
    this.interfaces.push({
      linkType: this.half(body, 8),
      snapLength: this.word(body, 12) || Infinity,
      name: option(OPTION.name)?.toString().replace(/\0$/, ''),
      ticksPerSecond: (resolution & 0x80 ? 2n : 10n) ** BigInt(resolution & 0x7f),
      offsetSeconds: offset?.length === 8 ? viewOf(offset).getBigInt64(0, this.littleEndian) : 0n,
    });
  }

  private readSimplePacket(body: Buffer): CaptureRecord {
    const [from] = this.interfaces;
    if (!from || body.length < 12) return unreadableRecord('the block is too short, or has no interface');
    const length = this.word(body, 8);
    const bytes = body.subarray(12, 12 + Math.min(length, from.snapLength));
    return { linkType: from.linkType, interface: from.name, bytes, length };
  }

  private readPacket(body: Buffer, type: number): CaptureRecord {
    if (body.length < PACKET_HEADER) return unreadableRecord('the block is too short');
    const id = type === BLOCK.packet ? this.word(body, 8) : this.half(body, 8);
    const from = this.interfaces[id];
    if (!from) return unreadableRecord(`the file does not describe interface ${id}`);
    const ticks = (BigInt(this.word(body, 12)) << 32n) + BigInt(this.word(body, 16));
    const captured = this.word(body, 20);
    const options = body.subarray(PACKET_HEADER + padded(captured));
    const [flags] = this.options(options, OPTION.flags);
    return {
      linkType: from.linkType,
      interface: from.name,
      bytes: body.subarray(PACKET_HEADER, PACKET_HEADER + captured),
      length: this.word(body, 24),
      nanoseconds:
        ((ticks + from.offsetSeconds * from.ticksPerSecond) * 1_000_000_000n) / from.ticksPerSecond,
      direction: flags?.length === 4 ? DIRECTIONS[this.word(flags, 0) & 3] : undefined,
      comments: this.options(options, OPTION.comment).map(String),
      damage: PACKET_HEADER + captured > body.length ? 'the frame is longer than its block' : undefined,
    };
  }

  private options(bytes: Buffer, code: number): Buffer[] {
    const values: Buffer[] = [];
    for (let at = 0; at + 4 <= bytes.length && this.half(bytes, at) !== 0;) {
      const length = this.half(bytes, at + 2);
      if (this.half(bytes, at) === code) values.push(bytes.subarray(at + 4, at + 4 + length));
      at += 4 + padded(length);
    }
    return values;
  }

  private half(bytes: Buffer, offset: number): number {
    return viewOf(bytes).getUint16(offset, this.littleEndian);
  }

  private word(bytes: Buffer, offset: number): number {
    return viewOf(bytes).getUint32(offset, this.littleEndian);
  }
}
