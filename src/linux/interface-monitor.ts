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
/** RTM_DELQDISC and RTM_DELTFILTER: before Linux 6.6 a port may have lost its tc program, which no link event reports. */
const TC_DELETIONS: readonly number[] = [37, 45];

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
  private hasLostFilter = false;

  constructor(private readonly netlink: Netlink) {
    const refreshSoon = (): void => this.alarm.ringWithin(GATHER_MS);
    this.events = watchEvents(['link', 'ipv4Address', 'ipv6Address', 'tc'], {
      event: (type) => {
        this.hasLostFilter ||= TC_DELETIONS.includes(type);
        refreshSoon();
      },
      overrun: () => {
        this.hasLostFilter = true;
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
    const { hasLostFilter } = this;
    this.hasLostFilter = false;
    if (hasLostFilter || !isDeepStrictEqual(withoutStatistics(before), withoutStatistics(this.byName)))
      this.changed.call();
  }

  close(): void {
    this.events.close();
    this.alarm.cancel();
  }
}
