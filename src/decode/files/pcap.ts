// The classic format of libpcap.
import { MalformedError } from '../../net/bytes.js';
import { type CaptureRecord, ENDS_EARLY, type Format, unreadableRecord, viewOf } from './format.js';

const FILE_HEADER = 24;
const RECORD_HEADER = 16;
/** By magic number: the nanoseconds in one unit of a time's fraction. */
const TICKS = new Map([
  [0xa1b2c3d4, 1000n],
  [0xa1b23c4d, 1n],
]);

export class Pcap implements Format {
  private linkType: number | undefined;

  private constructor(
    private readonly littleEndian: boolean,
    private readonly tick: bigint,
  ) {}

  static open(magic: Buffer): Pcap | undefined {
    const little = TICKS.get(magic.readUInt32LE());
    const tick = little ?? TICKS.get(magic.readUInt32BE());
    return tick === undefined ? undefined : new Pcap(little !== undefined, tick);
  }

  sizeOf(bytes: Buffer): number | undefined {
    if (this.linkType === undefined) return FILE_HEADER;
    return bytes.length < RECORD_HEADER ? undefined : RECORD_HEADER + this.word(bytes, 8);
  }

  read(unit: Buffer): CaptureRecord | undefined {
    if (this.linkType === undefined) {
      if (unit.length < FILE_HEADER) throw new MalformedError('it ends inside its header');
      // The upper 16 bits describe the frame check sequence, which the decoder treats as padding.
      this.linkType = this.word(unit, 20) & 0xffff;
      return undefined;
    }
    if (unit.length < RECORD_HEADER) return unreadableRecord(ENDS_EARLY);
    const bytes = unit.subarray(RECORD_HEADER);
    return {
      linkType: this.linkType,
      bytes,
      length: this.word(unit, 12),
      nanoseconds: BigInt(this.word(unit, 0)) * 1_000_000_000n + BigInt(this.word(unit, 4)) * this.tick,
      damage: bytes.length < this.word(unit, 8) ? ENDS_EARLY : undefined,
    };
  }

  private word(bytes: Buffer, offset: number): number {
    return viewOf(bytes).getUint32(offset, this.littleEndian);
  }
}
