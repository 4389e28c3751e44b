// Turns each BIER neighbour's address into ports and MACs, by the kernel's routes and neighbour table.
import { isDeepStrictEqual } from 'node:util';
import { type BierNeighbor, distinctNeighbors, type Birt, nextHopsKey } from '../bier/routes.js';
import type { NextHops } from '../dataplane/types.js';
import type { InterfaceMonitor, KnownInterface } from '../linux/interface-monitor.js';
import { vrfsOf } from '../linux/interfaces.js';
import type { Netlink } from '../linux/netlink.js';
import { findNeighbor, lookUpPaths, useNeighbor, watchNextHops } from '../linux/next-hops.js';
import type { Watcher } from '../linux/watcher.js';
import type { Address, Mac } from '../net/address.js';
import { systemClock } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import type { Log } from '../util/log.js';
import { Listeners } from '../util/listeners.js';
import { Throttle } from '../util/throttle.js';

/** The old BIFTs stay this long at most while ARP or ND resolves a new next hop. */
const FIRST_ANSWER_MS = 200;
/** XDP's packets do not count as use, so the kernel would let a neighbour entry go stale and never probe it. */
const REFRESH_MS = 2000;
/** A lost link shows in the kernel's routes first. The delay lets the IGP's repair arrive in the same update. */
const RESOLVING = { gatherMs: 5, share: 1 / 2 };

export interface ResolverKernel {
  readonly netlink: Netlink;
  readonly monitor: Pick<InterfaceMonitor, 'get' | 'all' | 'changed'>;
}

export interface ResolvedHop {
  readonly interface: string;
  readonly address: Address;
  readonly mac?: Mac;
}

export interface Resolution {
  /** `not-core`: the route leaves through an interface that is not in `bier.interfaces`. */
  readonly state: 'up' | 'no-route' | 'not-core' | 'unresolved';
  readonly nextHops: readonly ResolvedHop[];
}

const NO_ROUTE: Resolution = { state: 'no-route', nextHops: [] };

const gatewayKey = (ifindex: number, address: Address): string => `${ifindex} ${address}`;

export class NextHopResolver {
  readonly kernelRoutesChanged = new Listeners();
  private tables: readonly Birt[] = [];
  private neighbors: readonly BierNeighbor[] = [];
  private corePorts: ReadonlySet<string> = new Set();
  private resolutions = new Map<string, Resolution>();
  private macs = new Map<string, Mac | undefined>();
  /** New gateways that have not answered yet, and until when they hold the tables back. */
  private awaited: { keys: string[]; until: number } | undefined;
  private published: { tables: readonly Birt[]; nextHops: NextHops } | undefined;
  private readonly waiters: (() => void)[] = [];
  private readonly alarm = new Throttle(systemClock, RESOLVING, () => this.resolve());
  private readonly events: Watcher;
  private readonly unwatchInterfaces: () => void;

  constructor(
    private readonly kernel: ResolverKernel,
    private readonly publish: (tables: readonly Birt[], nextHops: NextHops) => void,
    private readonly log: Log,
  ) {
    this.unwatchInterfaces = kernel.monitor.changed.add(() => this.resolveSoon());
    this.events = watchNextHops({
      routesChanged: () => {
        this.resolveSoon();
        this.kernelRoutesChanged.call();
      },
      neighborChanged: ({ ifindex, address, mac }) => {
        const key = gatewayKey(ifindex, address);
        if (this.macs.has(key) && this.macs.get(key) !== mac) this.resolveSoon();
      },
    });
  }

  get unresolved(): number {
    return [...this.resolutions.values()].filter(({ state }) => state !== 'up').length;
  }

  /** By `nextHopsKey`, which for most neighbours is their address. */
  resolution(key: string): Resolution {
    return this.resolutions.get(key) ?? NO_ROUTE;
  }

  /** For display: the next hops of several keys, and the best of their states. */
  unitedResolution(keys: readonly string[]): Resolution {
    const all = keys.map((key) => this.resolution(key));
    const hops = all
      .flatMap(({ nextHops }) => nextHops)
      .map((hop) => [`${hop.interface} ${hop.address}`, hop] as const);
    const { state } = all.find((each) => each.state === 'up') ?? all[0] ?? NO_ROUTE;
    return { state, nextHops: [...new Map(hops).values()] };
  }

  setTables(tables: readonly Birt[]): void {
    this.tables = tables;
    this.neighbors = distinctNeighbors(tables);
    this.alarm.ringWithin(0);
  }

  setCorePorts(names: readonly string[]): void {
    this.corePorts = new Set(names);
    this.alarm.ringWithin(0);
  }

  /** Resolves once the BIRTs that were set last have been published. */
  settled(): Promise<void> {
    this.alarm.ringWithin(0);
    return new Promise((resolve) => this.waiters.push(resolve));
  }

  close(): void {
    this.unwatchInterfaces();
    this.events.close();
    this.alarm.cancel();
  }

