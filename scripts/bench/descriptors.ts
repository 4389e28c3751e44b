import { readdirSync, readFileSync } from 'node:fs';
import { hasCode } from '../../src/util/errors.js';

/** What the kernel says about each open file of a process, which includes its BPF programs and maps. */
export function descriptorsOf(pid: number): string[] {
  const directory = `/proc/${pid}/fdinfo`;
  return readdirSync(directory).flatMap((fd) => {
    try {
      return readFileSync(`${directory}/${fd}`, 'utf8');
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return []; // It has just been closed.
      throw error;
    }
  });
}
