import { connect, type Socket } from 'node:net';
import { text } from 'node:stream/consumers';
import { hasCode, messageOf, OperatorError } from '../util/errors.js';
import { controlSocketPath, type Reply, type SocketPath, type StreamLine } from './protocol.js';

const TIMEOUT_MS = 120_000;

async function exchange(stateDir: string, command: string): Promise<string> {
  const socketPath = controlSocketPath(stateDir);
  try {
    const socket = connect(socketPath.path).setTimeout(TIMEOUT_MS, () => {
      socket.destroy(new Error(`no answer within ${TIMEOUT_MS / 1000} s`));
    });
    socket.write(`${command}\n`);
    return await text(socket);
  } finally {
    socketPath.release();
  }
}

function explain(error: unknown, stateDir: string): string {
  if (hasCode(error, 'ENOENT', 'ENOTDIR', 'ECONNREFUSED')) {
    return `bierd is not running with state directory ${stateDir}; start it, or give --state-dir`;
  }
  if (hasCode(error, 'EACCES', 'EPERM'))
    return `permission denied for ${stateDir}; run this as root, or as a member of its control.group`;
  if (error instanceof SyntaxError || hasCode(error, 'ECONNRESET', 'EPIPE')) {
    return 'bierd closed the connection before it had answered; see its log';
  }
  return `cannot talk to bierd in ${stateDir}: ${messageOf(error)}`;
}

/** Runs `status`, `reload` or `show VIEW` (see daemon/show/view-types.ts). Every failure is an OperatorError. */
export async function request<Result = unknown>(stateDir: string, command: string): Promise<Result> {
  let reply: Reply;
  try {
    reply = JSON.parse(await exchange(stateDir, command)) as Reply;
  } catch (error) {
    throw new OperatorError(explain(error, stateDir));
  }
  if ('error' in reply) throw new OperatorError(reply.error);
  return reply.result as Result;
}

async function* linesOf(socket: Socket): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of socket.setEncoding('utf8') as AsyncIterable<string>) {
    const lines = (rest + chunk).split('\n');
    rest = lines.pop() ?? '';
    yield* lines;
  }
  // An error about the command line itself is a plain Reply, without a newline.
  yield rest;
}

/**
 * The items of a stream such as `ping`, as they come. Every failure is an OperatorError. `signal` asks the daemon
 * to finish, and its last items still arrive. Leaving the loop ends the stream at once.
 */
export async function* stream<Item = unknown>(
  stateDir: string,
  name: string,
  args: object,
  signal?: AbortSignal,
): AsyncGenerator<Item> {
  let socketPath: SocketPath | undefined;
  let socket: Socket | undefined;
  const finish = (): void => void socket?.end();
  try {
    socketPath = controlSocketPath(stateDir);
    socket = connect(socketPath.path);
    socket.write(`stream ${name} ${JSON.stringify(args)}\n`);
    if (signal?.aborted) finish();
    signal?.addEventListener('abort', finish);
    for await (const json of linesOf(socket)) {
      const line = JSON.parse(json) as StreamLine;
      if ('error' in line) throw new OperatorError(line.error);
      if ('end' in line) return;
      yield line.item as Item;
    }
  } catch (error) {
    throw error instanceof OperatorError ? error : new OperatorError(explain(error, stateDir));
  } finally {
    signal?.removeEventListener('abort', finish);
    socket?.destroy();
    socketPath?.release();
  }
}
