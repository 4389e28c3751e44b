// Loop-free alternates (RFC 5286), for unicast routes and for BIER routes.
//
// A neighbour N of this router S is loop-free towards D if dist(N, D) < dist(N, S) + dist(S, D). One SPF from N
// that never enters S gives the left side wherever that holds. The same tree gives the BIER neighbour: N itself,
// or if N cannot forward the packet, the first router behind it that can. The way there is part of N's way to D,
// so it avoids S too.
import type { BierNeighbor, BierRoute } from '../../bier/routes.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import { bierTables } from './bier-routes.js';
import type { Decision, DecisionInput } from '../isis/decision.js';
import { MAX_LINK_METRIC, type Snapshot } from '../isis/graph.js';
import type { NodeId } from '../isis/packet/ids.js';
import { type Best, selectBest } from '../isis/routes.js';
import { type FirstLink, hopKey, type NextHop, shortestPaths, type Tree, type Vertex } from './spf.js';
import { each, type Steps } from './steps.js';

export interface Alternate {
  readonly nextHop: NextHop;
  /** Its paths avoid the routers that the route's own next hops lead to (§3.2). */
  readonly protectsNode: boolean;
  readonly metric: number;
  /** Lower is better, before the metric. */
  readonly risk: number;
  /** Of a BIER route. */
  readonly neighbors?: readonly BierNeighbor[];
}

export interface LevelView {
  readonly level: IsisLevel;
  readonly graph: Snapshot;
  readonly links: readonly FirstLink[];
}

/** What an alternate may share with the route that it protects, the worst first (§3.6). */
const RISK = { sameInterface: 4, sameNode: 2, sameLan: 1 } as const;

const NOTHING: readonly NodeId[] = [];

/** Most vertices share their parent's list. */
function union<Item>(lists: readonly (readonly Item[])[]): readonly Item[] {
  const first = lists[0] ?? [];
  return lists.every((list) => list === first) ? first : [...new Set(lists.flat())];
}

/** For each vertex, which of `nodes` its paths pass or end at. */
function* crossings(
  tree: Tree,
  nodes: ReadonlySet<NodeId | undefined>,
): Steps<Map<Vertex, readonly NodeId[]>> {
  const crossed = new Map<Vertex, readonly NodeId[]>();
  yield* each(tree, (vertex) => {
    const lists = vertex.parents.map((parent) => crossed.get(parent) ?? NOTHING);
    if (nodes.has(vertex.node.id)) lists.push([vertex.node.id]);
    crossed.set(vertex, union(lists));
  });
  return crossed;
}

function distanceTo(root: NodeId, tree: Tree): number {
  return tree.reduce(
    (least, { node, distance }) => Math.min(least, distance + (node.metrics.get(root) ?? Infinity)),
    Infinity,
  );
}

/** The highest metric, in either direction, takes a link out of service (§3.5). */
function isCostedOut(root: NodeId, { node, metric, lan }: FirstLink): boolean {
  return metric === MAX_LINK_METRIC || node.metrics.get(lan ?? root) === MAX_LINK_METRIC;
}

/** The best alternate of each route of one decision. */
export class Alternates {
  readonly byPrefix = new Map<string, Alternate>();
  readonly byBierRoute = new Map<BierRoute, Alternate>();

  constructor(
    private readonly input: DecisionInput,
    private readonly decision: Decision,
    private readonly root: NodeId,
  ) {}

  /** Weighs one neighbour for every route, at the cost of one SPF. */
  *consider({ level, graph, links }: LevelView, link: FirstLink): Steps {
    if (isCostedOut(this.root, link)) return;
    const { decision, input } = this;
    const tree = yield* shortestPaths(graph, level, [{ ...link, metric: 0 }]);
    const detour = distanceTo(this.root, tree);
    const crossed = yield* crossings(tree, new Set(links.flatMap(({ node, lan }) => [node.id, lan])));
    const linksByHop = new Map(links.map((first) => [hopKey(first.nextHop), first]));
    const linksByList = new Map<readonly NextHop[], FirstLink[]>();
    const linksOf = (hops: readonly NextHop[]): FirstLink[] => {
      const found = linksByList.get(hops) ?? hops.flatMap((hop) => linksByHop.get(hopKey(hop)) ?? []);
      linksByList.set(hops, found);
      return found;
    };

    const weigh = (own?: Best, theirs?: Best, neighbors?: Alternate['neighbors']): Alternate | undefined => {
      if (!own || own.preference !== theirs?.preference || theirs.metric >= detour + own.metric)
        return undefined;
      const hops = union(own.origins.map(({ vertex }) => vertex.nextHops));
      const primaries = linksOf(hops);
      if (primaries.includes(link)) return undefined;
      const passed = union(theirs.origins.map(({ vertex }) => crossed.get(vertex) ?? NOTHING));
      const protectsNode = !primaries.some(({ node }) => passed.includes(node.id));
      const risk =
        (hops.some((hop) => hop.interface === link.nextHop.interface) ? RISK.sameInterface : 0) +
        (protectsNode ? 0 : RISK.sameNode) +
        (primaries.some(({ lan }) => lan !== undefined && passed.includes(lan)) ? RISK.sameLan : 0);
      return { nextHop: link.nextHop, protectsNode, risk, metric: link.metric + theirs.metric, neighbors };
    };

    yield* each(yield* selectBest(tree, ({ prefixes }) => prefixes), ([prefix, theirs]) =>
      keepBetter(this.byPrefix, prefix, weigh(decision.selected.get(prefix), theirs)),
    );
    const { tables, sources } = yield* bierTables(tree, input.settings, input.external);
    for (const [index, table] of tables.entries()) {
      // The same settings give the tables in the same order, each by ascending BFR-id.
      const ownRoutes = decision.underlay.tables[index]?.routes ?? [];
      let at = 0;
      yield* each(table.routes, (theirs) => {
        while ((ownRoutes[at]?.bfrId ?? Infinity) < theirs.bfrId) at++;
        const own = ownRoutes[at];
        // A range is no alternate for a BFER that the neighbour knows, and reaches through this router.
        if (own?.bfrId !== theirs.bfrId || own.prefix !== theirs.prefix) return;
        keepBetter(
          this.byBierRoute,
          own,
          weigh(decision.sources.get(own), sources.get(theirs), theirs.neighbors),
        );
      });
    }
  }
}

function keepBetter<Key>(alternates: Map<Key, Alternate>, key: Key, offer: Alternate | undefined): void {
  if (!offer) return;
  const best = alternates.get(key);
  if (!best || (offer.risk - best.risk || offer.metric - best.metric) < 0) alternates.set(key, offer);
}
