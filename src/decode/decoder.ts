import { BiftIds } from './bift-ids.js';
import type { CodePoints } from './code-points.js';
import type { CaptureRecord } from './files/format.js';
import { type Context, Frame, type Layer } from './frame.js';
import { BgpStreams } from './layers/bgp-streams.js';
import { readLink } from './layers/link.js';

export interface DecodedFrame {
  /** From 1. */
  readonly number: number;
  readonly record: CaptureRecord;
  /** From the outside in. */
  readonly layers: readonly Layer[];
  readonly error?: string;
}

/** Explains the frames of one file, in order. */
export class Decoder {
  private readonly context: Context;
  frames = 0;

  constructor(codePoints: CodePoints, firstLabels?: readonly number[]) {
    this.context = { codePoints, biftIds: new BiftIds(firstLabels), bgpStreams: new BgpStreams() };
  }

  decode(record: CaptureRecord): DecodedFrame {
    const { bytes, length, damage } = record;
    const cut = bytes.length < length ? `cut: ${bytes.length} of ${length} bytes were captured` : undefined;
    const frame = new Frame(this.context, damage ?? cut);
    frame.attempt(() => readLink(frame, record.linkType, bytes));
    return { number: ++this.frames, record, layers: frame.layers, error: frame.error };
  }
}
