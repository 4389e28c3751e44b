// Pins BPF objects for the next daemon. Programs stay attached without any pin. But the kernel empties an array of
// programs when its last descriptor or pin goes, and XDP then leaves all frames to tc.
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { isBpffs, mountBpffs, pin, unmountBpffs } from '../../linux/bpffs.js';
import { programName, reopen } from '../../linux/libbpf.js';
import { libc } from '../../linux/libc.js';
import type { Reopen } from '../entry.js';

const NAMES = [
  'plan',
  'finish',
  'finishers',
  'bierd_entry',
  'planner',
  'bierd_cpu_entry',
  'cpu_planner',
  'cpu_map',
  'cpu_queues',
];

const directoryIn = (stateDir: string): string => join(stateDir, 'bpf');

/** A draft that a killed daemon left goes too. */
function unpinExcept(directory: string, kept: readonly string[]): void {
  for (const file of readdirSync(directory))
    if (NAMES.includes(file.replace(/_new$/, '')) && !kept.includes(file)) rmSync(join(directory, file));
}

export function pinObjects(
  stateDir: string,
  objects: Readonly<Record<string, { readonly fd: number }>>,
): void {
  const directory = directoryIn(stateDir);
  mountBpffs(directory);
  for (const [name, { fd }] of Object.entries(objects)) pin(fd, join(directory, name));
  unpinExcept(directory, Object.keys(objects));
}

export function removePins(stateDir: string): void {
  const directory = directoryIn(stateDir);
  if (isBpffs(directory)) unpinExcept(directory, []);
  unmountBpffs(directory);
}

/** Opens the objects with these ids, by their pins or else by the ids. */
export function reopener(stateDir: string, ids: Readonly<Record<string, number>>): Reopen {
  return (kind, name) => {
    const id = ids[name];
    return id === undefined ? undefined : reopen(kind, id, join(directoryIn(stateDir), name));
  };
}

/** Whether a program is one of bierd's. Undefined if it can be opened neither by pin nor by id. */
export function isBierdProgram(stateDir: string, id: number): boolean | undefined {
  for (const name of ['bierd_entry', 'plan']) {
    const fd = reopener(stateDir, { [name]: id })('program', name);
    if (fd === undefined) continue;
    try {
      return programName(fd).startsWith('bierd_');
    } finally {
      libc.close(fd);
    }
  }
  return undefined;
}
