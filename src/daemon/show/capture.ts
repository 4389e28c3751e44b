// The stream behind `bierctl capture`. A slow client misses frames; it never holds up forwarding.
import { z } from 'zod';
import type { CapturedFrame } from '../../dataplane/capture.js';
import { familyOf, isMulticast, parseAddress } from '../../net/address.js';
import { OperatorError } from '../../util/errors.js';
import { streamOf } from '../../control/stream.js';
import type { Core } from '../context/core.js';

const MAX_WAITING_FRAMES = 16_384;
const MAX_WAITING_BYTES = 16 << 20;
const FRAMES_PER_ITEM = 256;

const address = z.string().transform(parseAddress).pipe(z.string('write an IPv4 or IPv6 address'));

const captureArguments = z
  .strictObject({
    ports: z.array(z.string()).min(1),
    direction: z.enum(['in', 'out']),
    problemsOnly: z.boolean(),
    source: address.refine((source) => !isMulticast(source), 'write a unicast address'),
    group: address.refine(isMulticast, 'write a multicast address'),
    oneIn: z.int().min(1).max(0xffffffff),
    snapLength: z.int().min(1),
    count: z.int().min(1),
  })
  .partial();
export type CaptureArguments = z.output<typeof captureArguments>;

export interface SentFrame extends Pick<CapturedFrame, 'direction' | 'length' | 'dropped' | 'problem'> {
  /** Since the Unix epoch, in decimal. */
  readonly nanoseconds: string;
  readonly port: string;
  readonly base64: string;
}

export type CaptureItem =
  | { readonly kind: 'started'; readonly ports: readonly string[] }
  | { readonly kind: 'frames'; readonly frames: readonly SentFrame[] }
  | { readonly kind: 'ended'; readonly captured: number; readonly missed: number };

/** Frames that wait for the client. */
class Backlog {
  captured = 0;
  /** Valid only after `close`. */
  missed: number;
  private readonly frames: SentFrame[] = [];
  private bytes = 0;
  private isClosed = false;
  private wake: (() => void) | undefined;

  /** `lostInKernel` reads the counter of frames that the kernel could not pass to the daemon. */
  constructor(
    private readonly count: number,
    private readonly lostInKernel: () => number,
  ) {
    this.missed = -lostInKernel();
  }

  add({ nanoseconds, port, frame, ...rest }: CapturedFrame): void {
    if (this.isClosed) return;
    if (this.frames.length >= MAX_WAITING_FRAMES || this.bytes >= MAX_WAITING_BYTES)
      return void this.missed++;
    const base64 = frame.toString('base64');
    this.frames.push({ ...rest, nanoseconds: String(nanoseconds), port: port.name, base64 });
    this.bytes += base64.length;
    if (++this.captured === this.count) this.close();
    this.wake?.();
  }

  close(): void {
    if (this.isClosed) return;
    this.missed += this.lostInKernel();
    this.isClosed = true;
    this.wake?.();
  }

  /** Ends once the backlog is closed and empty. */
  async *batches(): AsyncGenerator<SentFrame[]> {
    while (this.frames.length > 0 || !this.isClosed) {
      const batch = this.frames.splice(0, FRAMES_PER_ITEM);
      for (const { base64 } of batch) this.bytes -= base64.length;
      if (batch.length > 0) yield batch;
      else await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }
}

function check(
  { ports = [], direction, problemsOnly, source, group }: CaptureArguments,
  known: string[],
): void {
  const unknown = ports.find((name) => !known.includes(name));
  if (unknown !== undefined) throw new OperatorError(`${unknown} is not a port; see bierctl show interfaces`);
  if (source !== undefined && group !== undefined && familyOf(source) !== familyOf(group)) {
    throw new OperatorError('the source and the group are of different families');
  }
  if (problemsOnly && direction === 'out') {
    throw new OperatorError('drops are seen on incoming frames; leave out the direction');
  }
}

async function* capture(
  core: Core,
  args: CaptureArguments,
  signal: AbortSignal,
): AsyncGenerator<CaptureItem> {
  const { dataplane, ports } = core;
  const roles = ['core', 'access', 'host', 'daemon'] as const;
  const names = roles.flatMap((role) => ports.withRole(role).map(({ name }) => name));
  check(args, names);
  const { count = Infinity, ...filter } = args;
  const backlog = new Backlog(count, () => dataplane.counters()['capture-lost'] ?? 0);
  const stop = await dataplane.capture(filter, (frame) => backlog.add(frame));
  try {
    if (signal.aborted) backlog.close();
    signal.addEventListener('abort', () => backlog.close());
    yield { kind: 'started', ports: filter.ports ?? names };
    for await (const frames of backlog.batches()) yield { kind: 'frames', frames };
  } finally {
    await stop();
  }
  yield { kind: 'ended', captured: backlog.captured, missed: backlog.missed };
}

export const captureStream = streamOf(captureArguments, capture);
