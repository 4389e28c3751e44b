// Follows the kernel's routes to a list of addresses, whoever installs them. A route event has only the addresses that
// it covers looked up again, and a change of a next-hop object only the objects read again.
import { isDeepStrictEqual } from 'node:util';
import { type Lookup, lookupOf, type LookupOptions } from '../linux/fib-match.js';
import type { KnownInterface } from '../linux/interface-monitor.js';
import { type Interface, LOOPBACK_IFINDEX, vrfsOf } from '../linux/interfaces.js';
import { watchChanges } from '../linux/netlink-changes.js';
import { watchCoveringRoutes } from '../linux/route-events.js';
import { type Match, NO_MATCH, type Outcome, RouteLookups } from '../linux/route-lookups.js';
import type { Watcher } from '../linux/watcher.js';
import { type Address, compareAddresses, formatPrefix, type Prefix, prefixContains } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import type { Scope } from '../util/scope.js';
import { Throttle } from '../util/throttle.js';
import type { KernelRoutesHost } from './kernel-routes.js';

const FULL_LOOKUPS = { gatherMs: 0, share: 1 / 2, maxDelayMs: 200 };
/** IPv4 routes go with their link or address without an event, and only after the link's own. */
const AFTER_LINK_MS = 50;
/** With `nexthop_compat_mode`, each route of a changed object has an event too. Those wait for the BIFTs. */
const ECHO_MS = 8;
/** For the changes that have no event at all, as that of `ignore_routes_with_linkdown`. */
const RECHECK_MS = 10_000;

export interface FollowedHop {
  readonly interface: string;
  /** Absent if the destination is on the link. */
  readonly address?: Address;
}

const NO_HOPS: readonly FollowedHop[] = [];

/** The lookups that may find a route through one of the ports: in the default VRF, and in theirs. */
export function lookupsThrough(
  interfaces: readonly Interface[],
  ports: readonly string[],
  source?: Address,
): LookupOptions[] {
  return [undefined, ...vrfsOf(interfaces, ports)].map((vrf) => ({ vrf, source }));
}

interface Target {
  readonly address: Address;
  /** For the default VRF, and then for each VRF of the ports. */
  readonly requests: readonly Lookup[];
  matches: readonly Match[];
  hops: readonly FollowedHop[];
}

export class RouteFollower {
  /** In numeric order. */
  private targets: Target[] = [];
  private byAddress = new Map<Address, Target>();
  private ports: readonly string[] = [];
  private source: Address = '::';
  /** The lookups to make for each address. */
  private kinds: readonly LookupOptions[] = [];
  private devices = new Map<number, KnownInterface>();
  private deviceStates = '';
  /** So that equal routes have the same array. */
  private hopsByKey = new Map<string, readonly FollowedHop[]>();
  private readonly dirty = new Set<Target>();
  /** The routes that have changed, each with the targets that matched it. */
  private readonly changedRoutes = new Map<string, { table?: number; length: number; targets: Target[] }>();
  private readonly lookups: RouteLookups;
  private readonly soon: Alarm;
  private readonly full: Throttle;
  private readonly recheck: Alarm;
  private readonly watchers: Watcher[];
  private echoUntil = 0;
  private routeEvents: Watcher | undefined;

  constructor(
    private readonly host: Pick<KernelRoutesHost, 'netlink' | 'clock' | 'interfaces'> &
      Pick<Scope, 'guarded'>,
    private readonly changed: (addresses: readonly Address[]) => void,
  ) {
    this.lookups = new RouteLookups(host.netlink);
    this.soon = new Alarm(host.clock, () => this.updateDirty());
    this.full = new Throttle(host.clock, FULL_LOOKUPS, () => this.updateAll());
    this.recheck = new Alarm(host.clock, () => this.full.request());
    this.watchers = [
      watchChanges(['ipv4Rule', 'ipv6Rule'], () => this.full.request()),
      watchChanges(
        ['nextHop'],
        host.guarded(() => this.objectsChanged()),
      ),
    ];
    host.interfaces.onChanged(() => this.interfacesChanged());
  }

