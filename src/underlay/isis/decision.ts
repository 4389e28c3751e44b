import type { Underlay } from '../../bier/routes.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import { familyOf, formatPrefix } from '../../net/address.js';
import { type BierRouting, bierRouting } from './bier-routes.js';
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
import type { Tree } from './spf.js';

/** What IS-IS gives the rest of the router. */
export interface Routing {
  readonly underlay: Underlay;
  /** By prefix, as text. The prefixes that this router advertises itself have none. */
  readonly routes: ReadonlyMap<string, UnicastRoute>;
}

export interface Decision extends Routing, BierRouting {
  /** The advertisements behind `routes`. */
  readonly selected: ReadonlyMap<string, Best>;
  /** For this router's own LSPs. */
  readonly feedback: {
    /** Level 2 leads to another area. */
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

/** The decision process of ISO 10589 §7.2, after SPF. */
export function decide({ settings, trees, ownPrefixes, external }: DecisionInput): Decision {
  const both = [trees[1], trees[2]];
  const bier = bierRouting(both, settings, external);
  const own = new Set(ownPrefixes.map(({ prefix }) => formatPrefix(prefix)));
  const selected = selectBest(both, ({ prefixes }) => prefixes);
  for (const key of own) selected.delete(key);
  const routes = new Map<string, UnicastRoute>();
  for (const [key, best] of selected) routes.set(key, unicastRoute(best));

  const isBorder = settings.levels.length === 2 && !settings.overload;
  const attached =
    isBorder &&
    trees[2].some(
      ({ node }) => !node.isPseudonode && !node.areas.some((area) => settings.areas.includes(area)),
    );
  const exit = attached ? undefined : defaultRoute(trees[1], familyOf(settings.prefix));
  const everywhere = exit ? formatPrefix(exit.prefix) : '';
  if (exit && !routes.has(everywhere) && !own.has(everywhere)) routes.set(everywhere, exit);

  const leaked = isBorder
    ? leakedPrefixes(selected, {
        intoLevel1: settings.leakIntoLevel1,
        bierAddresses: new Set(bier.underlay.bierAddresses),
      })
    : { 1: [], 2: [] };
  return { ...bier, routes, selected, feedback: { attached, leaked } };
}
