// The thread that background.ts starts.
import { serialize } from 'node:v8';
import { parentPort, workerData } from 'node:worker_threads';
import type { Outcome } from './background.js';
import { ConfigError, loadConfig } from './load.js';

function run(path: string): Outcome {
  try {
    // Unlike postMessage's own copying, this keeps a Buffer a Buffer.
    return serialize(loadConfig(path));
  } catch (error) {
    if (error instanceof ConfigError) return error.message;
    throw error;
  }
}

parentPort?.postMessage(run(workerData as string));
