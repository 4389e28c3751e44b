import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { Group, type GroupContext } from './group.js';

/** So that a change that touches every group does not hold up the other protocols. */
const GROUPS_PER_TURN = 500;

/** The groups of one instance. Each is updated once after a burst of events, and again at its deadline. */
export class Groups {
  private readonly entries = new Map<
    Address,
    { readonly group: Group; readonly alarm: Alarm; readonly port?: string }
  >();
  private readonly stale = new Set<Address>();
  private areAllStale = false;
  private readonly turn: Alarm;

  constructor(
    private readonly context: GroupContext,
    private readonly afterUpdates: () => void,
  ) {
    this.turn = new Alarm(context.environment.clock, () => this.update(GROUPS_PER_TURN));
  }

  *all(): Iterable<Group> {
    for (const { group } of this.entries.values()) yield group;
  }

  find(address: Address): Group | undefined {
    return this.entries.get(address)?.group;
  }

  /** A group that the caller is about to change, if it exists. */
  edit(address: Address): Group | undefined {
    const entry = this.entries.get(address);
    if (!entry) return undefined;
    this.stale.add(address);
    this.turn.ringWithin(0);
    return entry.group;
  }

  /** The same, but makes the group if there is room. `port` is where it was asked for. */
  open(address: Address, port?: string): Group | undefined {
    if (!this.entries.has(address) && this.context.quota.reserve(port)) {
      const alarm = new Alarm(this.context.environment.clock, () => this.edit(address));
      this.entries.set(address, { group: new Group(address, this.context), alarm, port });
    }
    return this.edit(address);
  }

  editAll(change?: (group: Group) => void): void {
    if (change) for (const group of this.all()) change(group);
    this.areAllStale = true;
    this.turn.ringWithin(0);
  }

  update(limit = Infinity): void {
    const now = this.context.environment.clock.now();
    if (this.areAllStale) for (const address of this.entries.keys()) this.stale.add(address);
    this.areAllStale = false;
    let count = 0;
    for (const address of this.stale) {
      if (count++ === limit) break;
      this.stale.delete(address);
      const entry = this.entries.get(address);
      entry?.alarm.ringBy(entry.group.update(now));
      if (!entry?.group.isIdle || this.stale.has(address)) continue;
      entry.alarm.cancel();
      entry.group.stopWaiting();
      this.entries.delete(address);
      this.context.quota.release(entry.port);
    }
    const hasMoreToServe = this.context.quota.serve(now, GROUPS_PER_TURN);
    if (this.stale.size > 0 || hasMoreToServe) this.turn.ringWithin(0);
    this.afterUpdates();
  }

  stop(): void {
    for (const { alarm } of this.entries.values()) alarm.cancel();
    this.entries.clear();
    this.turn.cancel();
  }
}