  /** The addresses are of `source`'s family. Routes are also looked for in the VRFs of `ports`. This does not call back. */
  follow(addresses: readonly Address[], ports: readonly string[], source: Address): void {
    [this.ports, this.source] = [ports, source];
    this.kinds = this.readInterfaces();
    this.targets = addresses.toSorted(compareAddresses).map((address) => {
      const requests = this.kinds.map((options) => lookupOf(address, options));
      return { address, requests, matches: [], hops: NO_HOPS };
    });
    this.byAddress = new Map(this.targets.map((target) => [target.address, target]));
    this.dirty.clear();
    this.changedRoutes.clear();
    this.watchRoutes();
    this.lookUp(this.targets);
    this.readHops();
    this.recheck.ringWithin(RECHECK_MS);
  }

  /** Sorted, and over interfaces that are up. */
  hopsTo(address: Address): readonly FollowedHop[] {
    return this.byAddress.get(address)?.hops ?? NO_HOPS;
  }

  close(): void {
    for (const watcher of [...this.watchers, this.routeEvents]) watcher?.close();
    for (const alarm of [this.soon, this.full, this.recheck]) alarm.cancel();
  }

  private watchRoutes(): void {
    this.routeEvents?.close();
    this.routeEvents = undefined;
    if (this.targets.length === 0) return;
    this.routeEvents = watchCoveringRoutes([...this.byAddress.keys()], {
      changed: (prefix, table) => this.routeChanged(prefix, table),
      overrun: () => {
        // In a flood, the events are not read until the next full lookup.
        this.routeEvents?.close();
        this.routeEvents = undefined;
        this.full.request(Math.max(0, this.echoUntil - this.host.clock.now()));
      },
    });
  }

  private routeChanged(prefix: Prefix, table: number | undefined): void {
    const { targets } = this;
    const firstThat = (test: (address: Address) => boolean): number => {
      let [low, high] = [0, targets.length];
      while (low < high) {
        const middle = (low + high) >> 1;
        if (test(targets[middle]?.address ?? '')) high = middle;
        else low = middle + 1;
      }
      return low;
    };
    const isReached = (address: Address): boolean => compareAddresses(address, prefix.address) >= 0;
    const end = firstThat((address) => isReached(address) && !prefixContains(prefix, address));
    const matching: Target[] = [];
    for (const target of targets.slice(firstThat(isReached), end)) {
      const [match = NO_MATCH, inVrf] = target.matches;
      if (inVrf || table === undefined || match.table !== table || match.length < prefix.length)
        this.dirty.add(target);
      else if (match.length === prefix.length) matching.push(target);
    }
    if (matching.length > 0)
      this.changedRoutes.set(`${table} ${formatPrefix(prefix)}`, {
        table,
        length: prefix.length,
        targets: matching,
      });
    if (this.dirty.size + matching.length > 0)
      this.soon.ringBy(Math.max(this.echoUntil, this.host.clock.now()));
  }

  /** If one of the targets of a changed route still matches it, so do those that no other event concerns. */
  private updateDirty(): void {
    const groups = [...this.changedRoutes.values()];
    this.changedRoutes.clear();
    this.lookUp(groups.flatMap(({ targets }) => targets.slice(0, 1)));
    for (const {
      table,
      length,
      targets: [first, ...others],
    } of groups) {
      const [now = NO_MATCH] = first?.matches ?? [];
      const isSame = now.table === table && now.length === length;
      for (const target of others) {
        if (isSame) target.matches = [now];
        else this.dirty.add(target);
      }
    }
    this.update([...this.dirty]);
  }

  private objectsChanged(): void {
    this.lookups.readObjects();
    const orphans = this.targets.filter(({ matches }) => matches.some(({ outcome }) => !outcome.paths));
    if (this.update(orphans)) this.echoUntil = this.host.clock.now() + ECHO_MS;
  }

