// A bounded copy of one kernel table, in one family. A table that fits is copied whole. Of a larger one the copy keeps
// some routes, the anchors, and all routes within them. So a longest match in the copy is the kernel's, or finds nothing.
import type { RouteChange, RouteMessage, TableRoute } from '../linux/route-tables.js';
import type { Family } from '../net/address.js';
import { sameListBy } from '../util/lists.js';
import { isDefaultRoute } from './rpf.js';

/** The anchors of one protocol and interface are given up in this order. */
export const BREADTHS = ['default', 'subnet', 'host'] as const;
const HOST = BREADTHS.indexOf('host');

/** The first `level` of BREADTHS are no anchors, for one protocol's routes through one interface. */
export interface Floor {
  readonly protocol: number;
  readonly ifindex: number;
  readonly level: number;
}

export interface MirroredRoute extends TableRoute {
  readonly ifindex: number;
}

const floorKey = ({ protocol, ifindex }: Omit<Floor, 'level'>): number => ifindex * 256 + protocol;

function isSameRoute(a: TableRoute, b: TableRoute): boolean {
  return (
    a.metric === b.metric &&
    a.protocol === b.protocol &&
    a.nextHopId === b.nextHopId &&
    sameListBy(a.paths, b.paths, (x, y) => x.ifindex === y.ifindex && x.gateway === y.gateway)
  );
}

export class RouteMirror {
  readonly floors = new Map<number, Floor>();
  private highestFloor = 0;
  private size = 0;
  /** By RouteMessage.bits, and then by metric. */
  private readonly byPrefix = new Map<string, readonly MirroredRoute[]>();
  /** These two are empty while the copy is whole. The lengths ascend, and may include some that are out of use. */
  private readonly anchors = new Set<string>();
  private anchorLengths: number[] = [];
  private hasOrphans = false;

  /** Routes through interfaces that `isWanted` refuses are given up first. */
  constructor(
    private readonly family: Family,
    private readonly limit: number,
    private readonly isWanted: (ifindex: number) => boolean,
  ) {}

  get isWhole(): boolean {
    return this.highestFloor === 0;
  }

  routes(): ReadonlyMap<string, readonly MirroredRoute[]> {
    if (this.hasOrphans) this.prune();
    return this.byPrefix;
  }

  /** Takes a route of a dump. If the copy is not whole after that, a second dump must go to `fill`. */
  load(message: RouteMessage): void {
    if (this.isAnchor(message.bits, message)) this.add(message);
  }

  fill(message: RouteMessage): void {
    if (this.anchorOf(message.bits) !== undefined) this.add(message);
  }

  /** Takes the routes of a prefix from an earlier copy, if this one lacks them and has all that is within them. */
  carryOver(bits: string, routes: readonly MirroredRoute[]): boolean {
    if (this.byPrefix.has(bits) || this.size + routes.length > this.limit) return false;
    const isKnown = this.levelOf(bits) >= this.highestFloor || this.anchorOf(bits) !== undefined;
    if (isKnown) this.store(bits, routes);
    return isKnown;
  }

  /** Takes an event. After `unsure`, only a dump tells what the kernel has. */
  apply(message: RouteMessage, change: RouteChange): 'ignored' | 'changed' | 'unsure' {
    const { bits } = message;
    const level = this.levelOf(bits);
    if (!this.byPrefix.has(bits) && this.anchorOf(bits) === undefined) {
      if (change === 'delete' || !this.isAnchor(bits, message)) return 'ignored';
      // Routes within it may have been left out.
      if (level < this.highestFloor && level < HOST) return 'unsure';
    } else if (this.hasOrphans) {
      this.prune();
      return this.apply(message, change);
    }
    const route = { ...message.read(), ifindex: message.ifindex };
    const routes = this.byPrefix.get(bits) ?? [];
    const rivals = routes.filter(({ metric }) => metric === route.metric);
    const same = rivals.find((rival) => isSameRoute(rival, route));
    const without = (gone: MirroredRoute | undefined): MirroredRoute[] =>
      routes.filter((each) => each !== gone);
    if (change === 'delete') {
      // IPv6 reports the paths of a route one by one.
      if (!same) return rivals.length > 0 ? 'unsure' : 'ignored';
      this.store(bits, without(same));
      return 'changed';
    }
    if (same) return rivals.length > 1 ? 'unsure' : 'ignored';
    // The event does not say where the route stands among those of its metric, or whether it has merged with one.
    if (rivals.length > (change === 'replace' ? 1 : 0)) return 'unsure';
    this.store(bits, [...without(rivals[0]), route]);
    this.keepLimit();
    return 'changed';
  }

