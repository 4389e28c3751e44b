import { unlessReadOnly } from '../../util/errors.js';
import type { Installed } from '../attach.js';
import { RunningPrograms, removePins } from './pins.js';
import type { SavedState } from './saved-state.js';
import { removeSavedState } from './state-writer.js';
import type { Mode } from '../types.js';

/** What an earlier daemon left running, until the first programs of this one have replaced it. */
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
  // Once a program has gone, its id may be another's.
  const isRunning = ids && [...programIds.values()].includes(ids.plan);
  const programs = isRunning ? new RunningPrograms(stateDir, ids) : undefined;
  const attached = new Map<number, Installed>();
  for (const [ifindex, id] of programIds) {
    attached.set(ifindex, { mode, plan: id === ids?.plan ? { fd: programs?.planFd } : {}, finish: {} });
  }
  return { programs, attached, standbys };
}

/** Removes what a data plane keeps for its successor. */
export function forgetDataplane(stateDir: string): void {
  unlessReadOnly(() => removePins(stateDir));
  unlessReadOnly(() => removeSavedState(stateDir));
}