  private interfacesChanged(): void {
    const before = this.deviceStates;
    if (!isDeepStrictEqual(this.readInterfaces(), this.kinds)) {
      this.follow([...this.byAddress.keys()], this.ports, this.source);
      return this.changed([...this.byAddress.keys()]);
    }
    if (this.readDeviceStates() === before) return;
    // A path whose link is down goes at once, and the lookups follow.
    this.objectsChanged();
    this.full.request();
    this.recheck.ringWithin(AFTER_LINK_MS);
  }

  private readInterfaces(): LookupOptions[] {
    const all = [...this.host.interfaces.all()];
    this.devices = new Map(all.map((device) => [device.ifindex, device]));
    const hasSource = all.some(({ addresses }) => addresses.some(({ address }) => address === this.source));
    return lookupsThrough(all, this.ports, hasSource ? this.source : undefined);
  }

  /** Of the interfaces that routes depend on, and not of the hundreds that containers may have. */
  private readDeviceStates(): string {
    const outcomes = new Set(this.targets.flatMap(({ matches }) => matches.map(({ outcome }) => outcome)));
    const used = new Set([...outcomes].flatMap(({ paths = [] }) => paths.map(({ ifindex }) => ifindex)));
    const states = [...this.devices.values()].flatMap(({ ifindex, name, up, carrierChanges, addresses }) => {
      const matters = used.has(ifindex) || ifindex === LOOPBACK_IFINDEX || this.ports.includes(name);
      return matters ? [ifindex, name, up, carrierChanges, addresses] : [];
    });
    return (this.deviceStates = JSON.stringify(states));
  }

  private lookUp(targets: readonly Target[]): void {
    const found = this.lookups.lookUp(targets.flatMap(({ requests }) => requests));
    const each = this.kinds.length;
    targets.forEach((target, index) => {
      this.dirty.delete(target);
      target.matches = found.slice(index * each, (index + 1) * each);
    });
    // An object was deleted between the lookup and its reading.
    if (found.some(({ outcome }) => !outcome.paths)) this.recheck.ringWithin(AFTER_LINK_MS);
  }

  private updateAll(): void {
    if (!this.routeEvents) this.watchRoutes();
    this.recheck.ringWithin(RECHECK_MS);
    this.changedRoutes.clear();
    this.update(this.targets);
  }

  /** Returns whether any hops have changed. */
  private update(targets: readonly Target[]): boolean {
    this.lookUp(targets);
    const changed = this.readHops();
    if (changed.length > 0) this.changed(changed);
    return changed.length > 0;
  }

  /** Returns the addresses whose hops have changed. */
  private readHops(): Address[] {
    const before = this.hopsByKey;
    this.hopsByKey = new Map([['', NO_HOPS]]);
    const known = new Map<Outcome, readonly FollowedHop[]>();
    const hopsOf = ({ outcome }: Match): readonly FollowedHop[] => {
      const hops = known.get(outcome) ?? this.intern(outcome, before);
      known.set(outcome, hops);
      return hops;
    };
    const isOfPort = (hop: FollowedHop): boolean => this.ports.includes(hop.interface);
    const changed: Address[] = [];
    for (const target of this.targets) {
      const { matches } = target;
      const inVrf = matches.length > 1 ? matches.map(hopsOf).find((hops) => hops.some(isOfPort)) : undefined;
      const hops = inVrf ?? hopsOf(matches[0] ?? NO_MATCH);
      if (hops !== target.hops) changed.push(target.address);
      target.hops = hops;
    }
    this.lookups.keepOnly(new Set(known.keys()));
    return changed;
  }

  private intern({ paths = [] }: Outcome, before: typeof this.hopsByKey): readonly FollowedHop[] {
    const byName = new Map(
      paths.flatMap(({ ifindex, gateway: address }) => {
        const device = this.devices.get(ifindex);
        return device?.up
          ? [[`${device.name} ${address}`, { interface: device.name, address }] as const]
          : [];
      }),
    );
    // The kernel lists the paths in no fixed order.
    const names = [...byName.keys()].sort();
    const key = names.join();
    const hops =
      this.hopsByKey.get(key) ?? before.get(key) ?? names.flatMap((name) => byName.get(name) ?? []);
    this.hopsByKey.set(key, hops);
    return hops;
  }
}
