import type { Address } from '../../net/address.js';

/** A deadline for each source. Nearly all memberships have one source or none, and those need no Map. */
export class SourceTimers {
  private onlySource: Address | undefined;
  private onlyTimer = Infinity;
  private several: Map<Address, number> | undefined;

  get size(): number {
    return this.several?.size ?? (this.onlySource === undefined ? 0 : 1);
  }

  /** A copy, in the order in which they came. */
  sources(): Address[] {
    if (this.several) return [...this.several.keys()];
    return this.onlySource === undefined ? [] : [this.onlySource];
  }

  /** The earliest deadline that is later than `time`, or Infinity. */
  firstAfter(time: number): number {
    let first = this.onlyTimer > time ? this.onlyTimer : Infinity;
    if (this.several)
      for (const timer of this.several.values()) if (timer > time && timer < first) first = timer;
    return first;
  }

  get(source: Address): number | undefined {
    return source === this.onlySource ? this.onlyTimer : this.several?.get(source);
  }

  set(source: Address, timer: number): void {
    if (this.onlySource !== undefined && this.onlySource !== source) {
      this.several = new Map([[this.onlySource, this.onlyTimer]]);
      this.clearOnly();
    }
    if (this.several) this.several.set(source, timer);
    else {
      this.onlySource = source;
      this.onlyTimer = timer;
    }
  }

  delete(source: Address): void {
    if (source === this.onlySource) this.clearOnly();
    else this.several?.delete(source);
  }

  private clearOnly(): void {
    this.onlySource = undefined;
    this.onlyTimer = Infinity;
  }
}
