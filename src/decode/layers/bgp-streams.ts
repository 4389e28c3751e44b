// Finds BGP messages in TCP segments that may be split, repeated, out of order or missing.
// A message is given as soon as all its bytes are there, so a gap holds back nothing behind it.
import { HEADER_LENGTH } from '../../bgp/codec/message.js';

const MAX_STREAMS = 4096;
const MAX_GAPS = 32;
/** With RFC 8654. */
const LONGEST_MESSAGE = 0xffff;
const MARKER = Buffer.alloc(16, 0xff);

export interface Segment {
  readonly sequence: number;
  readonly isSyn: boolean;
  readonly bytes: Buffer;
}

export interface Delivery {
  /** Whole, with their headers. */
  readonly messages: Buffer[];
  /** Bytes that had not been seen before. */
  newBytes: number;
  /** Bytes that are not a header were found at a message boundary. */
  lostSync: boolean;
}

/** The length of the message that `bytes` begins with; undefined if that is no header. */
export function messageLength(bytes: Buffer): number | undefined {
  if (bytes.length < HEADER_LENGTH || !MARKER.equals(bytes.subarray(0, MARKER.length))) return undefined;
  const length = bytes.readUInt16BE(MARKER.length);
  return length < HEADER_LENGTH ? undefined : length;
}

/** The previous message may end in 0xff, so the marker is the last 16 bytes of a run of 0xff. */
function findHeader(bytes: Buffer): number {
  let at = bytes.indexOf(MARKER);
  while (at >= 0 && (bytes[at + MARKER.length] === 0xff || !messageLength(bytes.subarray(at)))) {
    at = bytes.indexOf(MARKER, at + 1);
  }
  return at;
}

/** Consecutive bytes of a stream, less the messages that have been taken from them. */
class Run {
  /** The bytes before the first header: the end of a message that began in a gap. */
  private head: Buffer | undefined;
  private tail: Buffer = Buffer.alloc(0);
  private isSynchronized = false;
  end: number;

  constructor(
    readonly start: number,
    isAtMessage: boolean,
  ) {
    this.end = start;
    if (isAtMessage) [this.head, this.isSynchronized] = [Buffer.alloc(0), true];
  }

  append(bytes: Buffer, delivery: Delivery): void {
    this.end += bytes.length;
    let rest = Buffer.concat([this.tail, bytes]);
    while (rest.length >= HEADER_LENGTH) {
      if (!this.isSynchronized) {
        const at = findHeader(rest);
        if (at < 0) break;
        this.head ??= Buffer.from(rest.subarray(0, at));
        [rest, this.isSynchronized] = [rest.subarray(at), true];
      }
      const length = messageLength(rest);
      if (length === undefined) [delivery.lostSync, this.isSynchronized] = [true, false];
      else if (length > rest.length) break;
      else {
        delivery.messages.push(rest.subarray(0, length));
        rest = rest.subarray(length);
      }
    }
    this.tail = Buffer.from(rest.subarray(-LONGEST_MESSAGE));
  }

  /** Takes over the run that starts where this one ends. */
  join(next: Run, delivery: Delivery): void {
    this.append(next.head ?? next.tail, delivery);
    this.end = next.end;
    if (!next.head) return;
    this.head ??= this.tail;
    [this.tail, this.isSynchronized] = [next.tail, next.isSynchronized];
  }
}

/** One direction of a connection. */
export class BgpStream {
  /** Whether this direction's OPEN had the four-octet AS capability. */
  offersFourByteAs: boolean | undefined;
  /** Ascending, with gaps between. */
  private runs: Run[] = [];
  /** The stream offset of the latest segment. Unlike a sequence number, it does not wrap. */
  private offset = 0;

  constructor(
    private sequence: number,
    readonly synSequence?: number,
  ) {
    if (synSequence !== undefined) this.runs.push(new Run(1, true));
  }

  add({ sequence, isSyn, bytes }: Segment): Delivery {
    this.offset += (sequence - this.sequence) | 0;
    this.sequence = sequence;
    const delivery: Delivery = { messages: [], newBytes: 0, lostSync: false };
    const start = this.offset + Number(isSyn);
    for (let at = start; at < start + bytes.length;) {
      const run = this.runAt(at);
      const index = this.runs.indexOf(run);
      const next = this.runs[index + 1];
      const fresh = bytes.subarray(run.end - start, next && next.start - start);
      delivery.newBytes += fresh.length;
      run.append(fresh, delivery);
      if (next?.start === run.end) {
        run.join(next, delivery);
        this.runs.splice(index + 1, 1);
      }
      at = run.end;
    }
    this.runs = this.runs.slice(-1 - MAX_GAPS);
    return delivery;
  }

  private runAt(offset: number): Run {
    const index = this.runs.findLastIndex(({ start }) => start <= offset);
    const before = this.runs[index];
    if (before && before.end >= offset) return before;
    const run = new Run(offset, false);
    this.runs.splice(index + 1, 0, run);
    return run;
  }
}

export class BgpStreams {
  /** The least recently used first. */
  private readonly streams = new Map<string, BgpStream>();

  find(from: string, to: string): BgpStream | undefined {
    return this.streams.get(`${from} ${to}`);
  }

  /** A SYN that is not a repeat starts the stream anew. */
  of(from: string, to: string, { sequence, isSyn }: Segment): BgpStream {
    const key = `${from} ${to}`;
    let stream = this.streams.get(key);
    if (!stream || (isSyn && stream.synSequence !== sequence)) {
      stream = new BgpStream(sequence, isSyn ? sequence : undefined);
    }
    this.streams.delete(key);
    this.streams.set(key, stream);
    const [oldest] = this.streams.keys();
    if (oldest !== undefined && this.streams.size > MAX_STREAMS) this.streams.delete(oldest);
    return stream;
  }
}
