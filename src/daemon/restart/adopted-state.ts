// Adopts the state that a killed or restarted daemon has left behind, or removes it if it cannot be adopted.
import { z } from 'zod';
import type { Config, InstanceConfig } from '../../config/types.js';
import { forgetDataplane } from '../../dataplane/restart/forget.js';
import { readSavedState, type SavedState, statePath } from '../../dataplane/restart/saved-state.js';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import type { Change } from '../kernel/journal.js';
import { endForwarding, findLeftovers, undoLeftovers } from './leftovers.js';
import {
  type CheckpointFile,
  type Checkpoints,
  checkpointsPath,
  readCheckpoints,
  removeCheckpoints,
} from './checkpoints.js';
import { requireOwnFile } from './state-dir.js';

/** The name of the checkpoint with each instance's identity. */
const IDENTITIES = 'instances';

export interface AdoptedState {
  readonly changes: readonly Change[];
  /** `state` and `checkpoints` are absent if forwarding could not be adopted, and has been stopped. */
  readonly state?: SavedState;
  readonly checkpoints?: CheckpointFile;
}

/** Reads the forwarding state and the checkpoints. Throws, with the reason, if this version cannot adopt them. */
export function readForwarding(stateDir: string): Required<Omit<AdoptedState, 'changes'>> {
  for (const path of [statePath(stateDir), checkpointsPath(stateDir)]) requireOwnFile(path);
  return { state: readSavedState(stateDir), checkpoints: readCheckpoints(stateDir) };
}

/** Undoes the kernel changes and removes the state files. Returns whether there were any changes. */
export function removeLeftovers(stateDir: string): boolean {
  const wasAnything = undoLeftovers(stateDir);
  forgetDataplane(stateDir);
  removeCheckpoints(stateDir);
  return wasAnything;
}

/** Undefined after a clean stop. If forwarding cannot be adopted, stops it and returns only the remaining changes. */
export function adoptState(stateDir: string, log: Log): AdoptedState | undefined {
  const leftovers = findLeftovers(stateDir);
  const { changes } = leftovers;
  let { obstacle } = leftovers;
  if (changes.length > 0 && obstacle === undefined) {
    try {
      return { changes, ...readForwarding(stateDir) };
    } catch (error) {
      obstacle = messageOf(error);
    }
  }
  if (obstacle !== undefined)
    log.warn({ reason: obstacle }, 'cannot adopt what the last daemon left; rebuilding');
  const kept = endForwarding(changes);
  forgetDataplane(stateDir);
  removeCheckpoints(stateDir);
  return kept.length > 0 ? { changes: kept } : undefined;
}

/** The values by which other routers identify an instance. The text is a stored format. */
function identityOf({ subDomain, sourceAddress, labels, mvpn }: InstanceConfig): string {
  return [subDomain, sourceAddress, labels?.[4], mvpn?.importTargets, mvpn?.exportTargets].join(' ');
}

/** The names of the instances that were removed, or whose identity changed. */
export function changedInstances(before: Config, after: Config): Set<string> {
  const identities = new Map(after.instances.map((each) => [each.name, identityOf(each)]));
  const changed = before.instances.filter((each) => identities.get(each.name) !== identityOf(each));
  return new Set(changed.map(({ name }) => name));
}

export function checkpointInstances(checkpoints: Checkpoints, { instances }: Config): void {
  checkpoints.save(IDENTITIES, () => instances.map((each) => [each.name, identityOf(each)]));
}

/**
 * Drops the flows and roots of instances whose identity changed while no daemon ran. Old flows under a new identity
 * could reach another VPN.
 */
export function withoutChangedInstances(
  state: SavedState,
  checkpoints: Checkpoints,
  config: Config,
): SavedState {
  const before = new Map(checkpoints.restore(IDENTITIES, z.array(z.tuple([z.string(), z.string()]))));
  const same = config.instances.filter((each) => before.get(each.name) === identityOf(each));
  const names = new Set(same.map(({ name }) => name));
  return {
    ...state,
    tables: { ...state.tables, roots: state.tables.roots.filter(({ instance }) => names.has(instance)) },
    flows: new Map([...state.flows].filter(([, { instance }]) => names.has(instance))),
  };
}
