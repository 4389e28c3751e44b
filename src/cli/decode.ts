import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { loadConfig } from '../config/load.js';
import { codePointsOf } from '../decode/code-points.js';
import { Decoder } from '../decode/decoder.js';
import type { CaptureRecord } from '../decode/files/format.js';
import { CaptureReader } from '../decode/files/reader.js';
import { formatJson, formatText } from '../decode/output.js';
import { MalformedError } from '../net/bytes.js';
import { hasCode, OperatorError } from '../util/errors.js';

export interface DecodeOptions {
  readonly json?: true;
  readonly config?: string;
  readonly firstLabel?: readonly number[];
}

/** Yields each chunk's text at once, so that a live capture is shown as it arrives. */
export async function* explain(
  chunks: AsyncIterable<Buffer>,
  name: string,
  options: DecodeOptions,
): AsyncGenerator<string> {
  const config = options.config === undefined ? undefined : loadConfig(options.config);
  const decoder = new Decoder(codePointsOf(config), options.firstLabel);
  const format = options.json ? formatJson : formatText;
  const reader = new CaptureReader();
  let text = '';
  const add = (records: Iterable<CaptureRecord>): void => {
    for (const record of records) text += format(decoder.decode(record));
  };
  try {
    for await (const chunk of chunks) {
      add(reader.push(chunk));
      yield text;
      text = '';
    }
    add(reader.end());
    yield text;
  } catch (error) {
    if (!(error instanceof MalformedError)) throw error;
    yield text;
    const place = decoder.frames > 0 ? ` after frame ${decoder.frames}` : '';
    throw new OperatorError(`cannot read ${name}${place}: ${error.message}`);
  }
}

/** Stops early, and quietly, if the reader leaves, as `head` does. */
export async function print(output: AsyncIterable<string | Buffer>): Promise<void> {
  await pipeline(output, process.stdout, { end: false }).catch((error: unknown) => {
    if (!hasCode(error, 'EPIPE')) throw error;
  });
}

async function* chunksOf(file: string): AsyncGenerator<Buffer> {
  try {
    yield* file === '-' ? process.stdin : createReadStream(file);
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) throw new OperatorError(`${file}: no such file; check the path`);
    if (hasCode(error, 'EISDIR')) throw new OperatorError(`${file} is a directory; name the capture itself`);
    throw error;
  }
}

export async function decode(file: string, options: DecodeOptions): Promise<void> {
  if (file === '-' && process.stdin.isTTY) throw new OperatorError('name a capture file, or pipe one in');
  await print(explain(chunksOf(file), file === '-' ? 'standard input' : file, options));
}
