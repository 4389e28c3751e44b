/** The wanted tables no longer fit the maps. Larger ones have to be loaded. */
export class CapacityExceeded extends Error {}

/** Allocates the indexes of an array map, from 1. Packets may still use a retired index until `recycle`. */
export class Pool {
  private unused = 1;
  private readonly free: number[] = [];
  private retired: number[] = [];

  constructor(private readonly size: number) {}

  get hasRetired(): boolean {
    return this.retired.length > 0;
  }

  /** Whether so many of the remaining indexes are retired that recycling them is worth a grace period. */
  get isShort(): boolean {
    return 8 * this.retired.length > this.size - this.unused + this.free.length;
  }

  take(): number {
    const index = this.free.pop();
    if (index !== undefined) return index;
    if (this.unused >= this.size) throw new CapacityExceeded();
    return this.unused++;
  }

  retire(index: number): void {
    this.retired.push(index);
  }

  /** Frees the retired indexes. Call it only after a grace period. */
  recycle(): void {
    for (const index of this.retired) this.free.push(index);
    this.retired = [];
  }
}
