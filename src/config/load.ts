import { loadDocument, parseDocument } from './document.js';
import { configSchema } from './schema.js';
import type { Config } from './types.js';

/** Throws a ConfigError that lists what is wrong. */
export function loadConfig(path: string): Config {
  return loadDocument(path, configSchema);
}

/** `fileName` is only for messages. */
export function parseConfig(bytes: Buffer, fileName: string): Config {
  return parseDocument(bytes, fileName, configSchema);
}
