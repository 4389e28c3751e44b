// A bounded, non-blocking queue of log lines. pino's own destination is unsuitable: it either blocks, or leaves a
// thread in write(2) that delays the process's exit, and it writes partial lines to a full disk.
import type { Output } from '../../linux/output.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';

export const MAX_QUEUED_BYTES = 1 << 20;
/** If the reader accepts nothing for this long, the queued lines are dropped. */
export const STALL_MS = 2000;
const BUSY_RETRY_MS = 10;
const BROKEN_RETRY_MS = 500;
const LONGEST_FLUSH_MS = 1000;

/** What the next process on this output has to write first. */
export interface Backlog {
  /** The remainder of a partly written line. */
  readonly rest: Buffer;
  /** The number of dropped lines that the log has not mentioned yet. */
  readonly unreported: number;
}

const NOTHING = Buffer.alloc(0);

export class LogQueue {
  dropped = 0;
  private rest: Buffer;
  private unreported: number;
  private lines: Buffer[] = [];
  private bytes = 0;
  private busySince: number | undefined;
  private readonly retry: Alarm;

  /** `report` gives the line that says how many were dropped. */
  constructor(
    private readonly output: Output,
    private readonly clock: Clock,
    private readonly report: (dropped: number) => string,
    { rest, unreported }: Backlog = { rest: NOTHING, unreported: 0 },
  ) {
    [this.rest, this.unreported] = [rest, unreported];
    this.retry = new Alarm(clock, () => this.drain());
    this.drain();
  }

  write(line: string): void {
    const bytes = Buffer.from(line);
    if (this.bytes + bytes.length > MAX_QUEUED_BYTES) this.drain();
    if (this.bytes + bytes.length > MAX_QUEUED_BYTES) return this.drop(1);
    this.lines.push(bytes);
    this.bytes += bytes.length;
    this.drain();
  }

  /** To be called before the process ends. Blocks for up to a second if the reader is slow. */
  flush(): Backlog {
    const end = this.clock.now() + LONGEST_FLUSH_MS;
    while (this.drain() === 'busy' && this.clock.now() < end) {
      if (!this.output.waitForRoom(Math.ceil(Math.max(0, end - this.clock.now())))) break;
    }
    this.dropQueued();
    this.retry.cancel();
    return { rest: this.rest, unreported: this.unreported };
  }

  private drain(): 'done' | 'busy' | 'broken' {
    try {
      if (this.writeAll()) return 'done';
      this.busySince ??= this.clock.now();
      if (this.clock.now() - this.busySince < STALL_MS) {
        this.retry.ringWithin(BUSY_RETRY_MS);
        return 'busy';
      }
    } catch {
      // A full disk, a closed pipe or a terminal that has hung up. There is nowhere to report it.
    }
    this.dropQueued();
    this.retry.ringWithin(BROKEN_RETRY_MS);
    return 'broken';
  }

  /** False if the reader is behind. */
  private writeAll(): boolean {
    for (;;) {
      const [line] = this.lines;
      if (this.rest.length > 0) {
        if (!this.begin(this.rest)) return false;
      } else if (this.unreported > 0) {
        if (!this.begin(Buffer.from(this.report(this.unreported)))) return false;
        this.unreported = 0;
      } else if (line) {
        if (!this.begin(line)) return false;
        this.lines.shift();
        this.bytes -= line.length;
      } else return true;
    }
  }

  /** False if nothing was written. The remainder of a partly written line is never dropped, so lines stay whole. */
  private begin(bytes: Buffer): boolean {
    const written = this.output.write(bytes);
    if (written === 0 && bytes.length > 0) return false;
    this.rest = bytes.subarray(written);
    this.busySince = undefined;
    return true;
  }

  private dropQueued(): void {
    this.drop(this.lines.length);
    [this.lines, this.bytes] = [[], 0];
  }

  private drop(lines: number): void {
    this.dropped += lines;
    this.unreported += lines;
  }
}
