// What each overlay says about a group.
import type { Flow } from '../bier/flows.js';

/**
 * One contributor's part of a flow; at most one per source or network. `bfrIds` are ascending. `rpfCheck: false`
 * overrules every `true`. If several contributors name a root, the one whose name sorts first wins, and its row also
 * gives the standby.
 */
export type FlowRow = Partial<Omit<Flow, 'instance' | 'group'>>;

/** By contributor. */
export type Rows = ReadonlyMap<string, readonly FlowRow[]>;

/** The contributor of the configuration's rows. */
export const STATIC = 'static';
