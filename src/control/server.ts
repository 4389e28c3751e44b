import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { pipeline } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf, OperatorError } from '../util/errors.js';
import type { Log } from '../util/log.js';
import { controlSocketPath, MAX_REQUEST_BYTES, type Reply, type StreamLine } from './protocol.js';

const MAX_CLIENTS = 128;
const IDLE_MS = 30_000;
/** Input after the command is read and discarded up to this limit, so that the client can still read the answer. */
const MAX_RECEIVED_BYTES = 1 << 20;
const CHUNK_LENGTH = 1 << 16;

export interface CommandHandlers {
  /** May return a promise. A list may be any iterable. */
  answer(command: string): unknown;
  /** `signal` aborts when the client closes its side, or disconnects. */
  stream(name: string, args: unknown, signal: AbortSignal): AsyncIterable<unknown>;
}

export interface ControlServer {
  close(): void;
}

function readCommand(socket: Socket): Promise<string> {
  return new Promise((resolve, reject) => {
    let received = Buffer.alloc(0);
    socket.once('end', () => reject(new OperatorError('a command must end with a newline')));
    socket.on('data', function onData(chunk: Buffer) {
      received = Buffer.concat([received, chunk]);
      const end = received.subarray(0, MAX_REQUEST_BYTES).indexOf('\n');
      if (end < 0 && received.length < MAX_REQUEST_BYTES) return;
      socket.off('data', onData);
      if (end < 0) reject(new OperatorError(`a command may be at most ${MAX_REQUEST_BYTES} bytes long`));
      else resolve(received.toString('utf8', 0, end).trim());
    });
  });
}

function isList(value: unknown): value is Iterable<unknown> {
  return typeof value === 'object' && value !== null && Symbol.iterator in value;
}

/** A long list is written in chunks, and yields to the event loop between them so that the protocols keep running. */
async function* encodeReply(reply: Reply): AsyncGenerator<string> {
  if (!('result' in reply) || !isList(reply.result)) {
    yield JSON.stringify(reply);
    return;
  }
  let chunk = '{"result":[';
  let separator = '';
  for (const row of reply.result) {
    chunk += separator + JSON.stringify(row);
    separator = ',';
    if (chunk.length < CHUNK_LENGTH) continue;
    yield chunk;
    chunk = '';
    await nextTurn();
  }
  yield `${chunk}]}`;
}

function failure(error: unknown, log: Log): { error: string } {
  if (!(error instanceof OperatorError)) log.error({ err: error }, 'a control command failed');
  return { error: messageOf(error) };
}

function parseArguments(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    throw new OperatorError('the arguments are not JSON');
  }
}

async function* encodeStream(open: () => AsyncIterable<unknown>, log: Log): AsyncGenerator<string> {
  const encode = (line: StreamLine): string => `${JSON.stringify(line)}\n`;
  try {
    for await (const item of open()) yield encode({ item });
    yield encode({ end: true });
  } catch (error) {
    yield encode(failure(error, log));
  }
}

function whenClientEnds(socket: Socket): AbortSignal {
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  if (socket.readableEnded || socket.destroyed) abort();
  socket.once('end', abort).once('close', abort);
  return controller.signal;
}

async function serve(socket: Socket, handlers: CommandHandlers, log: Log): Promise<void> {
  socket.on('error', (error) => log.debug({ error: error.message }, 'lost a control client'));
  socket.on('timeout', () => socket.destroy()).setTimeout(IDLE_MS);
  socket.on('data', () => socket.bytesRead > MAX_RECEIVED_BYTES && socket.destroy());
  let output: AsyncIterable<string>;
  try {
    const command = await readCommand(socket);
    socket.setTimeout(0);
    const [, name, json = '{}'] = /^stream (\S+)(?: (.*))?$/s.exec(command) ?? [];
    if (name === undefined) {
      output = encodeReply({ result: await handlers.answer(command) });
      socket.setTimeout(IDLE_MS);
    } else {
      // A stream may be silent for long, and its reader must not keep a stopped daemon alive.
      const signal = whenClientEnds(socket.unref());
      output = encodeStream(() => handlers.stream(name, parseArguments(json), signal), log);
    }
  } catch (error) {
    output = encodeReply(failure(error, log));
    socket.setTimeout(IDLE_MS);
  }
  // A failure has destroyed the socket, and was logged above.
  await pipeline(output, socket).catch(() => undefined);
}

/** Only the daemon's own user can connect, until ControlAccess lets a group in. */
export async function listenForCommands(
  stateDir: string,
  handlers: CommandHandlers,
  log: Log,
): Promise<ControlServer> {
  const socketPath = controlSocketPath(stateDir);
  const server = createServer({ allowHalfOpen: true }, (socket) => void serve(socket, handlers, log));
  server.maxConnections = MAX_CLIENTS;
  const umask = process.umask(0o177);
  server.listen(socketPath.path);
  process.umask(umask);
  await once(server, 'listening').catch((error: unknown) => {
    throw new OperatorError(`cannot listen in ${stateDir} (${messageOf(error)}); give another --state-dir`);
  });
  server.on('error', (error) => log.warn({ error: error.message }, 'cannot accept a control client'));
  return {
    close() {
      server.close();
      socketPath.release();
    },
  };
}
