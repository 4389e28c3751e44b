import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const ROOT = dirname(createRequire(import.meta.url).resolve('#package'));

/** A file of this installation, as `bin/bierd.js`. */
export function packageFile(path: string): string {
  return join(ROOT, path);
}
