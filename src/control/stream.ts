// Commands that answer with one item after another, as ping does.
import { setMaxListeners } from 'node:events';
import type { ZodType } from 'zod';
import { OperatorError } from '../util/errors.js';

/**
 * The server pulls the next item only when the client has room. Once `signal` aborts, the stream must end promptly,
 * though it may still yield a summary. The type is declared through a method, whose parameters TypeScript checks
 * bivariantly, so that the streams of different services fit in one list.
 */
export type Stream<Host> = {
  open(host: Host, args: unknown, signal: AbortSignal): AsyncIterable<unknown>;
}['open'];

/** A stream whose arguments are checked before it starts. */
export function streamOf<Host, Arguments>(
  schema: ZodType<Arguments>,
  open: (host: Host, args: Arguments, signal: AbortSignal) => AsyncIterable<unknown>,
): Stream<Host> {
  return (host, args, signal) => {
    const { data, error } = schema.safeParse(args);
    if (!error) return open(host, data, signal);
    const [issue] = error.issues;
    throw new OperatorError(`${issue?.path.join('.') || 'arguments'}: ${issue?.message}`);
  };
}

/** Ends a stream with an error if `stopped` aborts, so that the client does not take it for complete. */
export async function* untilStopped(
  stopped: AbortSignal,
  signal: AbortSignal,
  open: (signal: AbortSignal) => AsyncIterable<unknown>,
): AsyncGenerator {
  const either = new AbortController();
  const abort = (): void => either.abort();
  // AbortSignal.any would leak an entry for every stream on the long-lived signal.
  for (const each of [stopped, signal]) each.addEventListener('abort', abort);
  try {
    if (!stopped.aborted && !signal.aborted) yield* open(either.signal);
    stopped.throwIfAborted();
  } finally {
    stopped.removeEventListener('abort', abort);
  }
}

/** A controller for `untilStopped`, without Node's limit on listeners. */
export function stopController(): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  return controller;
}
