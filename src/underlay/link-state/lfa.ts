// Loop-free lfas (RFC 5286), for unicast routes and for BIER routes.
//
// A neighbour N of this router S is loop-free towards D if dist(N, D) < dist(N, S) + dist(S, D). One SPF from N
// that never enters S gives the left side wherever that holds. The same tree gives the BIER neighbour: N itself,
// or if N cannot forward the packet, the first router behind it that can. The path to that router is part of N's
// path to D, so it avoids S too.
import type { BierNeighbor, BierRoute } from '../../bier/routes.js';
import type { NextHop } from '../../rib/unicast.js';
import type { FirstLink } from './area.js';
import { type BierRouting, computeBirts } from './bier-routes.js';
import type { NodeId, Snapshot } from './graph.js';
import { type BestPaths, selectBestPaths, type UnicastRouting } from './routes.js';
import type { LinkStateSettings } from './settings.js';
import type { Redistributed } from '../../rib/redistribution.js';
import { hopKey, shortestPaths, type Tree, type Vertex } from './spf.js';
import { each, type Steps } from '../../util/steps.js';

export interface Lfa {
  readonly nextHop: NextHop;
  /** Node-protecting: its paths avoid the primary next hops' routers (§3.2). */
  readonly protectsNode: boolean;
  readonly metric: number;
  /** The sum of RISK flags. The lowest risk wins, and then the lowest metric. */
  readonly risk: number;
  /** For a BIER route, the BIER neighbours behind `nextHop`. */
  readonly neighbors?: readonly BierNeighbor[];
}

/** An area as one SPF run saw it. */
export interface AreaSnapshot {
  readonly graph: Snapshot;
  readonly links: readonly FirstLink[];
}

/** The routes to protect, and what they were computed from. */
export interface PrimaryRoutes
  extends Pick<UnicastRouting, 'bestPaths'>, Pick<BierRouting, 'underlay' | 'bfrOf'> {
  readonly root: NodeId;
  readonly settings: LinkStateSettings;
  readonly external: Redistributed;
}

/** What an LFA may share with the primary path, the worst first (§3.6). */
const RISK = { sameInterface: 4, sameNode: 2, sameLan: 1 } as const;

const NOTHING: readonly NodeId[] = [];

/** Allocates nothing if all lists are the same object, as they are for most vertices. */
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
function isCostedOut({ root, settings }: PrimaryRoutes, { node, metric, lan }: FirstLink): boolean {
  return metric === settings.maxLinkMetric || node.metrics.get(lan ?? root) === settings.maxLinkMetric;
}

/** The best LFA of each route of one SPF run. */
export class LfaTable {
  readonly byPrefix = new Map<string, Lfa>();
  readonly byBierRoute = new Map<BierRoute, Lfa>();

  constructor(private readonly primary: PrimaryRoutes) {}

  /** Tries one neighbour as the LFA of every route, at the cost of one SPF. */
  *consider({ graph, links }: AreaSnapshot, link: FirstLink): Steps {
    const { primary } = this;
    if (isCostedOut(primary, link)) return;
    const tree = yield* shortestPaths(graph, [{ ...link, metric: 0 }]);
    const distanceBack = distanceTo(primary.root, tree);
    const crossed = yield* crossings(tree, new Set(links.flatMap(({ node, lan }) => [node.id, lan])));
    const linksByHop = new Map(links.map((first) => [hopKey(first.nextHop), first]));
    const linksByList = new Map<readonly NextHop[], FirstLink[]>();
    const linksOf = (hops: readonly NextHop[]): FirstLink[] => {
      const found = linksByList.get(hops) ?? hops.flatMap((hop) => linksByHop.get(hopKey(hop)) ?? []);
      linksByList.set(hops, found);
      return found;
    };

    const evaluate = (own?: BestPaths, theirs?: BestPaths, neighbors?: Lfa['neighbors']): Lfa | undefined => {
      if (!own || own.preference !== theirs?.preference || theirs.metric >= distanceBack + own.metric)
        return undefined;
      const hops = union(own.paths.map(({ vertex }) => vertex.nextHops));
      const primaries = linksOf(hops);
      if (primaries.includes(link)) return undefined;
      const passed = union(theirs.paths.map(({ vertex }) => crossed.get(vertex) ?? NOTHING));
      const protectsNode = !primaries.some(({ node }) => passed.includes(node.id));
      const risk =
        (hops.some((hop) => hop.interface === link.nextHop.interface) ? RISK.sameInterface : 0) +
        (protectsNode ? 0 : RISK.sameNode) +
        (primaries.some(({ lan }) => lan !== undefined && passed.includes(lan)) ? RISK.sameLan : 0);
      return { nextHop: link.nextHop, protectsNode, risk, metric: link.metric + theirs.metric, neighbors };
    };

    yield* each(
      yield* selectBestPaths(tree, primary.settings, ({ prefixes }) => prefixes),
      ([prefix, theirs]) =>
        keepBetter(this.byPrefix, prefix, evaluate(primary.bestPaths.get(prefix), theirs)),
    );
    const { tables, bfrOf } = yield* computeBirts(tree, primary.settings, primary.external);
    for (const [index, table] of tables.entries()) {
      // The same settings give the tables in the same order, each by ascending BFR-id.
      const ownRoutes = primary.underlay.tables[index]?.routes ?? [];
      let at = 0;
      yield* each(table.routes, (theirs) => {
        while ((ownRoutes[at]?.bfrId ?? Infinity) < theirs.bfrId) at++;
        const own = ownRoutes[at];
        // A range is no LFA for a known BFER: the neighbour would send the packet back through this router.
        if (own?.bfrId !== theirs.bfrId || own.prefix !== theirs.prefix) return;
        keepBetter(
          this.byBierRoute,
          own,
          evaluate(primary.bfrOf.get(own), bfrOf.get(theirs), theirs.neighbors),
        );
      });
    }
  }
}

function keepBetter<Key>(lfas: Map<Key, Lfa>, key: Key, offer: Lfa | undefined): void {
  if (!offer) return;
  const best = lfas.get(key);
  if (!best || (offer.risk - best.risk || offer.metric - best.metric) < 0) lfas.set(key, offer);
}
