// What a daemon that was killed or restarted has left in the state directory: taken over, or else removed.
import { z } from 'zod';
import type { Config, InstanceConfig } from '../config/types.js';
import { forgetDataplane } from '../dataplane/inheritance.js';
import { readSavedState, type SavedState, statePath } from '../dataplane/saved-state.js';
import { messageOf } from '../net/errors.js';
import type { Log } from '../net/log.js';
import {
  type Change,
  DamagedJournal,
  journalPath,
  readJournal,
  requireOwnFile,
  undoInstead,
  undoLeftovers,
} from './journal.js';
import { type MemoFile, type Memos, memosPath, readMemos, removeMemos } from './memos.js';
import { recognizeLeftovers } from './salvage.js';

const IDENTITIES = 'instances';

export interface Inheritance {
  readonly changes: readonly Change[];
  readonly state: SavedState;
  readonly memos: MemoFile;
}

/** Says whether there was anything in the kernel. */
export function removeLeftovers(stateDir: string): boolean {
  const hadJournal = undoLeftovers(stateDir);
  forgetDataplane(stateDir);
  removeMemos(stateDir);
  return hadJournal;
}

export function inherit(stateDir: string, log: Log): Inheritance | undefined {
  requireOwnFile(journalPath(stateDir));
  try {
    const journal = readJournal(stateDir);
    if (journal && !journal.isHere)
      throw new Error('it ran in another network namespace, or before a reboot');
    if (journal) {
      for (const path of [statePath(stateDir), memosPath(stateDir)]) requireOwnFile(path);
      return { changes: journal.changes, state: readSavedState(stateDir), memos: readMemos(stateDir) };
    }
  } catch (error) {
    log.warn({ reason: messageOf(error) }, 'cannot adopt what the last daemon left; rebuilding');
    if (error instanceof DamagedJournal)
      undoInstead(stateDir, (netlink) => recognizeLeftovers(netlink, stateDir));
  }
  removeLeftovers(stateDir);
  return undefined;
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

export function rememberInstances(memos: Memos, { instances }: Config): void {
  memos.remember(IDENTITIES, () => instances.map((each) => [each.name, identityOf(each)]));
}

/** The file may have changed meanwhile. Old flows under a new identity could reach another VPN. */
export function withoutChangedInstances(state: SavedState, memos: Memos, config: Config): SavedState {
  const before = new Map(memos.recall(IDENTITIES, z.array(z.tuple([z.string(), z.string()]))));
  const same = config.instances.filter((each) => before.get(each.name) === identityOf(each));
  const names = new Set(same.map(({ name }) => name));
  return {
    ...state,
    tables: { ...state.tables, roots: state.tables.roots.filter(({ instance }) => names.has(instance)) },
    flows: new Map([...state.flows].filter(([, { instance }]) => names.has(instance))),
  };
}
