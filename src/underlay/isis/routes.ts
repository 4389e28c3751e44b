// From shortest-path trees to unicast routes, and to the prefixes that pass between levels.
import type { IsisLevel } from '../../config/sections/isis.js';
import type { Address, Family, Prefix } from '../../net/address.js';
import { MAX_PATH_METRIC, type Node, type Reach } from './graph.js';
import { PREFIX_ATTRIBUTE, PREFIX_SUB_TLV } from './packet/code-points.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import type { Tlv } from './packet/tlv.js';
import { mergeNextHops, type NextHop, type Tree, type Vertex } from '../link-state/spf.js';
import { each, type Steps } from '../link-state/steps.js';

export interface UnicastRoute {
  readonly prefix: Prefix;
  readonly metric: number;
  readonly level: IsisLevel;
  /** Redistributed into IS-IS from another protocol. */
  readonly external: boolean;
  readonly nextHops: readonly NextHop[];
}

export interface Origin<R extends Reach> {
  readonly vertex: Vertex;
  readonly reach: R;
}

/** The equally good advertisements of one prefix. */
export interface Best<R extends Reach = Reach> {
  readonly preference: number;
  readonly metric: number;
  readonly origins: [Origin<R>, ...Origin<R>[]];
}

/** Lower is better, whatever the metric (RFC 7775 §3.4). */
const PREFERENCE = { level1: 1, level2: 2, leakedDown: 3 } as const;

type Rank = Pick<Best, 'preference' | 'metric'>;

/** Negative if `rank` is the better one, or has no rival. */
export function compareRanks(rank: Rank, rival: Rank | undefined): number {
  return rival ? rank.preference - rival.preference || rank.metric - rival.metric : -1;
}

/** By prefix. */
export function* selectBest<R extends Reach>(
  vertices: Tree,
  reachesOf: (node: Node) => readonly R[],
  counts?: (reach: R) => boolean,
): Steps<Map<string, Best<R>>> {
  const selected = new Map<string, Best<R>>();
  yield* each(vertices, (vertex) => {
    for (const reach of reachesOf(vertex.node)) {
      if (counts && !counts(reach)) continue;
      const inLevel1 = reach.entry.down ? PREFERENCE.leakedDown : PREFERENCE.level1;
      const preference = vertex.level === 2 ? PREFERENCE.level2 : inLevel1;
      const metric = Math.min(vertex.distance + reach.entry.metric, MAX_PATH_METRIC);
      const offer: Best<R> = { preference, metric, origins: [{ vertex, reach }] };
      const best = selected.get(reach.key);
      const order = compareRanks(offer, best);
      if (order < 0) selected.set(reach.key, offer);
      else if (order === 0) best?.origins.push(offer.origins[0]);
    }
  });
  return selected;
}

function nextHopsOf(vertices: readonly Vertex[]): readonly NextHop[] {
  return vertices.reduce<readonly NextHop[]>((hops, { nextHops }) => mergeNextHops(hops, nextHops), []);
}

export function unicastRoute({ metric, origins }: Best): UnicastRoute {
  const { vertex, reach } = origins[0];
  const nextHops =
    origins.length === 1 ? vertex.nextHops : nextHopsOf(origins.map((origin) => origin.vertex));
  return {
    prefix: reach.entry.prefix,
    metric,
    level: vertex.level,
    external: reach.entry.external,
    nextHops,
  };
}

/** Towards the nearest routers that lead out of the area (ISO 10589 §7.2.9.1). */
export function defaultRoute(level1: Tree, family: Family): UnicastRoute | undefined {
  const exits = level1.filter(({ node }) => node.attached && !node.overload);
  const metric = exits[0]?.distance;
  if (metric === undefined) return undefined;
  const nextHops = nextHopsOf(exits.filter(({ distance }) => distance === metric));
  return {
    prefix: { address: family === 4 ? '0.0.0.0' : '::', length: 0 },
    metric,
    level: 1,
    external: false,
    nextHops,
  };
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

export interface LeakPolicy {
  readonly intoLevel1: 'bier' | 'all' | 'none';
  readonly bierAddresses: ReadonlySet<Address>;
}

/** What a level 1-2 router advertises into each level of the other's routes (RFC 5302 §2). */
export function* leakedPrefixes(
  selected: ReadonlyMap<string, Best>,
  { intoLevel1, bierAddresses }: LeakPolicy,
): Steps<Record<IsisLevel, PrefixEntry[]>> {
  const leaked: Record<IsisLevel, PrefixEntry[]> = { 1: [], 2: [] };
  // In a fixed order, so that the same routes make the same LSPs.
  for (const key of [...selected.keys()].sort()) {
    yield;
    const best = selected.get(key);
    if (!best) continue;
    const { preference, metric, origins } = best;
    const { vertex, reach } = origins.find((origin) => hasBierInfo(origin.reach.entry)) ?? origins[0];
    const down = preference === PREFERENCE.level2;
    const isForBier = hasBierInfo(reach.entry) || bierAddresses.has(reach.entry.prefix.address);
    const mayGoDown = intoLevel1 === 'all' || (intoLevel1 === 'bier' && isForBier);
    if (preference === PREFERENCE.leakedDown || (down && !mayGoDown)) continue;
    for (const origin of origins.filter((other) => other.vertex === vertex)) {
      const { entry } = origin.reach;
      leaked[down ? 1 : 2].push({ ...entry, metric, down, subTlvs: leakedSubTlvs(entry) });
    }
  }
  return leaked;
}
