// Writes to an inherited descriptor without waiting. O_NONBLOCK is never set on it: the shell, or whoever else
// shares it, would get that flag too.
import { constants, fstatSync, ftruncateSync, openSync, writeSync } from 'node:fs';
import { hasCode } from '../util/errors.js';
import { checked, libc, loadLibrary } from './libc.js';
import { MSG_DONTWAIT } from './socket.js';

const POLLOUT = 4;
const SEEK_CUR = 1;
/** A pipe that has room takes this much at once. */
const PIPE_BUF = 4096;

const bind = loadLibrary(null);
const poll = bind<(fds: Buffer, count: number, timeoutMs: number) => number>(
  'int poll(void *, unsigned long, int)',
);
const lseek = bind<(fd: number, offset: number, whence: number) => number>('long lseek(int, long, int)');

export interface Output {
  /** How many bytes were taken: 0 if the reader is behind. Throws if writing fails. */
  write(bytes: Buffer): number;
  /** Holds up the thread until the reader has made room, and says whether it has. */
  waitForRoom(timeoutMs: number): boolean;
}

function hasRoom(fd: number, timeoutMs: number): boolean {
  return poll(Buffer.from(Int32Array.of(fd, POLLOUT).buffer), 1, timeoutMs) > 0;
}

/** All or nothing: a disk that fills may take the first part only. */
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

/** The same pipe or terminal, with flags of its own. Another user's cannot be opened. */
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
