import type { Address } from '../../net/address.js';
import { LargeMap } from '../../util/large-map.js';
import type { FlowRow } from '../flow-rows.js';

/** Tells from MVPN's flow rows when a source gets its first flow from another PE, and loses its last. */
export class RemoteSources {
  /** By instance and group. */
  private readonly sources = new LargeMap<string, readonly Address[]>();
  /** By instance and source. */
  private readonly flowCounts = new LargeMap<string, number>();

  constructor(private readonly changed: (instance: string, source: Address, isRemote: boolean) => void) {}

  setRows(instance: string, group: Address, rows: readonly FlowRow[]): void {
    const key = [instance, group].join(' ');
    const before = this.sources.get(key) ?? [];
    const now = rows.flatMap(({ source, root }) =>
      source !== undefined && root !== undefined ? source : [],
    );
    if (now.length > 0) this.sources.set(key, now);
    else this.sources.delete(key);
    for (const source of now) this.count(instance, source, 1);
    for (const source of before) this.count(instance, source, -1);
  }

  private count(instance: string, source: Address, step: number): void {
    const key = [instance, source].join(' ');
    const before = this.flowCounts.get(key) ?? 0;
    if (before + step > 0) this.flowCounts.set(key, before + step);
    else this.flowCounts.delete(key);
    if (before === 0 || before + step === 0) this.changed(instance, source, before === 0);
  }
}
