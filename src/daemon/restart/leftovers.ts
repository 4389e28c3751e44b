// Finds what an earlier daemon with this state directory changed in the kernel, and undoes it.
import { findNamespace, inNamespace } from '../../linux/namespace.js';
import { withNetlink } from '../../linux/netlink.js';
import { type Change, DamagedJournal, journalPath, readJournal, undoAll } from '../kernel/journal.js';
import { markedChanges } from '../kernel/marks.js';
import { recognizeLeftovers } from './recovery.js';
import { removeStateFile } from './state-dir.js';

export interface Leftovers {
  /** Only the changes in this network namespace. */
  readonly changes: readonly Change[];
  /** Why the forwarding cannot be adopted. */
  readonly obstacle?: string;
}

function keyOf(change: Change): string {
  if (change.kind === 'tc') return `tc ${change.ifindex}`;
  return 'name' in change ? `${change.kind} ${change.name}` : JSON.stringify(change);
}

/** The journal's changes and the marked ones that it lacks. Programs go last, to be undone before their filters. */
function withMarked(stateDir: string, journalled: readonly Change[]): Change[] {
  const known = new Set(journalled.map(keyOf));
  const marked = withNetlink((netlink) => markedChanges(netlink, stateDir));
  const more = marked.filter((change) => known.size < known.add(keyOf(change)).size);
  const rank = ({ kind }: Change): number => Number(kind === 'program');
  return [...journalled, ...more].sort((a, b) => rank(a) - rank(b));
}

function undo(changes: readonly Change[], all = changes): void {
  withNetlink((netlink) => undoAll(netlink, changes, all, true));
}

/** If the previous daemon ran in another network namespace, its changes are first undone there. */
export function findLeftovers(stateDir: string): Leftovers {
  try {
    const journal = readJournal(stateDir);
    if (journal && !journal.isHere) {
      undoLeftovers(stateDir);
      return {
        changes: withMarked(stateDir, []),
        obstacle: 'it ran in another network namespace, or before a reboot',
      };
    }
    const changes = withMarked(stateDir, journal?.changes ?? []);
    return { changes, obstacle: journal || changes.length === 0 ? undefined : 'its journal is missing' };
  } catch (error) {
    if (!(error instanceof DamagedJournal)) throw error;
    const marked = withMarked(stateDir, []);
    const changes =
      marked.length > 0 ? marked : withNetlink((netlink) => recognizeLeftovers(netlink, stateDir));
    removeStateFile(journalPath(stateDir));
    return { changes, obstacle: error.message };
  }
}

/** Removes the programs and routes. Keeps and returns the rest, since a host interface may have upper devices. */
export function endForwarding(changes: readonly Change[]): Change[] {
  const forwards = ({ kind }: Change): boolean => kind === 'program' || kind === 'tc' || kind === 'routes';
  undo(changes.filter(forwards), changes);
  return changes.filter((change) => !forwards(change));
}

/** Works in the namespace that the journal names, or else in this one. Returns whether there were any changes. */
export function undoLeftovers(stateDir: string): boolean {
  let journal: ReturnType<typeof readJournal>;
  try {
    journal = readJournal(stateDir);
  } catch (error) {
    if (!(error instanceof DamagedJournal) || withMarked(stateDir, []).length === 0) throw error;
  }
  const undoHere = (): boolean => {
    const changes = withMarked(stateDir, journal?.changes ?? []);
    undo(changes);
    return changes.length > 0;
  };
  let wasAnything = true;
  if (!journal || journal.isHere) wasAnything = undoHere();
  else {
    const elsewhere = findNamespace(journal.namespace);
    if (elsewhere) inNamespace(elsewhere, undoHere);
  }
  removeStateFile(journalPath(stateDir));
  return wasAnything;
}
