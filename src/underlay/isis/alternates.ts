// Loop-free alternates (RFC 5286), for unicast routes and for BIER routes.
//
// A neighbour N of this router S is loop-free towards D if dist(N, D) < dist(N, S) + dist(S, D). One SPF from N
// that never enters S gives the left side wherever that holds. The same tree gives the BIER neighbour: N itself,
// or if N cannot forward the packet, the first router behind it that can. The way there is part of N's way to D,
// so it avoids S too.
import type { BierNeighbor, BierRoute, RouteTable } from '../../bier/routes.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import { bierTables } from './bier-routes.js';
import type { Decision, DecisionInput } from './decision.js';
import { MAX_LINK_METRIC, type Node } from './graph.js';
import type { NodeId } from './packet/ids.js';
import { type Best, selectBest } from './routes.js';
import { type FirstLink, hopKey, type NextHop, shortestPaths, type Tree, type Vertex } from './spf.js';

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
  readonly nodes: ReadonlyMap<NodeId, Node>;
  readonly links: readonly FirstLink[];
}

/** What an alternate may share with the route that it protects, the worst first (§3.6). */
const RISK = { sameInterface: 4, sameNode: 2, sameLan: 1 } as const;

const NOTHING: readonly NodeId[] = [];

const tableKey = ({ subDomain, bsl }: RouteTable): string => `${subDomain} ${bsl}`;

/** For each vertex, which of `nodes` its paths pass or end at. */
function crossings(tree: Tree, nodes: ReadonlySet<NodeId | undefined>): Map<Vertex, readonly NodeId[]> {
  const crossed = new Map<Vertex, readonly NodeId[]>();
  for (const vertex of tree) {
    const lists = vertex.parents.map((parent) => crossed.get(parent) ?? NOTHING);
    if (nodes.has(vertex.node.id)) lists.push([vertex.node.id]);
    crossed.set(vertex, lists.length > 1 ? [...new Set(lists.flat())] : (lists[0] ?? NOTHING));
  }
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
  private readonly bierRoutes: ReadonlyMap<string, ReadonlyMap<number, BierRoute>>;

  constructor(
    private readonly input: DecisionInput,
    private readonly decision: Decision,
    private readonly root: NodeId,
  ) {
    this.bierRoutes = new Map(
      decision.underlay.tables.map((table) => [
        tableKey(table),
        new Map(table.routes.map((route) => [route.bfrId, route])),
      ]),
    );
  }

  /** Weighs one neighbour for every route, at the cost of one SPF. */
  consider({ level, nodes, links }: LevelView, link: FirstLink): void {
    if (isCostedOut(this.root, link)) return;
    const { decision, input } = this;
    const tree = shortestPaths(nodes, this.root, level, [{ ...link, metric: 0 }]);
    const detour = distanceTo(this.root, tree);
    const crossed = crossings(tree, new Set(links.flatMap(({ node, lan }) => [node.id, lan])));
    const linksByHop = new Map(links.map((each) => [hopKey(each.nextHop), each]));

    const weigh = (own: Best | undefined, theirs: Best | undefined): Alternate | undefined => {
      if (!own || own.preference !== theirs?.preference || theirs.metric >= detour + own.metric)
        return undefined;
      const hops = own.origins.flatMap(({ vertex }) => vertex.nextHops);
      const primaries = hops.flatMap((hop) => linksByHop.get(hopKey(hop)) ?? []);
      if (primaries.includes(link)) return undefined;
      const passed = theirs.origins.flatMap(({ vertex }) => crossed.get(vertex) ?? []);
      const protectsNode = !primaries.some(({ node }) => passed.includes(node.id));
      const risk =
        (hops.some((hop) => hop.interface === link.nextHop.interface) ? RISK.sameInterface : 0) +
        (protectsNode ? 0 : RISK.sameNode) +
        (primaries.some(({ lan }) => lan !== undefined && passed.includes(lan)) ? RISK.sameLan : 0);
      return { nextHop: link.nextHop, protectsNode, risk, metric: link.metric + theirs.metric };
    };

    for (const [prefix, theirs] of selectBest([tree], ({ prefixes }) => prefixes)) {
      keepBetter(this.byPrefix, prefix, weigh(decision.selected.get(prefix), theirs));
    }
    const { tables, sources } = bierTables([tree], input.settings, input.external);
    for (const table of tables) {
      for (const theirs of table.routes) {
        const own = this.bierRoutes.get(tableKey(table))?.get(theirs.bfrId);
        // A range is no alternate for a BFER that the neighbour knows, and reaches through this router.
        if (!own || own.prefix !== theirs.prefix) continue;
        const alternate = weigh(decision.sources.get(own), sources.get(theirs));
        keepBetter(this.byBierRoute, own, alternate && { ...alternate, neighbors: theirs.neighbors });
      }
    }
  }
}

function keepBetter<Key>(alternates: Map<Key, Alternate>, key: Key, offer: Alternate | undefined): void {
  if (!offer) return;
  const best = alternates.get(key);
  if (!best || (offer.risk - best.risk || offer.metric - best.metric) < 0) alternates.set(key, offer);
}
