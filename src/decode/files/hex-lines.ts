// BGP messages in hexadecimal, one on each line, as routers log them.
import { type CaptureRecord, type Format, unreadableRecord } from './format.js';

export class HexLines implements Format {
  static open(magic: Buffer): HexLines | undefined {
    return /^(ffff|ff f)$/i.test(magic.toString('latin1')) ? new HexLines() : undefined;
  }

  sizeOf(bytes: Buffer): number | undefined {
    return bytes.indexOf('\n') + 1 || undefined;
  }

  read(line: Buffer): CaptureRecord | undefined {
    const digits = line.toString('latin1').replace(/\s/g, '');
    if (digits === '') return undefined;
    const bytes = Buffer.from(digits, 'hex');
    if (2 * bytes.length !== digits.length) return unreadableRecord('the line is not hexadecimal bytes');
    return { linkType: 'bgp', bytes, length: bytes.length };
  }
}
