// What a daemon that was killed or restarted has left in the state directory: taken over, or else removed.
import { z } from 'zod';
import type { Config, InstanceConfig } from '../../config/types.js';
import { forgetDataplane } from '../../dataplane/restart/adopted-state.js';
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

const IDENTITIES = 'instances';

export interface AdoptedState {
  readonly changes: readonly Change[];
  /** Both are absent if forwarding could not be adopted, and has been ended. */
  readonly state?: SavedState;
  readonly checkpoints?: CheckpointFile;
}

/** Throws, with the reason, if this version cannot adopt it. */
export function readForwarding(stateDir: string): Required<Omit<AdoptedState, 'changes'>> {
  for (const path of [statePath(stateDir), checkpointsPath(stateDir)]) requireOwnFile(path);
  return { state: readSavedState(stateDir), checkpoints: readCheckpoints(stateDir) };
}

/** Says whether there was anything in the kernel. */
export function removeLeftovers(stateDir: string): boolean {
  const wasAnything = undoLeftovers(stateDir);
  forgetDataplane(stateDir);
  removeCheckpoints(stateDir);
  return wasAnything;
}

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

/** What other routers know an instance by. */
function identityOf({ subDomain, sourceAddress, labels, mvpn }: InstanceConfig): string {
  return [subDomain, sourceAddress, labels?.[4], mvpn?.importTargets, mvpn?.exportTargets].join(' ');
}

/** Those that are gone, or that other routers have to know by something else. */
export function changedInstances(before: Config, after: Config): Set<string> {
  const identities = new Map(after.instances.map((each) => [each.name, identityOf(each)]));
  const changed = before.instances.filter((each) => identities.get(each.name) !== identityOf(each));
  return new Set(changed.map(({ name }) => name));
}

export function checkpointInstances(checkpoints: Checkpoints, { instances }: Config): void {
  checkpoints.save(IDENTITIES, () => instances.map((each) => [each.name, identityOf(each)]));
}

/** The file may have changed meanwhile. Old flows under a new identity could reach another VPN. */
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
