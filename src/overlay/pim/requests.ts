// The requests that create trees: the demands of hosts and of the core, joins and Registers. Each waits if the quota
// is full.
import type { Address } from '../../net/address.js';
import type { Clock } from '../../util/clock.js';
import { TIMERS } from './constants.js';
import { takeGroupSet } from './events.js';
import type { Groups } from './groups.js';
import type { PimInterface } from './interface.js';
import type { GroupSet, TreeEntry } from './messages.js';
import type { TreeQuota } from './tree-quota.js';
import { NO_DEMAND, wantsNothing, type Demand } from './types.js';

function joinKey(group: Address, { kind, address }: TreeEntry): string {
  return `join ${group} ${kind} ${kind === '*,G' ? '' : address}`;
}

export class Requests {
  constructor(
    private readonly groups: Groups,
    private readonly quota: TreeQuota,
    private readonly clock: Clock,
  ) {}

  /** Sets the demand of an interface's hosts. Without `on`, that of the core and of the ports without PIM. */
  setDemand(on: PimInterface | undefined, address: Address, demand: Demand): void {
    const [port, key] = [on?.link.name, `demand ${address}`];
    const isEmpty = wantsNothing(demand);
    const isNew = !this.groups.find(address);
    const group = isEmpty ? this.groups.edit(address) : this.groups.open(address, port);
    if (!group && !isEmpty) {
      const [source] = demand.anySource ? [] : demand.included;
      const needs = (): number => this.missingTrees(address, source);
      return this.quota.wait(port, key, { needs, retry: () => this.setDemand(on, address, demand) });
    }
    this.quota.cancel(port, key);
    if (!group) return;
    if (!on) group.shared.outside = isEmpty ? NO_DEMAND : demand;
    else if (isEmpty) group.shared.members.delete(on);
    else group.shared.members.set(on, demand);
    // The source trees are created at once. Otherwise many groups could fill the quota and leave none for their
    // sources.
    if (isNew) group.openSources(on);
  }

  /** A Join/Prune that is addressed to this router. */
  takeGroupSet(on: PimInterface, set: GroupSet, expires: number): void {
    const { groups, quota } = this;
    const port = on.link.name;
    const group = set.joins.length > 0 ? groups.open(set.group, port) : groups.edit(set.group);
    if (group) takeGroupSet(group, on, set, expires, this.clock.now());
    for (const entry of set.joins) {
      const source = entry.kind === 'S,G' ? entry.address : undefined;
      if (entry.kind === 'S,G,rpt' || this.missingTrees(set.group, source) === 0) {
        if (quota.hasWaiters(port)) quota.cancel(port, joinKey(set.group, entry));
        continue;
      }
      const prunes = source === undefined ? set.prunes.filter(({ kind }) => kind === 'S,G,rpt') : [];
      const alone = { group: set.group, joins: [entry], prunes };
      quota.wait(port, joinKey(set.group, entry), {
        expires,
        needs: () => this.missingTrees(alone.group, source),
        retry: () => this.takeGroupSet(on, alone, expires),
      });
    }
    if (quota.hasWaiters(port)) for (const entry of set.prunes) quota.cancel(port, joinKey(set.group, entry));
  }

  /**
   * A Register that finds no room waits here, because the Register-Stop is sent anyway and the next Register is a
   * minute off.
   */
  takeRegister(port: string, source: Address, group: Address, at = this.clock.now()): void {
    const key = `register ${group} ${source}`;
    const tree = this.groups.open(group, port)?.sourceTree(source, port);
    if (tree) {
      this.quota.cancel(port, key);
      return tree.activity.seeRegister(at);
    }
    this.quota.wait(port, key, {
      expires: at + TIMERS.keepalive,
      needs: () => this.missingTrees(group, source),
      retry: () => this.takeRegister(port, source, group, at),
    });
  }

  private missingTrees(address: Address, source: Address | undefined): number {
    const group = this.groups.find(address);
    return Number(!group) + Number(source !== undefined && !group?.sources.has(source));
  }
}
