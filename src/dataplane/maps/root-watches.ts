// The state by which the programs choose between the two roots of a flow.
import { isDeepStrictEqual } from 'node:util';
import type { Flow } from '../../bier/flows.js';
import type { BpfMap } from '../../linux/bpf-map.js';
import { type Address, addressBytes } from '../../net/address.js';
import { abi } from '../abi.js';
import { Pool } from './pool.js';

type Roots = Pick<Flow, 'root' | 'standby'>;

function nanoseconds(milliseconds: number): bigint {
  return BigInt(Math.round(milliseconds * 1e6));
}

export class RootWatches {
  readonly pool: Pool;
  private readonly watches = new Map<string, Roots & { readonly index: number }>();

  constructor(private readonly map: BpfMap) {
    this.pool = new Pool(map.entries);
  }

  /** The root that a flow with a standby root is accepted from now. */
  active(id: string): Address | undefined {
    const watch = this.watches.get(id);
    if (!watch) return undefined;
    const isOnStandby = abi().structs.root_watch.number(this.map.valueAt(watch.index), 'active') > 0;
    return isOnStandby ? watch.standby?.root : watch.root;
  }

  /** By flow, the standby roots that are in use. */
  standbysInUse(): Map<string, Address> {
    const inUse = new Map<string, Address>();
    for (const [id, { standby }] of this.watches) {
      if (standby && this.active(id) === standby.root) inUse.set(id, standby.root);
    }
    return inUse;
  }

  /** The index of the flow's watch, or 0. A new watch starts on `rootInUse`, if that is one of its roots. */
  set(id: string, { root, standby }: Roots, rootInUse: () => Address | undefined): number {
    const old = this.watches.get(id);
    if (old && old.root === root && isDeepStrictEqual(old.standby, standby)) return old.index;
    if (root === undefined || !standby) {
      this.delete(id);
      return 0;
    }
    const index = this.pool.take();
    abi().structs.root_watch.write(this.map.valueAt(index), {
      standby: addressBytes(standby.root),
      period: nanoseconds(standby.periodMs),
      wait_to_restore: nanoseconds(standby.waitToRestoreMs ?? 0),
      reverts: standby.waitToRestoreMs !== undefined,
      is_new: standby.isNew ?? false,
      active: rootInUse() === standby.root,
    });
    this.delete(id);
    this.watches.set(id, { root, standby, index });
    return index;
  }

  delete(id: string): void {
    const old = this.watches.get(id);
    if (old) this.pool.retire(old.index);
    this.watches.delete(id);
  }
}
