import { open } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import type { CaptureArguments, CaptureItem, SentFrame } from '../daemon/show/capture.js';
import { stream } from '../control/client.js';
import { type FrameToWrite, PcapngWriter } from '../decode/files/pcapng-writer.js';
import { printable } from '../util/text.js';
import { explain, print } from './decode.js';
import { INTERRUPTS } from './program.js';

export interface CaptureOptions extends CaptureArguments {
  readonly stateDir: string;
  readonly write?: string;
  readonly durationMs?: number;
}

function commentsOf({ dropped, problem }: SentFrame): string[] {
  if (problem === undefined) return dropped ? ['dropped'] : [];
  return [`${dropped ? 'dropped' : 'problem'}: ${problem}`];
}

function toRecord(frame: SentFrame): FrameToWrite {
  return {
    bytes: Buffer.from(frame.base64, 'base64'),
    length: frame.length,
    nanoseconds: BigInt(frame.nanoseconds),
    interface: frame.port,
    direction: frame.direction,
    comments: commentsOf(frame),
  };
}

/** Yields the bytes of a pcapng file, starting once the router has begun to capture. */
async function* record({
  stateDir,
  durationMs,
  ...args
}: Omit<CaptureOptions, 'write'>): AsyncGenerator<Buffer> {
  const finish = new AbortController();
  // Each signal is handled only once, so that a second one ends a command whose reader is stuck.
  for (const signal of INTERRUPTS) process.once(signal, () => finish.abort());
  const writer = new PcapngWriter();
  for await (const item of stream<CaptureItem>(stateDir, 'capture', args, finish.signal)) {
    if (item.kind === 'frames') {
      yield Buffer.concat(item.frames.map((frame) => writer.frame(toRecord(frame))));
    } else if (item.kind === 'started') {
      if (durationMs !== undefined) setTimeout(() => finish.abort(), durationMs).unref();
      yield writer.start(item.ports);
      console.error(printable(`Capturing on ${args.ports?.join(', ') ?? 'all ports'}.`));
    } else {
      console.error(`Frames captured: ${item.captured}. Missed, as they came too fast: ${item.missed}.`);
    }
  }
}

/**
 * Opens the file only once the capture has started, so that a refused capture leaves an earlier file intact.
 * The mode is 0600 because the file holds users' traffic.
 */
async function save(bytes: AsyncGenerator<Buffer>, path: string): Promise<void> {
  try {
    const first = await bytes.next();
    if (first.done) return;
    const file = (await open(path, 'w', 0o600)).createWriteStream();
    file.write(first.value);
    await pipeline(bytes, file);
  } finally {
    await bytes.return(undefined);
  }
}

export async function capture({ write, ...options }: CaptureOptions): Promise<void> {
  const bytes = record(options);
  if (write !== undefined && write !== '-') await save(bytes, write);
  else await print(process.stdout.isTTY ? explain(bytes, 'the capture', {}) : bytes);
}
