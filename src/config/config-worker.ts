// The thread that background.ts starts.
import { serialize } from 'node:v8';
import { parentPort, workerData } from 'node:worker_threads';
import type { WorkerResult } from './background.js';
import { loadConfig } from './load.js';
import { ConfigError } from './problems.js';

function run(path: string): WorkerResult {
  try {
    // Unlike postMessage's own copying, this keeps a Buffer a Buffer.
    return serialize(loadConfig(path));
  } catch (error) {
    if (error instanceof ConfigError) return error.message;
    throw error;
  }
}

parentPort?.postMessage(run(workerData as string));
