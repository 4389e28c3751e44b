import { isDeepStrictEqual } from 'node:util';
import { type Interface, listAddresses, listInterfaces } from './interfaces.js';
import { type Netlink, watchEvents } from './netlink.js';
import type { Watcher } from './watcher.js';
import { Alarm } from '../util/alarm.js';
import { systemClock } from '../util/clock.js';
import type { LinkAddress, LinkState } from '../net/link.js';
import { Listeners } from '../util/listeners.js';

/** One command causes several events. */
const GATHER_MS = 2;
/** RTM_NEWQDISC, RTM_DELQDISC and RTM_DELTFILTER. No link event reports a new shaper, or a lost filter. */
const TC_CHANGES: readonly number[] = [36, 37, 45];

export type KnownInterface = Interface & LinkState;

function withoutStatistics(interfaces: ReadonlyMap<string, KnownInterface>): unknown {
  return Array.from(interfaces.values(), (each) => ({ ...each, txDropped: 0 }));
}

/** The namespace's interfaces and their usable addresses. Every event triggers a full dump, so no change is missed. */
export class InterfaceMonitor {
  readonly changed = new Listeners();
  private byName = new Map<string, KnownInterface>();
  private readonly alarm = new Alarm(systemClock, () => this.refresh());
  private readonly events: Watcher;
  private hasTcChanged = false;

  constructor(private readonly netlink: Netlink) {
    const refreshSoon = (): void => this.alarm.ringWithin(GATHER_MS);
    this.events = watchEvents(['link', 'ipv4Address', 'ipv6Address', 'tc'], {
      event: (type) => {
        this.hasTcChanged ||= TC_CHANGES.includes(type);
        refreshSoon();
      },
      overrun: () => {
        this.hasTcChanged = true;
        refreshSoon();
      },
    });
    this.refresh();
  }

  get(name: string): KnownInterface | undefined {
    return this.byName.get(name);
  }

  all(): KnownInterface[] {
    return [...this.byName.values()];
  }

  refresh(): void {
    const interfaces = listInterfaces(this.netlink);
    const addresses = new Map<number, LinkAddress[]>(interfaces.map(({ ifindex }) => [ifindex, []]));
    for (const { ifindex, tentative, ...address } of listAddresses(this.netlink)) {
      if (!tentative) addresses.get(ifindex)?.push(address);
    }
    const before = this.byName;
    this.byName = new Map(
      interfaces.map((each) => [each.name, { ...each, addresses: addresses.get(each.ifindex) ?? [] }]),
    );
    const { hasTcChanged } = this;
    this.hasTcChanged = false;
    if (hasTcChanged || !isDeepStrictEqual(withoutStatistics(before), withoutStatistics(this.byName)))
      this.changed.call();
  }

  close(): void {
    this.events.close();
    this.alarm.cancel();
  }
}
