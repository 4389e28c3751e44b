// Commands that answer with one item after another, as ping does.
import { setMaxListeners } from 'node:events';
import type { ZodType } from 'zod';
import { OperatorError } from '../util/errors.js';

/**
 * The next item is asked for only when the client has room. Once `signal` aborts, it must end promptly; it may
 * still yield a summary. Declared through a method, so that the stream of any service fits in one list.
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
  // AbortSignal.any would leave a trace of every stream on the long-lived signal.
  for (const each of [stopped, signal]) each.addEventListener('abort', abort);
  try {
    if (!stopped.aborted && !signal.aborted) yield* open(either.signal);
    stopped.throwIfAborted();
  } finally {
    stopped.removeEventListener('abort', abort);
  }
}

/** For `untilStopped`: any number of streams may listen. */
export function stopController(): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  return controller;
}