  private resolveSoon(): void {
    this.alarm.request(this.awaited ? 0 : undefined);
  }

  private resolve(): void {
    const started = systemClock.now();
    const [knownMacs, before] = [this.macs, this.resolutions];
    const devices = new Map(this.kernel.monitor.all().map((device) => [device.ifindex, device]));
    const vrfs = vrfsOf([...devices.values()], [...this.corePorts]);
    this.macs = new Map();
    this.resolutions = new Map();
    for (const neighbor of this.neighbors) {
      const key = nextHopsKey(neighbor);
      const resolution = this.resolveRepaired(neighbor) ?? this.resolveNeighbor(neighbor, devices, vrfs);
      this.resolutions.set(key, resolution);
      if (resolution.state !== (before.get(key)?.state ?? resolution.state)) {
        this.log.info({ neighbor: neighbor.address, ...resolution }, 'a BIER neighbour changed state');
      }
    }

    const keys = [
      ...(this.awaited?.keys ?? []),
      ...[...this.macs.keys()].filter((key) => !knownMacs.has(key)),
    ];
    const silent = keys.filter((key) => this.macs.has(key) && this.macs.get(key) === undefined);
    const until = this.awaited?.until ?? started + FIRST_ANSWER_MS;
    this.awaited = silent.length > 0 && started < until ? { keys: silent, until } : undefined;
    this.alarm.ringBy(
      this.awaited?.until ?? systemClock.now() + Math.max(REFRESH_MS, 20 * (systemClock.now() - started)),
    );
    if (!this.awaited) this.publishChanges();
  }

  /** A fast reroute waits neither for the kernel's routes nor for neighbour discovery. */
  private resolveRepaired({ via = [] }: BierNeighbor): Resolution | undefined {
    const nextHops = via.filter((hop) => this.corePorts.has(hop.interface));
    return nextHops.length > 0 ? { state: 'up', nextHops } : undefined;
  }

  private resolveNeighbor(
    { address: neighbor, links }: Pick<BierNeighbor, 'address' | 'links'>,
    devices: ReadonlyMap<number, KnownInterface>,
    vrfs: readonly number[],
  ): Resolution {
    const direct = links?.map((link) => {
      return { ifindex: this.kernel.monitor.get(link.interface)?.ifindex ?? 0, gateway: link.address };
    });
    const found =
      direct ?? [undefined, ...vrfs].flatMap((vrf) => lookUpPaths(this.kernel.netlink, neighbor, vrf));
    const distinct = new Map(found.map((path) => [gatewayKey(path.ifindex, path.gateway ?? neighbor), path]));
    const paths = [...distinct.values()].flatMap(({ ifindex, gateway = neighbor }) => {
      const device = devices.get(ifindex);
      return device?.up ? { ifindex, interface: device.name, address: gateway } : [];
    });
    if (paths.length === 0) return NO_ROUTE;
    const core = paths.filter((path) => this.corePorts.has(path.interface));
    const nextHops = (core.length > 0 ? core : paths)
      .map(({ ifindex, ...hop }) => ({
        ...hop,
        mac: core.length > 0 ? this.macOf(devices.get(ifindex), hop.address) : undefined,
      }))
      // The kernel lists the paths in no fixed order, and a flow must keep to one.
      .sort((a, b) => (`${a.interface} ${a.address}` < `${b.interface} ${b.address}` ? -1 : 1));
    if (core.length === 0) return { state: 'not-core', nextHops };
    return { state: nextHops.some(({ mac }) => mac) ? 'up' : 'unresolved', nextHops };
  }

  private macOf(device: KnownInterface | undefined, gateway: Address): Mac | undefined {
    // A device without Ethernet has no neighbour table, and any MAC will do.
    if (!device || device.isRawIp) return device?.mac;
    const { ifindex } = device;
    const key = gatewayKey(ifindex, gateway);
    if (this.macs.has(key)) return this.macs.get(key);
    const entry = findNeighbor(this.kernel.netlink, ifindex, gateway);
    this.macs.set(key, entry?.mac);
    try {
      if (!entry?.permanent) useNeighbor(this.kernel.netlink, ifindex, gateway);
    } catch (error) {
      // The interface has just gone, or the table is full. The next round tries again.
      this.log.warn({ gateway, error: messageOf(error) }, 'cannot resolve a next hop');
    }
    return entry?.mac;
  }

  private publishChanges(): void {
    const nextHops: NextHops = new Map(
      Array.from(this.resolutions, ([neighbor, resolution]) => [
        neighbor,
        resolution.nextHops.flatMap(({ interface: port, mac }) => (mac ? { port, mac } : [])),
      ]),
    );
    if (this.published?.tables !== this.tables || !isDeepStrictEqual(this.published.nextHops, nextHops)) {
      this.published = { tables: this.tables, nextHops };
      this.publish(this.tables, nextHops);
    }
    for (const resolve of this.waiters.splice(0)) resolve();
  }
}
