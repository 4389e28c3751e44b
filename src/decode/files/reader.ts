import { MalformedError } from '../../net/bytes.js';
import { type CaptureRecord, type Format, MAX_UNIT_BYTES } from './format.js';
import { HexLines } from './hex-lines.js';
import { Pcap } from './pcap.js';
import { Pcapng } from './pcapng.js';

const MAGIC_LENGTH = 4;
const GZIP_MAGIC = 0x1f8b;

function formatOf(magic: Buffer): Format {
  const format = Pcap.open(magic) ?? Pcapng.open(magic) ?? HexLines.open(magic);
  if (format) return format;
  throw new MalformedError(
    magic.readUInt16BE() === GZIP_MAGIC
      ? 'it is compressed; pipe it through zcat'
      : 'it is neither pcap nor pcapng',
  );
}

/** Cuts a file into frames as its bytes arrive. Throws MalformedError where no further frame can be found. */
export class CaptureReader {
  private format: Format | undefined;
  private held: Buffer = Buffer.alloc(0);

  *push(chunk: Buffer): Generator<CaptureRecord> {
    this.held = Buffer.concat([this.held, chunk]);
    if (!this.format && this.held.length < MAGIC_LENGTH) return;
    this.format ??= formatOf(this.held.subarray(0, MAGIC_LENGTH));
    for (;;) {
      const size = this.format.sizeOf(this.held);
      if ((size ?? this.held.length) > MAX_UNIT_BYTES) {
        throw new MalformedError(`a record is longer than ${MAX_UNIT_BYTES >> 20} MiB`);
      }
      if (size === undefined || size > this.held.length) return;
      const record = this.format.read(this.held.subarray(0, size));
      this.held = this.held.subarray(size);
      if (record) yield record;
    }
  }

  /** Yields the last frame, if the file ends in the middle of one. */
  *end(): Generator<CaptureRecord> {
    if (!this.format) throw new MalformedError(this.held.length === 0 ? 'it is empty' : 'it is too short');
    const record = this.held.length > 0 ? this.format.read(this.held) : undefined;
    if (record) yield record;
  }
}
