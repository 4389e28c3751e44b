import type { Fragment } from './fragments.js';
import type { LabFile } from './schema.js';
import type { KernelRoute, LabRouter, Topology } from './topology.js';

/** What an underlay needs of one router. */
export interface RouterUnderlay {
  /** Merged under the file's own fragments. A non-BIER router that gets one runs bierd too. */
  readonly config?: Fragment;
  readonly routes?: readonly KernelRoute[];
}

export type LabUnderlay = (topology: Topology, file: LabFile) => (router: LabRouter) => RouterUnderlay;
