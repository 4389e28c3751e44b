import { isDeepStrictEqual } from 'node:util';
import {
  findInterface,
  type Interface,
  type InterfaceAddress,
  listAddresses,
  listInterfaces,
} from './interfaces.js';
import { type Netlink, watchEvents } from './netlink.js';
import type { Watcher } from './watcher.js';
import { Alarm } from '../util/alarm.js';
import { systemClock } from '../util/clock.js';
import { hasCode } from '../util/errors.js';
import type { Address } from '../net/address.js';
import type { LinkAddress, LinkState } from '../net/link.js';
import { Listeners } from '../util/listeners.js';

/** One command causes several events. */
const GATHER_MS = 2;
/** RTM_NEWQDISC, RTM_DELQDISC and RTM_DELTFILTER. No link event reports a new shaper, or a lost filter. */
const TC_CHANGES: readonly number[] = [36, 37, 45];
/** The same in the messages about links, addresses and tc. */
const IFINDEX_OFFSET = 4;
/** Beyond this a dump is cheaper. */
const MAX_SINGLE_READS = 64;

export type KnownInterface = Interface & LinkState;

function isSame(a: KnownInterface | undefined, b: KnownInterface | undefined): boolean {
  return isDeepStrictEqual(a && { ...a, txDropped: 0 }, b && { ...b, txDropped: 0 });
}

function withAddresses(interfaces: readonly Interface[], all: readonly InterfaceAddress[]): KnownInterface[] {
  const addresses = new Map<number, LinkAddress[]>(interfaces.map(({ ifindex }) => [ifindex, []]));
  for (const { ifindex, tentative, ...address } of all) {
    if (!tentative) addresses.get(ifindex)?.push(address);
  }
  return interfaces.map((each) => ({ ...each, addresses: addresses.get(each.ifindex) ?? [] }));
}

/** A veth changes no other device without an event, unless it is in a bond. */
function standsAlone(device: Interface | undefined): boolean {
  return !device || (device.kind === 'veth' && !device.bondState);
}

/**
 * The namespace's interfaces and their usable addresses. An event triggers a full dump, so no change is missed. Only
 * veths, of which containers bring hundreds, are read one by one.
 */
export class InterfaceMonitor {
  /** Gets the interfaces that have changed, as they were and as they are. Without them, any may have. */
  readonly changed = new Listeners<[devices?: readonly KnownInterface[]]>();
  private byIndex = new Map<number, KnownInterface>();
  private byName = new Map<string, KnownInterface>();
  private readonly alarm = new Alarm(systemClock, () => this.followEvents());
  private readonly events: Watcher;
  /** The ifindexes with events, and among them those whose qdiscs or filters have changed. */
  private readonly reported = new Set<number>();
  private readonly tcChanged = new Set<number>();
  private wasOverrun = false;

  constructor(private readonly netlink: Netlink) {
    this.events = watchEvents(['link', 'ipv4Address', 'ipv6Address', 'tc'], {
      event: (type, body) => {
        const ifindex = body.length >= IFINDEX_OFFSET + 4 ? body.readInt32LE(IFINDEX_OFFSET) : 0;
        this.reported.add(ifindex);
        if (TC_CHANGES.includes(type)) this.tcChanged.add(ifindex);
        this.alarm.ringWithin(GATHER_MS);
      },
      overrun: () => {
        this.wasOverrun = true;
        this.alarm.ringWithin(GATHER_MS);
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
    const interfaces = withAddresses(listInterfaces(this.netlink), listAddresses(this.netlink));
    const before = this.byIndex;
    const now = new Map(interfaces.map((each) => [each.ifindex, each]));
    this.take(now, new Set([...before.keys(), ...now.keys()]));
  }

  close(): void {
    this.events.close();
    this.alarm.cancel();
  }

  private followEvents(): void {
    const ifindexes = new Set(this.reported);
    this.reported.clear();
    const now = this.wasOverrun || ifindexes.size > MAX_SINGLE_READS ? undefined : this.readVeths(ifindexes);
    if (now) this.take(now, ifindexes);
    else this.refresh();
  }

  /** All interfaces, with these read anew. Undefined if that takes a dump. */
  private readVeths(ifindexes: ReadonlySet<number>): Map<number, KnownInterface> | undefined {
    const all = new Map(this.byIndex);
    try {
      for (const ifindex of ifindexes) {
        if (ifindex <= 0 || !standsAlone(all.get(ifindex))) return undefined;
        const found = findInterface(this.netlink, ifindex);
        // The event of the interface that has had the name is still to come.
        const holder = (found && this.byName.get(found.name)?.ifindex) ?? ifindex;
        if (!standsAlone(found) || holder !== ifindex) return undefined;
        const [device] = found ? withAddresses([found], listAddresses(this.netlink, ifindex)) : [];
        if (device) all.set(ifindex, device);
        else all.delete(ifindex);
      }
    } catch (error) {
      if (hasCode(error, 'ENODEV')) return undefined;
      throw error;
    }
    return all;
  }

  /** `now` may differ from what is known only in `ifindexes`. */
  private take(now: Map<number, KnownInterface>, ifindexes: ReadonlySet<number>): void {
    const { byIndex: before, wasOverrun } = this;
    const devices = [...ifindexes].flatMap((ifindex) => {
      const versions = [before.get(ifindex), now.get(ifindex)] as const;
      const hasChanged = this.tcChanged.delete(ifindex) || !isSame(...versions);
      return hasChanged ? versions.filter((each) => each !== undefined) : [];
    });
    for (const ifindex of this.tcChanged) if (!this.reported.has(ifindex)) this.tcChanged.delete(ifindex);
    this.byIndex = now;
    this.byName = new Map(Array.from(now.values(), (each) => [each.name, each]));
    this.wasOverrun = false;
    if (wasOverrun) this.changed.call();
    else if (devices.length > 0) this.changed.call(devices);
  }
}

/** The ifindex of the VRF that has one of this machine's addresses. Undefined for the default VRF. */
export function vrfOfAddress(interfaces: readonly KnownInterface[], own: Address): number | undefined {
  const holder = interfaces.find(({ addresses }) => addresses.some(({ address }) => address === own));
  return interfaces.find(
    (each) => each.kind === 'vrf' && [holder?.ifindex, holder?.master].includes(each.ifindex),
  )?.ifindex;
}
