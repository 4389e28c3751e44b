import { closeSync, openSync, readSync } from 'node:fs';
import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { hasCode, messageOf } from '../util/errors.js';
import { fileError, locatedError } from './problems.js';

const MIB = 1 << 20;
const MAX_FILE_BYTES = 32 * MIB;

function whyUnreadable(error: unknown): string {
  if (hasCode(error, 'ENOENT', 'ENOTDIR')) return 'no such file; check the path';
  if (hasCode(error, 'EISDIR')) return 'is a directory; name the YAML file itself';
  if (hasCode(error, 'EACCES', 'EPERM')) return 'permission denied; make the file readable by this user';
  return `cannot be read (${messageOf(error)}); name a readable YAML file`;
}

/** Stops just past the size limit, because pipes and devices do not tell their size. */
export function readBytes(path: string): Buffer {
  const chunks: Buffer[] = [];
  const buffer = Buffer.alloc(MIB);
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, 'r');
    for (let total = 0; total <= MAX_FILE_BYTES;) {
      const count = readSync(descriptor, buffer);
      if (count === 0) break;
      chunks.push(Buffer.from(buffer.subarray(0, count)));
      total += count;
    }
    return Buffer.concat(chunks);
  } catch (error) {
    throw fileError(path, whyUnreadable(error));
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

/**
 * Decodes UTF-8, or UTF-16 with a byte-order mark, and ends each line in LF. Invalid bytes become U+FFFD,
 * which is harmless in a comment, and which yaml/tree.ts refuses in a key or value.
 */
export function decodeText(bytes: Buffer, fileName: string): string {
  if (bytes.length > MAX_FILE_BYTES) {
    throw fileError(
      fileName,
      `is larger than ${MAX_FILE_BYTES / MIB} MiB; check the path, or shorten the file`,
    );
  }
  const text = legacyHookDecode(bytes)
    .replace(/^\ufeff+/, '')
    .replace(/\r\n?/g, '\n');
  const offset = text.search(/[^\P{Cc}\t\n\x85]/u);
  if (offset < 0) return text;
  const what =
    text[offset] === '\0'
      ? 'NUL character, as in UTF-32, or in UTF-16 without a byte-order mark'
      : 'control character';
  throw locatedError(fileName, text, [
    { offset, path: [], message: `${what}; save the file as plain UTF-8 text` },
  ]);
}