  private add(message: RouteMessage): void {
    const route = { ...message.read(), ifindex: message.ifindex };
    const routes = this.byPrefix.get(message.bits) ?? [];
    if (routes.some((each) => isSameRoute(each, route))) return;
    this.store(message.bits, [...routes, route]);
    this.keepLimit();
  }

  private store(bits: string, routes: readonly MirroredRoute[]): void {
    this.size += routes.length - (this.byPrefix.get(bits)?.length ?? 0);
    if (routes.length === 0) this.byPrefix.delete(bits);
    else this.byPrefix.set(bits, routes.length > 1 ? routes.toSorted((a, b) => a.metric - b.metric) : routes);
    if (!this.isWhole) this.reviewAnchor(bits, routes);
  }

  private reviewAnchor(bits: string, routes: readonly MirroredRoute[]): void {
    if (!routes.some((route) => this.isAnchor(bits, route))) {
      if (this.anchors.delete(bits) && (routes.length > 0 || this.levelOf(bits) < HOST))
        this.hasOrphans = true;
      return;
    }
    this.anchors.add(bits);
    if (!this.anchorLengths.includes(bits.length))
      this.anchorLengths = [...this.anchorLengths, bits.length].sort((a, b) => a - b);
  }

  private levelOf({ length }: string): number {
    if (length === (this.family === 4 ? 32 : 128)) return HOST;
    return BREADTHS.indexOf(isDefaultRoute(this.family, length) ? 'default' : 'subnet');
  }

  private isAnchor(bits: string, route: Omit<Floor, 'level'>): boolean {
    return this.isWhole || this.levelOf(bits) >= (this.floors.get(floorKey(route))?.level ?? 0);
  }

  /** The shortest anchor that covers a prefix, which may be the prefix itself. */
  private anchorOf(bits: string): string | undefined {
    for (const length of this.anchorLengths) {
      if (length > bits.length) break;
      const start = bits.slice(0, length);
      if (this.anchors.has(start)) return start;
    }
    return undefined;
  }

  private prune(): void {
    for (const [bits, routes] of this.byPrefix) {
      if (this.anchors.has(bits) || this.anchorOf(bits) !== undefined) continue;
      this.byPrefix.delete(bits);
      this.size -= routes.length;
    }
    this.hasOrphans = false;
  }

  private findAnchors(): void {
    this.anchors.clear();
    this.anchorLengths = [];
    for (const [bits, routes] of this.byPrefix) this.reviewAnchor(bits, routes);
  }

  /** Gives up the anchors that hold the most routes. It makes some room, so that the next route does not repeat it. */
  private keepLimit(): void {
    if (this.size <= this.limit) return;
    if (this.isWhole) this.findAnchors();
    else this.prune();
    const goal = this.limit - (this.limit >> 3);
    while (this.size > goal) {
      let excess = this.size - goal;
      for (const { floor, weight } of this.weighAnchors()) {
        const key = floorKey(floor);
        if (floor.level > (this.floors.get(key)?.level ?? 0)) this.floors.set(key, floor);
        this.highestFloor = Math.max(this.highestFloor, floor.level);
        if ((excess -= weight) <= 0) break;
      }
      this.findAnchors();
      this.prune();
    }
  }

  /** Each floor that could be set, with the number of routes that its anchors hold; the best to set comes first. */
  private weighAnchors(): { floor: Floor; weight: number }[] {
    const choices = new Map<number, { floor: Floor; weight: number }>();
    for (const [bits, routes] of this.byPrefix) {
      const anchor = this.anchorOf(bits) ?? bits;
      const route = this.byPrefix.get(anchor)?.find((each) => this.isAnchor(anchor, each));
      if (!route) continue;
      const floor = { protocol: route.protocol, ifindex: route.ifindex, level: this.levelOf(anchor) + 1 };
      const key = floorKey(floor) * 4 + floor.level;
      const choice = choices.get(key) ?? { floor, weight: 0 };
      choice.weight += routes.length;
      choices.set(key, choice);
    }
    // A few routes through another interface stay, since it may be about to become a port.
    const isSpare = ({ floor, weight }: { floor: Floor; weight: number }): number =>
      Number(weight > this.limit >> 6 && !this.isWanted(floor.ifindex));
    return [...choices.values()].sort((a, b) => isSpare(b) - isSpare(a) || b.weight - a.weight);
  }
}
