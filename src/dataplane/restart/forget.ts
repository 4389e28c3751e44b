import { unlessReadOnly } from '../../util/errors.js';
import { removePins } from './pins.js';
import { removeSavedState } from './state-writer.js';

/** Removes the pins and the saved state, so that the next daemon adopts nothing. */
export function forgetDataplane(stateDir: string): void {
  unlessReadOnly(() => removePins(stateDir));
  unlessReadOnly(() => removeSavedState(stateDir));
}
