import { isUtf8 } from 'node:buffer';
import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { hasCode, messageOf } from '../util/errors.js';
import { fileError, locatedError } from './problems.js';

const MIB = 1 << 20;
export const MAX_FILE_BYTES = 32 * MIB;
const PIPE_PATIENCE_MS = 5000;
const PIPE_POLL_MS = 5;

function whyUnreadable(error: unknown): string {
  if (hasCode(error, 'ENOENT', 'ENOTDIR')) return 'no such file; check the path';
  if (hasCode(error, 'EISDIR')) return 'is a directory; name the YAML file itself';
  if (hasCode(error, 'EAGAIN'))
    return `has not ended within ${PIPE_PATIENCE_MS / 1000} s; name a regular file`;
  if (hasCode(error, 'EACCES', 'EPERM')) return 'permission denied; make the file readable by this user';
  return `cannot be read (${messageOf(error)}); name a readable YAML file`;
}

/** Waits for the writer of a pipe, but only until the deadline. */
function readBy(deadline: number, descriptor: number, buffer: Buffer): number {
  for (;;) {
    try {
      return readSync(descriptor, buffer);
    } catch (error) {
      if (!hasCode(error, 'EAGAIN') || performance.now() > deadline) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, PIPE_POLL_MS);
    }
  }
}

/** Stops just past the size limit: pipes and devices do not tell their size. */
export function readBytes(path: string): Buffer {
  const chunks: Buffer[] = [];
  const buffer = Buffer.alloc(MIB);
  let descriptor: number | undefined;
  try {
    // Opening a named pipe would otherwise wait for a writer.
    descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const deadline = performance.now() + PIPE_PATIENCE_MS;
    for (let total = 0; total <= MAX_FILE_BYTES;) {
      const count = readBy(deadline, descriptor, buffer);
      if (count === 0) break;
      chunks.push(Buffer.from(buffer.subarray(0, count)));
      total += count;
    }
    if (chunks.length === 0 && fstatSync(descriptor).isFIFO()) throw new Error('nothing writes to this pipe');
    return Buffer.concat(chunks);
  } catch (error) {
    throw fileError(path, whyUnreadable(error));
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

/** By the byte-order mark, or else by the zero byte of a first ASCII character (YAML 1.2 §5.2). */
function decodeUnicode(bytes: Buffer): string {
  const mark = bytes.toString('hex', 0, 2);
  if (bytes.length % 2 === 0) {
    if (mark === 'feff' || bytes[0] === 0) return Buffer.from(bytes).swap16().toString('utf16le');
    if (mark === 'fffe' || bytes[1] === 0) return bytes.toString('utf16le');
  }
  // A comment saved in a legacy code page does no harm. In a value, the replacement character is refused.
  return bytes.toString('utf8');
}

/** The text without a byte-order mark, each line ending in LF. */
export function decodeText(bytes: Buffer, fileName: string): string {
  if (bytes.length > MAX_FILE_BYTES) {
    throw fileError(
      fileName,
      `is larger than ${MAX_FILE_BYTES / MIB} MiB; check the path, or shorten the file`,
    );
  }
  const text = decodeUnicode(bytes)
    .replace(/^\ufeff+/, '')
    .replace(/\r\n?/g, '\n');
  const offset = text.search(/[^\P{Cc}\t\n\x85]/u);
  if (offset < 0) return text;
  const what =
    text[offset] === '\0' || !isUtf8(bytes) ? 'this is not UTF-8 or UTF-16 text' : 'control character';
  throw locatedError(fileName, text, [
    { offset, path: [], message: `${what}; save the file as plain UTF-8 text` },
  ]);
}
