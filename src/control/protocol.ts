// A client sends one command as a line of text. The daemon answers with one JSON Reply, and closes.
// `stream NAME JSON` is answered with a StreamLine per line instead. The client ends a stream by closing its side.
import { closeSync, constants, openSync } from 'node:fs';

export const DEFAULT_STATE_DIR = '/run/bierd';
export const SOCKET_NAME = 'control.sock';
export const MAX_REQUEST_BYTES = 4096;
/** Makes `bierd --check` also test adoption. It is not an option, since an older bierd would reject that. */
export const SUCCESSOR_VARIABLE = 'BIERD_CHECK_SUCCESSION';

/** Opens a directory that may be searched but not read. Node has no name for it. */
const O_PATH = 0o10000000;

export type Reply = { readonly result: unknown } | { readonly error: string };

export type StreamLine = { readonly item: unknown } | { readonly end: true } | { readonly error: string };

export interface SocketPath {
  readonly path: string;
  release(): void;
}

/** A socket's path may be 107 bytes long. Going through the open directory lifts that limit. */
export function controlSocketPath(stateDir: string): SocketPath {
  const fd = openSync(stateDir, O_PATH | constants.O_DIRECTORY);
  return { path: `/proc/self/fd/${fd}/${SOCKET_NAME}`, release: () => closeSync(fd) };
}
