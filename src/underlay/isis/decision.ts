import type { BierRoutes } from '../../bier/routes.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import { familyOf, formatPrefix } from '../../net/address.js';
import { type BierRouting, bierRouting } from '../link-state/bier-routes.js';
import type { External, IsisSettings } from './context.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import {
  type Best,
  defaultRoute,
  leakedPrefixes,
  selectBest,
  unicastRoute,
  type UnicastRoute,
} from './routes.js';
import type { Tree } from '../link-state/spf.js';
import { each, type Steps } from '../link-state/steps.js';

/** What IS-IS gives the rest of the router. */
export interface Routing {
  readonly underlay: BierRoutes;
  /** By prefix, as text. The prefixes that this router advertises itself have none. */
  readonly routes: ReadonlyMap<string, UnicastRoute>;
}

interface UnicastRouting extends Pick<Routing, 'routes'> {
  /** The advertisements behind `routes`. */
  readonly selected: ReadonlyMap<string, Best>;
  /** Level 2 leads to another area. */
  readonly attached: boolean;
}

export interface Decision extends Routing, BierRouting, Pick<UnicastRouting, 'selected'> {
  /** For this router's own LSPs. */
  readonly feedback: {
    readonly attached: boolean;
    readonly leaked: Readonly<Record<IsisLevel, readonly PrefixEntry[]>>;
  };
}

export interface DecisionInput {
  readonly settings: IsisSettings;
  readonly trees: Readonly<Record<IsisLevel, Tree>>;
  readonly ownPrefixes: readonly PrefixEntry[];
  readonly external: External;
}

function isBorder({ levels, overload }: IsisSettings): boolean {
  return levels.length === 2 && !overload;
}

/** The decision process of ISO 10589 §7.2, after SPF. */
export function* unicastRouting({ settings, trees, ownPrefixes }: DecisionInput): Steps<UnicastRouting> {
  const own = new Set(ownPrefixes.map(({ prefix }) => formatPrefix(prefix)));
  const selected = yield* selectBest(trees[1].concat(trees[2]), ({ prefixes }) => prefixes);
  for (const key of own) selected.delete(key);
  const routes = new Map<string, UnicastRoute>();
  yield* each(selected.values(), (best) => routes.set(best.origins[0].reach.key, unicastRoute(best)));

  const attached =
    isBorder(settings) &&
    trees[2].some(
      ({ node }) => !node.isPseudonode && !node.areas.some((area) => settings.areas.includes(area)),
    );
  const exit = attached ? undefined : defaultRoute(trees[1], familyOf(settings.prefix));
  const everywhere = exit ? formatPrefix(exit.prefix) : '';
  if (exit && !routes.has(everywhere) && !own.has(everywhere)) routes.set(everywhere, exit);
  return { routes, selected, attached };
}

/** Adds the BIER routes and the prefixes to leak. What has not changed is shared with `before`. */
export function* decide(
  { settings, trees, external }: DecisionInput,
  { routes, selected, attached }: UnicastRouting,
  before?: Decision,
): Steps<Decision> {
  const bier = yield* bierRouting(trees[1].concat(trees[2]), settings, external, before?.census);
  const leaked = isBorder(settings)
    ? yield* leakedPrefixes(selected, {
        intoLevel1: settings.leakIntoLevel1,
        bierAddresses: new Set(bier.underlay.bierAddresses),
      })
    : { 1: [], 2: [] };
  return { ...bier, routes, selected, feedback: { attached, leaked } };
}
