// All that the daemon prints goes through one queue to standard error.
import { Writable } from 'node:stream';
import { openOutput } from '../../linux/output.js';
import { type Clock, systemClock } from '../../util/clock.js';
import { type Backlog, LogQueue } from './queue.js';

const STANDARD_ERROR = 2;
/** Carries a Backlog through `bierctl restart`, as `COUNT:BASE64`. */
const BACKLOG_VARIABLE = 'BIERD_LOG_BACKLOG';
/** Well below what the kernel allows a variable. */
const MAX_CARRIED_BYTES = 1 << 16;

export interface StandardError {
  write(line: string): void;
  counters(): Record<string, number>;
  /** Flushes, and passes the backlog on in the environment. To be called before the process is replaced. */
  handOver(): void;
}

/** A log that cannot be written must not keep the process alive. */
const backgroundClock: Clock = {
  now: () => systemClock.now(),
  after(delayMs, callback) {
    const timer = setTimeout(callback, delayMs).unref();
    return { cancel: () => clearTimeout(timer) };
  },
};

/** A warning in pino's format, which is written at any log level. */
function reportDropped(dropped: number): string {
  const msg = 'dropped lines while the log could not be written';
  return `${JSON.stringify({ level: 'warn', time: new Date(), dropped, msg })}\n`;
}

function takeBacklog(): Backlog {
  const [, count = '0', rest = ''] = /^(\d{1,15}):(.*)$/.exec(process.env[BACKLOG_VARIABLE] ?? '') ?? [];
  delete process.env[BACKLOG_VARIABLE];
  return { unreported: Number(count), rest: Buffer.from(rest, 'base64') };
}

/** Node's own streams block on a terminal, and set O_NONBLOCK on a pipe as soon as they are accessed. */
function replaceStandardStreams(queue: LogQueue): void {
  for (const name of ['stdout', 'stderr']) {
    const value = new Writable({
      write(chunk: Buffer, _, done) {
        queue.write(chunk.toString());
        done();
      },
    });
    Object.defineProperty(process, name, { value });
  }
}

/** To be called once, and before pino is imported, since pino accesses Node's streams. */
export function openStandardError(): StandardError {
  const queue = new LogQueue(openOutput(STANDARD_ERROR), backgroundClock, reportDropped, takeBacklog());
  replaceStandardStreams(queue);
  process.on('exit', () => queue.flush());
  return {
    write: (line) => queue.write(line),
    counters: () => ({ 'log-dropped': queue.dropped }),
    handOver() {
      const { unreported, rest } = queue.flush();
      const carried = rest.subarray(-MAX_CARRIED_BYTES).toString('base64');
      process.env[BACKLOG_VARIABLE] = `${unreported}:${carried}`;
    },
  };
}
