// Writes to an inherited descriptor without waiting. O_NONBLOCK is never set on it: the shell, or whoever else
// shares it, would get that flag too.
import { constants, fstatSync, ftruncateSync, openSync, writeSync } from 'node:fs';
import { hasCode } from '../util/errors.js';
import { checked, libc, loadLibrary } from './libc.js';
import { MSG_DONTWAIT } from './socket.js';

const POLLOUT = 4;
const SEEK_CUR = 1;
/** A writable pipe accepts this many bytes without blocking. */
const PIPE_BUF = 4096;

const bind = loadLibrary(null);
const poll = bind<(fds: Buffer, count: number, timeoutMs: number) => number>(
  'int poll(void *, unsigned long, int)',
);
const lseek = bind<(fd: number, offset: number, whence: number) => number>('long lseek(int, long, int)');

export interface Output {
  /** Returns the number of bytes written: 0 if the reader is behind. Throws if writing fails. */
  write(bytes: Buffer): number;
  /** Blocks until the descriptor is writable. Returns false on timeout. */
  waitForRoom(timeoutMs: number): boolean;
}

function hasRoom(fd: number, timeoutMs: number): boolean {
  return poll(Buffer.from(Int32Array.of(fd, POLLOUT).buffer), 1, timeoutMs) > 0;
}

/** Writes all or nothing: a partial write to a full disk is truncated away. */
function writeToFile(fd: number, bytes: Buffer): number {
  const written = writeSync(fd, bytes);
  if (written === bytes.length) return written;
  try {
    ftruncateSync(fd, fstatSync(fd).size - written);
  } catch {
    return written; // The file is append-only.
  }
  lseek(fd, -written, SEEK_CUR);
  throw new Error('the disk is full');
}

/** Opens the same pipe or terminal again, to get separate flags. Undefined if it belongs to another user. */
function reopen(fd: number): number | undefined {
  try {
    return openSync(`/proc/self/fd/${fd}`, constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  } catch {
    return undefined;
  }
}

function writerFor(fd: number): Output['write'] {
  const status = fstatSync(fd);
  if (status.isFile()) return (bytes) => writeToFile(fd, bytes);
  if (status.isSocket()) return (bytes) => checked(libc.send(fd, bytes, bytes.length, MSG_DONTWAIT), 'send');
  const own = reopen(fd);
  if (own !== undefined) return (bytes) => writeSync(own, bytes);
  return (bytes) => (hasRoom(fd, 0) ? writeSync(fd, bytes.subarray(0, PIPE_BUF)) : 0);
}

export function openOutput(fd: number): Output {
  const write = writerFor(fd);
  return {
    write(bytes) {
      try {
        return write(bytes);
      } catch (error) {
        if (hasCode(error, 'EAGAIN', 'EINTR')) return 0;
        throw error;
      }
    },
    waitForRoom: (timeoutMs) => hasRoom(fd, timeoutMs),
  };
}
