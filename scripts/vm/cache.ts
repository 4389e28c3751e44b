// What the VM needs from Debian's archive is unpacked once, and kept in build/vm.
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { packageFile } from '../../src/util/package-file.js';
import { OperatorError } from '../../src/util/errors.js';

/** This machine cannot download a part of the VM, or cannot run it. */
export class Unavailable extends OperatorError {}

/** A directory that has all `files`. If it lacks any, `fill` makes it anew, and may use `scratch`. */
export async function cached(
  name: string,
  files: readonly string[],
  fill: (directory: string, scratch: string) => Promise<void>,
): Promise<string> {
  const cache = packageFile('build/vm');
  const kept = join(cache, name);
  if (files.every((file) => existsSync(join(kept, file)))) return kept;

  mkdirSync(cache, { recursive: true });
  const work = mkdtempSync(join(cache, 'unpacking-'));
  try {
    const [directory, scratch] = [join(work, 'result'), join(work, 'scratch')];
    for (const each of [directory, scratch]) mkdirSync(each);
    await fill(directory, scratch);
    rmSync(kept, { recursive: true, force: true });
    renameSync(directory, kept);
    return kept;
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
