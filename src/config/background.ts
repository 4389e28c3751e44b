// Loads the configuration on a worker thread. A large file takes seconds to check, which would delay hellos
// and keepalives. A file that exhausts the heap ends only that thread.
import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { deserialize } from 'node:v8';
import { Worker } from 'node:worker_threads';
import { hasCode } from '../util/errors.js';
import { loadConfig } from './load.js';
import { ConfigError, fileError } from './problems.js';
import type { Config } from './types.js';

/** A serialised Config, or the message of a ConfigError. */
export type WorkerResult = Uint8Array | string;

/** Up to this size, checking takes less time than starting a thread. */
const SMALL_FILE_BYTES = 64 * 1024;
const MAX_HEAP_MIB = 2048;

/** As loadConfig, but the event loop runs on meanwhile. */
export async function loadConfigInBackground(path: string, maxHeapMib = MAX_HEAP_MIB): Promise<Config> {
  // The size of a pipe is unknown, so the thread reads it. loadConfig explains a wrong path.
  const stats = await stat(path).catch(() => undefined);
  if (!stats || (stats.isFile() && stats.size <= SMALL_FILE_BYTES)) return loadConfig(path);
  const worker = new Worker(new URL('config-worker.js', import.meta.url), {
    workerData: path,
    resourceLimits: { maxOldGenerationSizeMb: maxHeapMib },
  });
  try {
    const [result] = (await once(worker, 'message')) as [WorkerResult];
    if (typeof result === 'string') throw new ConfigError(result);
    return deserialize(result) as Config;
  } catch (error) {
    if (!hasCode(error, 'ERR_WORKER_OUT_OF_MEMORY')) throw error;
    throw fileError(path, `needs more than ${maxHeapMib} MiB to check; shorten it, with ranges such as 5-9`);
  }
}

/** For a reload or a restart. Refuses a pipe or a device, which could keep a running daemon waiting for ever. */
export async function rereadConfig(path: string): Promise<Config> {
  const stats = await stat(path).catch(() => undefined);
  if (stats?.isFIFO() || stats?.isCharacterDevice())
    throw fileError(path, 'is a pipe or a device, and cannot be read again; start bierd with a regular file');
  return loadConfigInBackground(path);
}
