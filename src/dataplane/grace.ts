import { BpfMap, MAP_TYPE, u32 } from '../linux/bpf-map.js';

/** Waits until every packet that was under way has left, copies and all. The kernel does so for a map of maps. */
export class GracePeriod {
  private readonly inner = BpfMap.create('grace_inner', MAP_TYPE.array, 4, 1);
  private readonly outer = BpfMap.create('grace', MAP_TYPE.arrayOfMaps, 4, 1, this.inner);

  pass(): Promise<void> {
    return this.outer.changeSlowly(u32(0), this.inner);
  }

  close(): void {
    this.outer.close();
    this.inner.close();
  }
}
