import { Btf } from '../../linux/btf.js';
import { unlessReadOnly } from '../../util/errors.js';
import { abi } from '../abi.js';
import type { Installed } from '../attach.js';
import { LeftPrograms, removePins } from './pins.js';
import type { SavedState } from './saved-state.js';
import { removeSavedState } from './state-writer.js';
import type { Mode } from '../types.js';

/** What an earlier daemon left running, until the first programs of this one have replaced it. */
export interface AdoptedPrograms {
  readonly programs: LeftPrograms | undefined;
  readonly attached: ReadonlyMap<number, Installed>;
  readonly standbys: SavedState['standbys'];
}

export function inherit(
  stateDir: string,
  { programs: ids, standbys }: SavedState,
  programIds: ReadonlyMap<number, number>,
  mode: Mode,
): AdoptedPrograms {
  // Once a program has gone, its id may be another's.
  const isRunning = ids && [...programIds.values()].includes(ids.plan);
  const programs = isRunning ? new LeftPrograms(stateDir, ids) : undefined;
  const attached = new Map<number, Installed>();
  for (const [ifindex, id] of programIds) {
    attached.set(ifindex, { mode, plan: id === ids?.plan ? { fd: programs?.planFd } : {}, finish: {} });
  }
  return { programs, attached, standbys };
}

/** Throws unless libbpf and the objects of both hooks are there, and can be read. */
export function requireObjects(): void {
  new Btf(abi().objectPath.replace(/\.bpf\.o$/, '_tc$&'));
}

/** Removes what a data plane keeps for its successor. */
export function forgetDataplane(stateDir: string): void {
  unlessReadOnly(() => removePins(stateDir));
  unlessReadOnly(() => removeSavedState(stateDir));
}
