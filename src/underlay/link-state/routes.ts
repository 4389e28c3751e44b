// Route selection: from shortest-path trees to the best paths and the unicast route of each prefix.
import type { NextHop, UnicastRoute } from '../../rib/unicast.js';
import type { Advertisement, Node } from './graph.js';
import type { LinkStateSettings } from './settings.js';
import { mergeNextHops, type Tree, type Vertex } from './spf.js';
import { each, type Steps } from '../../util/steps.js';

/** The way to a prefix through one of the nodes that advertise it. */
export interface Path<A extends Advertisement = Advertisement> {
  readonly vertex: Vertex;
  readonly advertisement: A;
}

/** The equally good paths to one prefix. */
export interface BestPaths<A extends Advertisement = Advertisement> {
  readonly preference: number;
  readonly metric: number;
  readonly paths: [Path<A>, ...Path<A>[]];
}

export interface UnicastRouting<
  Route extends UnicastRoute = UnicastRoute,
  A extends Advertisement = Advertisement,
> {
  /** By prefix, as text. */
  readonly routes: Map<string, Route>;
  /** The paths that `routes` were made from. */
  readonly bestPaths: ReadonlyMap<string, BestPaths<A>>;
}

type Rank = Pick<BestPaths, 'preference' | 'metric'>;

/** Negative if `rank` is better than `rival`, or has no rival. */
export function compareRanks(rank: Rank, rival: Rank | undefined): number {
  return rival ? rank.preference - rival.preference || rank.metric - rival.metric : -1;
}

/** By prefix, as text. */
export function* selectBestPaths<N extends Node, A extends Advertisement>(
  vertices: Tree<N>,
  { maxPathMetric }: LinkStateSettings,
  advertisementsOf: (node: N) => readonly A[],
  isEligible?: (advertisement: A) => boolean,
): Steps<Map<string, BestPaths<A>>> {
  const selected = new Map<string, BestPaths<A>>();
  yield* each(vertices, (vertex) => {
    for (const advertisement of advertisementsOf(vertex.node)) {
      if (isEligible && !isEligible(advertisement)) continue;
      const { key, preference } = advertisement;
      const metric = Math.min(vertex.distance + advertisement.metric, maxPathMetric);
      const offer: BestPaths<A> = { preference, metric, paths: [{ vertex, advertisement }] };
      const best = selected.get(key);
      const order = compareRanks(offer, best);
      if (order < 0) selected.set(key, offer);
      else if (order === 0) best?.paths.push(offer.paths[0]);
    }
  });
  return selected;
}

export function nextHopsOf(vertices: readonly Vertex[]): readonly NextHop[] {
  return vertices.reduce<readonly NextHop[]>((hops, { nextHops }) => mergeNextHops(hops, nextHops), []);
}

/** A route for each prefix but `ownPrefixes`. `toRoute` adds what the IGP wants to show of a route. */
export function* unicastRouting<A extends Advertisement, Route extends UnicastRoute>(
  vertices: Tree<Node & { readonly prefixes: readonly A[] }>,
  settings: LinkStateSettings,
  ownPrefixes: ReadonlySet<string>,
  toRoute: (advertisement: A, metric: number, nextHops: readonly NextHop[]) => Route,
): Steps<UnicastRouting<Route, A>> {
  const bestPaths = yield* selectBestPaths(vertices, settings, ({ prefixes }): readonly A[] => prefixes);
  for (const key of ownPrefixes) bestPaths.delete(key);
  const routes = new Map<string, Route>();
  yield* each(bestPaths.values(), ({ metric, paths }) => {
    const { vertex, advertisement } = paths[0];
    const nextHops = paths.length === 1 ? vertex.nextHops : nextHopsOf(paths.map((path) => path.vertex));
    routes.set(advertisement.key, toRoute(advertisement, metric, nextHops));
  });
  return { routes, bestPaths };
}
