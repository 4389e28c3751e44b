import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';
import { startSlice } from '../util/slices.js';
import { Walk } from '../util/walk.js';
import type { Destination, Path } from './client.js';
import type { Entry, LocRib } from './loc-rib.js';

function isLearnt({ peer }: Path): boolean {
  return peer !== undefined;
}

/** Reports a Loc-RIB's changes to a listener in a later turn. Several changes to one destination are reported once. */
export class Watch {
  private readonly pending = new Map<string, Entry>();
  private readonly alarm: Alarm;
  private readonly replaying: Walk;

  constructor(
    private readonly clock: Clock,
    private readonly table: LocRib,
    private readonly scope: 'all' | 'learnt',
    private readonly listener: (destination: Destination) => void,
  ) {
    this.alarm = new Alarm(clock, () => this.deliver());
    this.replaying = new Walk(clock, () => this.noteAll());
    table.listeners.add(this.changed);
    this.replay();
  }

  get isBehind(): boolean {
    return this.pending.size > 0 || this.replaying.isUnderWay;
  }

  replay(): void {
    this.replaying.start();
  }

  close(): void {
    this.table.listeners.delete(this.changed);
    this.pending.clear();
    this.alarm.cancel();
    this.replaying.cancel();
  }

  private *noteAll(): Generator<void> {
    for (const entry of this.table.entries.values()) {
      if (entry.paths.length > 0) this.changed(entry, entry.paths);
      yield;
    }
  }

  private readonly changed = (entry: Entry, before: readonly Path[]): void => {
    if (this.scope === 'learnt' && !entry.paths.some(isLearnt) && !before.some(isLearnt)) return;
    this.pending.set(entry.key, entry);
    if (this.alarm.deadline === Infinity) this.alarm.ringWithin(0);
  };

  private deliver(): void {
    const isOver = startSlice(this.clock);
    for (const { key, nlri, paths } of this.pending.values()) {
      this.pending.delete(key);
      const told = this.scope === 'all' || paths.every(isLearnt) ? paths : paths.filter(isLearnt);
      this.listener({ key, nlri: told[0]?.nlri ?? nlri, paths: told });
      if (isOver()) return this.alarm.ringWithin(0);
    }
  }
}
