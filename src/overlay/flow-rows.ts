// What each overlay says about a group.
import type { Flow } from '../bier/flows.js';

/**
 * At most one per source or network. `bfrIds` are ascending. `rpfCheck: false` overrules every `true`,
 * and of several roots the one whose contributor's name sorts first applies, with the standby of the same row.
 */
export type FlowRow = Partial<Omit<Flow, 'instance' | 'group'>>;

/** By contributor. */
export type Rows = ReadonlyMap<string, readonly FlowRow[]>;

/** The contributor of the configuration's rows. */
export const STATIC = 'static';
