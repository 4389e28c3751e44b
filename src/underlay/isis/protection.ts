// Fast reroute. After each SPF the alternates are worked out, one neighbour at a time. When an adjacency is lost,
// the routes through it move at once, without waiting for the next SPF.
import type { Address, Mac } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { Walk } from '../../util/walk.js';
import { Alternates, type LevelView } from '../link-state/lfa.js';
import type { Circuit } from './circuit.js';
import type { Context } from './context.js';
import type { Decision, DecisionInput, Routing } from './decision.js';
import { nodeId } from './packet/ids.js';
import { type LiveHops, Repair } from '../link-state/repair.js';
import { hopKey, type NextHop } from '../link-state/spf.js';
import type { Steps } from '../link-state/steps.js';

/** The new routes go first, and in a burst of changes only the last SPF is worth protecting. */
const START_DELAY_MS = 100;

export interface AlternateRow {
  readonly subDomain: number;
  readonly bsl: number;
  readonly bfrId: number;
  readonly name?: string;
  /** What takes over: the other equal-cost paths, or an alternate that avoids the next router or only the link. */
  readonly protection: 'ecmp' | 'node' | 'link' | 'none';
  readonly nextHop?: NextHop;
  /** The alternate's BIER neighbours. */
  readonly neighbors: readonly Address[];
}

export function liveHops(circuits: readonly Circuit[]): Map<string, Mac> {
  const live = new Map<string, Mac>();
  for (const circuit of circuits) {
    for (const { state, nextHop: address, hello } of circuit.adjacencies()) {
      if (state === 'up' && address) live.set(hopKey({ interface: circuit.link.name, address }), hello.mac);
    }
  }
  return live;
}

export class Protection {
  private decision: Decision | undefined;
  private alternates: Alternates | undefined;
  /** Those that have worked ever since the last SPF. */
  private live: LiveHops = new Map();
  /** Those with a choice of neighbours, until all have been weighed. */
  private levels: readonly LevelView[] = [];
  private readonly walk: Walk;
  private readonly alarm: Alarm;

  constructor(private readonly context: Context) {
    this.walk = new Walk(context.clock, () => this.findAlternates());
    this.alarm = new Alarm(context.clock, () => this.walk.start());
  }

  get isPending(): boolean {
    return this.levels.length > 0;
  }

  /** Before each SPF, which should not share its time with work that it outdates. The alternates found so far stay. */
  suspend(): void {
    this.walk.cancel();
    this.alarm.cancel();
  }

  /** After each SPF. */
  protect(
    input: DecisionInput,
    decision: Decision,
    levels: readonly LevelView[],
    circuits: readonly Circuit[],
  ): void {
    this.stop();
    this.decision = decision;
    this.live = liveHops(circuits);
    const { loopFreeAlternates, systemId } = this.context.settings;
    if (!loopFreeAlternates) return;
    this.alternates = new Alternates(input, decision, nodeId(systemId));
    this.levels = levels.filter(({ links }) => links.length > 1);
    if (this.isPending) this.alarm.ringWithin(START_DELAY_MS);
  }

  /** After a circuit has changed. Undefined if that moves no route. */
  repair(circuits: readonly Circuit[]): Routing | undefined {
    if (!this.decision) return undefined;
    const [before, now] = [this.live, liveHops(circuits)];
    this.live = new Map([...now].filter(([key]) => before.has(key)));
    if (this.live.size === before.size) return undefined;
    const { moved, routing } = new Repair(this.decision, this.alternates, this.live);
    if (moved === 0) return undefined;
    this.context.count('isis-fast-reroutes');
    return routing;
  }

  rows(): AlternateRow[] {
    const { underlay, sources } = this.decision ?? {};
    return (underlay?.tables ?? []).flatMap(({ subDomain, bsl, routes }) =>
      routes.map((route): AlternateRow => {
        const hops = sources?.get(route)?.origins.flatMap(({ vertex }) => vertex.nextHops.map(hopKey));
        const alternate = this.alternates?.byBierRoute.get(route);
        const kind = alternate && (alternate.protectsNode ? 'node' : 'link');
        return {
          subDomain,
          bsl,
          bfrId: route.bfrId,
          name: route.name,
          protection: new Set(hops).size > 1 ? 'ecmp' : (kind ?? 'none'),
          nextHop: alternate?.nextHop,
          neighbors: alternate?.neighbors?.map(({ address }) => address) ?? [],
        };
      }),
    );
  }

  stop(): void {
    this.decision = this.alternates = undefined;
    this.levels = [];
    this.suspend();
  }

  private *findAlternates(): Steps {
    const { alternates, levels } = this;
    for (const level of levels)
      for (const link of level.links) yield* alternates?.consider(level, link) ?? [];
    this.levels = [];
  }
}
