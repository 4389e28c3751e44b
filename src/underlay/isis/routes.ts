// The part of the decision process (ISO 10589 §7.2) that is particular to IS-IS: the default route of level 1,
// the attached bit, and leaking between levels.
import type { IsisLevel } from '../../config/sections/isis.js';
import { type Address, type Family, familyOf, formatPrefix } from '../../net/address.js';
import type { NextHop, UnicastRoute } from '../../rib/unicast.js';
import type { IgpRoutes } from '../link-state/route-computation.js';
import { type BestPaths, nextHopsOf, unicastRouting } from '../link-state/routes.js';
import type { Tree } from '../link-state/spf.js';
import type { Steps } from '../../util/steps.js';
import type { IsisNode } from './graph.js';
import { PREFIX_ATTRIBUTE, PREFIX_SUB_TLV } from './packet/code-points.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import type { Tlv } from './packet/tlv.js';
import { type IsisAdvertisement, PREFERENCE } from './prefixes.js';
import type { IsisSettings } from './settings.js';

export interface IsisRoute extends UnicastRoute {
  readonly level: IsisLevel;
}

/** What a level 1-2 router's LSPs say about its other level. */
export interface InterLevel {
  /** Level 2 leads to another area. */
  readonly attached: boolean;
  readonly leaked: Readonly<Record<IsisLevel, readonly PrefixEntry[]>>;
}

function toRoute(
  { prefix, preference, entry }: IsisAdvertisement,
  metric: number,
  nextHops: readonly NextHop[],
): IsisRoute {
  const level = preference === PREFERENCE.level2 ? 2 : 1;
  return { prefix, metric, level, external: entry.external, nextHops };
}

/** Towards the nearest attached routers (ISO 10589 §7.2.9.1). */
function defaultRoute(level1: Tree<IsisNode>, family: Family): IsisRoute | undefined {
  const exits = level1.filter(({ node }) => node.attached && !node.overload);
  const metric = exits[0]?.distance;
  if (metric === undefined) return undefined;
  const nextHops = nextHopsOf(exits.filter(({ distance }) => distance === metric));
  const prefix = { address: family === 4 ? '0.0.0.0' : '::', length: 0 };
  return { prefix, metric, level: 1, external: false, nextHops };
}

function hasBierInfo({ subTlvs }: PrefixEntry): boolean {
  return subTlvs.some(({ type }) => type === PREFIX_SUB_TLV.bierInfo);
}

/** BIER Info follows its prefix (RFC 8401 §4.2), and attribute flags gain the R flag (RFC 7794 §2.1). */
function leakedSubTlvs({ subTlvs }: PrefixEntry): Tlv[] {
  return subTlvs.flatMap(({ type, value }): Tlv[] => {
    if (type === PREFIX_SUB_TLV.bierInfo) return [{ type, value }];
    if (type !== PREFIX_SUB_TLV.attributes || value.length === 0) return [];
    return [
      { type, value: Buffer.of(value.readUInt8() | PREFIX_ATTRIBUTE.readvertised, ...value.subarray(1)) },
    ];
  });
}

/** The routes of each level that a level 1-2 router advertises into the other (RFC 5302 §2). */
function* leakedPrefixes(
  bestPaths: ReadonlyMap<string, BestPaths<IsisAdvertisement>>,
  { leakIntoLevel1 }: IsisSettings,
  bierAddresses: ReadonlySet<Address>,
): Steps<InterLevel['leaked']> {
  const leaked: Record<IsisLevel, PrefixEntry[]> = { 1: [], 2: [] };
  // Sorted, so that the same routes make the same LSPs.
  for (const key of [...bestPaths.keys()].sort()) {
    yield;
    const best = bestPaths.get(key);
    if (!best) continue;
    const { preference, metric, paths } = best;
    const { vertex, advertisement } = paths.find((path) => hasBierInfo(path.advertisement.entry)) ?? paths[0];
    const down = preference === PREFERENCE.level2;
    const isForBier = hasBierInfo(advertisement.entry) || bierAddresses.has(advertisement.prefix.address);
    const mayGoDown = leakIntoLevel1 === 'all' || (leakIntoLevel1 === 'bier' && isForBier);
    if (preference === PREFERENCE.leakedDown || (down && !mayGoDown)) continue;
    for (const path of paths.filter((other) => other.vertex === vertex)) {
      const { entry } = path.advertisement;
      leaked[down ? 1 : 2].push({ ...entry, metric, down, subTlvs: leakedSubTlvs(entry) });
    }
  }
  return leaked;
}

export function* isisRoutes(
  settings: IsisSettings,
  trees: ReadonlyMap<number, Tree<IsisNode>>,
  ownPrefixes: readonly PrefixEntry[],
): Steps<IgpRoutes<IsisRoute, InterLevel>> {
  const [level1, level2] = [trees.get(1) ?? [], trees.get(2) ?? []];
  const own = new Set(ownPrefixes.map(({ prefix }) => formatPrefix(prefix)));
  const { routes, bestPaths } = yield* unicastRouting(level1.concat(level2), settings, own, toRoute);

  const isBorder = settings.levels.length === 2 && !settings.overload;
  const attached =
    isBorder &&
    level2.some(({ node }) => !node.isLan && !node.areas.some((area) => settings.areas.includes(area)));
  const exit = attached ? undefined : defaultRoute(level1, familyOf(settings.prefix));
  const key = exit ? formatPrefix(exit.prefix) : '';
  if (exit && !routes.has(key) && !own.has(key)) routes.set(key, exit);
  return {
    routes,
    bestPaths,
    *interArea({ underlay }) {
      if (!isBorder) return { attached, leaked: { 1: [], 2: [] } };
      return {
        attached,
        leaked: yield* leakedPrefixes(bestPaths, settings, new Set(underlay.bierAddresses)),
      };
    },
  };
}
