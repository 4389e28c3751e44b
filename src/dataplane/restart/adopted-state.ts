import { unlessReadOnly } from '../../util/errors.js';
import type { Installed } from '../attach.js';
import { RunningPrograms, removePins } from './pins.js';
import type { SavedState } from './saved-state.js';
import { removeSavedState } from './state-writer.js';
import type { Mode } from '../types.js';

/** The programs that an earlier daemon left running, until this daemon's first generation has replaced them. */
export interface AdoptedPrograms {
  readonly programs: RunningPrograms | undefined;
  readonly attached: ReadonlyMap<number, Installed>;
  readonly standbys: SavedState['standbys'];
}

export function adoptPrograms(
  stateDir: string,
  { programs: ids, standbys }: SavedState,
  programIds: ReadonlyMap<number, number>,
  mode: Mode,
): AdoptedPrograms {
  // The kernel reuses the id of a program that has gone, so only an attached program's id is trusted.
  const isRunning = ids && [...programIds.values()].includes(ids.plan);
  const programs = isRunning ? new RunningPrograms(stateDir, ids) : undefined;
  const attached = new Map<number, Installed>();
  for (const [ifindex, id] of programIds) {
    attached.set(ifindex, { mode, plan: id === ids?.plan ? { fd: programs?.planFd } : {}, finish: {} });
  }
  return { programs, attached, standbys };
}

/** Removes the pins and the saved state, so that the next daemon adopts nothing. */
export function forgetDataplane(stateDir: string): void {
  unlessReadOnly(() => removePins(stateDir));
  unlessReadOnly(() => removeSavedState(stateDir));
}
