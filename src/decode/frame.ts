import { MalformedError } from '../net/bytes.js';
import type { BiftIds } from './bift-ids.js';
import type { CodePoints } from './code-points.js';
import type { BgpStreams } from './layers/bgp-streams.js';

const MAX_LAYERS = 32;

export type Fields = Record<string, unknown>;

export interface Layer {
  readonly protocol: string;
  readonly fields: Fields;
}

/** The state that is kept from one frame of a file to the next. */
export interface Context {
  readonly codePoints: CodePoints;
  readonly biftIds: BiftIds;
  readonly bgpStreams: BgpStreams;
}

/** Collects the layers of one frame. Layers that were read before an error are kept. */
export class Frame {
  readonly layers: Layer[] = [];

  constructor(
    readonly context: Context,
    /** The first error. Later errors mostly follow from it. */
    public error?: string,
  ) {}

  /** Starts a layer before its header is read, so that an error is attributed to it. Returns the fields to fill. */
  enter(protocol: string): Fields {
    if (this.layers.length === MAX_LAYERS) throw new MalformedError(`more than ${MAX_LAYERS} nested headers`);
    const fields = {};
    this.layers.push({ protocol, fields });
    return fields;
  }

  /** Records an error without stopping the decoding. */
  mark(fault: string): void {
    const protocol = this.layers.at(-1)?.protocol;
    this.error ??= protocol === undefined ? fault : `${protocol}: ${fault}`;
  }

  /** Marks the frame, and gives undefined, if `read` throws MalformedError. */
  attempt<T>(read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      return void this.mark(error.message);
    }
  }
}
