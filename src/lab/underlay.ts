import type { Fragment } from './fragments.js';
import { isisUnderlay } from './isis.js';
import type { LabFile } from './schema.js';
import { staticUnderlay } from './static.js';
import type { KernelRoute, LabRouter, Topology } from './topology.js';

/** What an underlay needs of one router. */
export interface RouterUnderlay {
  /** Merged under the file's own fragments. A non-BIER router that gets one runs bierd too. */
  readonly config?: Fragment;
  readonly routes?: readonly KernelRoute[];
}

export type LabUnderlay = (topology: Topology, file: LabFile) => (router: LabRouter) => RouterUnderlay;

export const UNDERLAY_NAMES = ['isis', 'static', 'none'] as const;
export type UnderlayName = (typeof UNDERLAY_NAMES)[number];

export const DEFAULT_UNDERLAY: UnderlayName = 'isis';

export const UNDERLAYS: Readonly<Record<UnderlayName, LabUnderlay>> = {
  isis: isisUnderlay,
  static: staticUnderlay,
  none: () => () => ({}),
};
