// Fast reroute. After each SPF run the LFAs are computed, one neighbour at a time. When an adjacency is lost, the
// routes through it are repaired at once, without waiting for the next run.
import type { Address } from '../../net/address.js';
import type { NextHop, Routing, UnicastRoute } from '../../rib/unicast.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { Walk } from '../../util/walk.js';
import { type AreaSnapshot, LfaTable, type PrimaryRoutes } from './lfa.js';
import { type LiveHops, Repair } from './repair.js';
import { hopKey } from './spf.js';
import type { Steps } from '../../util/steps.js';

/** Lets the new routes be installed first. In a burst of changes, only the last SPF run gets LFAs. */
const START_DELAY_MS = 100;

/** How one BIER route is protected. */
export interface AlternateRow {
  readonly subDomain: number;
  readonly bsl: number;
  readonly bfrId: number;
  readonly name?: string;
  /** What takes over: the other equal-cost paths, a node-protecting LFA or a link-protecting LFA. */
  readonly protection: 'ecmp' | 'node' | 'link' | 'none';
  readonly nextHop?: NextHop;
  /** The LFA's BIER neighbours. */
  readonly neighbors: readonly Address[];
}

export class FastReroute<Route extends UnicastRoute> {
  private primary: (PrimaryRoutes & Routing<Route>) | undefined;
  private lfas: LfaTable | undefined;
  /** The next hops that have been up ever since the last SPF run. */
  private live: LiveHops = new Map();
  /** The areas with more than one neighbour, until their LFAs are computed. */
  private pendingAreas: readonly AreaSnapshot[] = [];
  private readonly walk: Walk;
  private readonly alarm: Alarm;

  constructor(clock: Clock) {
    this.walk = new Walk(clock, () => this.computeLfas());
    this.alarm = new Alarm(clock, () => this.walk.start());
  }

  get isPending(): boolean {
    return this.pendingAreas.length > 0;
  }

  /** Call before each SPF run, so that it does not compete with work that it outdates. The LFAs found so far stay. */
  suspend(): void {
    this.walk.cancel();
    this.alarm.cancel();
  }

  /** Call after each SPF run. */
  protect(primary: PrimaryRoutes & Routing<Route>, areas: readonly AreaSnapshot[], live: LiveHops): void {
    this.stop();
    this.primary = primary;
    this.live = live;
    if (!primary.settings.loopFreeAlternates) return;
    this.lfas = new LfaTable(primary);
    this.pendingAreas = areas.filter(({ links }) => links.length > 1);
    if (this.isPending) this.alarm.ringWithin(START_DELAY_MS);
  }

  /** Call when an adjacency has changed. Returns undefined if no route moves. */
  repair(live: LiveHops): Routing<Route> | undefined {
    if (!this.primary) return undefined;
    const before = this.live;
    this.live = new Map([...live].filter(([key]) => before.has(key)));
    if (this.live.size === before.size) return undefined;
    const { moved, routing } = new Repair(this.primary, this.lfas, this.live);
    return moved === 0 ? undefined : routing;
  }

  rows(): AlternateRow[] {
    const { underlay, bfrOf } = this.primary ?? {};
    return (underlay?.tables ?? []).flatMap(({ subDomain, bsl, routes }) =>
      routes.map((route): AlternateRow => {
        const hops = bfrOf?.get(route)?.paths.flatMap(({ vertex }) => vertex.nextHops.map(hopKey));
        const lfa = this.lfas?.byBierRoute.get(route);
        const kind = lfa && (lfa.protectsNode ? 'node' : 'link');
        return {
          subDomain,
          bsl,
          bfrId: route.bfrId,
          name: route.name,
          protection: new Set(hops).size > 1 ? 'ecmp' : (kind ?? 'none'),
          nextHop: lfa?.nextHop,
          neighbors: lfa?.neighbors?.map(({ address }) => address) ?? [],
        };
      }),
    );
  }

  stop(): void {
    this.primary = this.lfas = undefined;
    this.pendingAreas = [];
    this.suspend();
  }

  private *computeLfas(): Steps {
    const { lfas, pendingAreas } = this;
    for (const area of pendingAreas) for (const link of area.links) yield* lfas?.consider(area, link) ?? [];
    this.pendingAreas = [];
  }
}
