// Pins the running programs for the next daemon. They stay attached without any pin, and hold their own maps.
// But the kernel empties `finishers` when its last descriptor or pin goes, and without that map a batch that
// mixes old and new frames cannot be finished.
import { join } from 'node:path';
import { BpfMap, u32 } from '../../linux/bpf-map.js';
import { isBpffs, mountBpffs, pin, unmountBpffs, unpin } from '../../linux/bpffs.js';
import { programName, reopen } from '../../linux/libbpf.js';
import { libc } from '../../linux/libc.js';
import type { ProgramIds } from './saved-state.js';

const NAMES = ['plan', 'finish', 'finishers'] as const;
type Name = (typeof NAMES)[number];

const directoryIn = (stateDir: string): string => join(stateDir, 'bpf');

export function pinPrograms(stateDir: string, fds: Readonly<Record<Name, number>>): void {
  mountBpffs(directoryIn(stateDir));
  for (const name of NAMES) pin(fds[name], join(directoryIn(stateDir), name));
}

export function removePins(stateDir: string): void {
  const directory = directoryIn(stateDir);
  if (isBpffs(directory)) for (const name of NAMES) unpin(join(directory, name));
  unmountBpffs(directory);
}

/** Whether a program is bierd_plan. Also false if it can be opened neither by pin nor by id. */
export function isPlanProgram(stateDir: string, id: number): boolean {
  const fd = reopen('program', id, join(directoryIn(stateDir), 'plan'));
  if (fd === undefined) return false;
  try {
    return programName(fd) === 'bierd_plan';
  } finally {
    libc.close(fd);
  }
}

/** The programs that an earlier daemon left attached. A member is undefined if neither pin nor id opens it. */
export class RunningPrograms {
  readonly planFd: number | undefined;
  readonly finishers: BpfMap | undefined;

  constructor(
    stateDir: string,
    readonly ids: ProgramIds,
  ) {
    const open = (name: Name): number | undefined =>
      reopen(name === 'finishers' ? 'map' : 'program', ids[name], join(directoryIn(stateDir), name));
    const [plan, finish, finishers] = NAMES.map(open);
    this.planFd = plan;
    this.finishers = finishers === undefined ? undefined : BpfMap.owning('finishers', finishers);
    if (finish === undefined) return;
    this.finishers?.set(u32(ids.epoch), u32(finish));
    libc.close(finish);
  }

  /** The caller owns `finishers`, and closes it separately. */
  close(): void {
    if (this.planFd !== undefined) libc.close(this.planFd);
  }
}
