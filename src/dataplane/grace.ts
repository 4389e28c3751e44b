import { BpfMap, MAP_TYPE, u32 } from '../linux/bpf-map.js';

/**
 * Waits for an RCU grace period, after which every packet that was in flight has left, with its copies. The
 * kernel waits for one whenever a map of maps is updated.
 */
export class GracePeriod {
  private readonly inner = BpfMap.create('grace_inner', MAP_TYPE.array, 4, 1);
  private readonly outer = BpfMap.create('grace', MAP_TYPE.arrayOfMaps, 4, 1, this.inner);

  pass(): Promise<void> {
    return this.outer.updateAsync(u32(0), this.inner);
  }

  close(): void {
    this.outer.close();
    this.inner.close();
  }
}
