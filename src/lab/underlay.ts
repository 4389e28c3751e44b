import type { Fragment } from './fragments.js';
import type { LabFile } from './schema.js';
import type { KernelRoute, LabRouter, Topology } from './topology.js';

/** The configuration and kernel routes that an underlay adds to one router. */
export interface RouterUnderlay {
  /** The lab file's fragments override this. A non-BIER router with a `config` runs bierd too. */
  readonly config?: Fragment;
  readonly routes?: readonly KernelRoute[];
  /** The lines of its frr.conf. */
  readonly frr?: readonly string[];
}

export type LabUnderlay = (topology: Topology, file: LabFile) => (router: LabRouter) => RouterUnderlay;
