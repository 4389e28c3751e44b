import type { Flow } from '../../bier/flows.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Notice } from '../../dataplane/types.js';
import type { FlowTable } from '../../overlay/flow-table.js';
import type { Rib } from '../../rib/rib.js';
import type { Listeners } from '../../util/listeners.js';
import type { Kernel } from '../kernel/kernel.js';
import type { Ports } from '../kernel/ports.js';
import type { Checkpoints } from '../restart/checkpoints.js';
import type { GracefulRestart } from '../restart/graceful-restart.js';

/** The daemon's shared parts. Services reach them only through their ServiceContext. */
export interface Core {
  readonly kernel: Kernel;
  readonly dataplane: Dataplane;
  readonly ports: Ports;
  readonly rib: Rib;
  readonly flows: FlowTable;
  readonly checkpoints: Checkpoints;
  readonly gracefulRestart: GracefulRestart;
  /** By instance, until the graceful restart ends. */
  readonly adoptedFlows: Map<string, Flow[]>;
  readonly noticed: Listeners<[Notice]>;
  readonly counters: { 'protocol-send-failed': number; 'protocol-exception': number };
}
