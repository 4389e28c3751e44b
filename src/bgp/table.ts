import { familyOf, formatPrefix, networkOf, type Address } from '../net/address.js';
import { rankPaths } from './best-path.js';
import type { Destination, Path } from './client.js';
import type { WireAttributes } from './codec/carried.js';
import { FAMILIES, type BgpFamily } from './families.js';
import type { NextHop, NextHops } from './next-hops.js';
import { nlriKey, type Nlri } from './nlri.js';

/** A session or a client. The tables keep its counts. */
export interface Source {
  received: number;
  accepted: number;
  readonly routeReflectorClient?: boolean;
}

export interface Offer extends Path {
  readonly source: Source;
  /** Each path has its own, for the label. */
  readonly nlri: Nlri;
  /** Before the import filter, so that a new filter needs nothing sent again. */
  readonly received: WireAttributes;
  readonly accepted: boolean;
  readonly attributes: WireAttributes;
  /** What internal peers get instead. */
  readonly internal?: WireAttributes;
}

export interface Candidate extends Offer {
  /** Absent on this router's own routes. */
  readonly nextHop: NextHop | undefined;
}

export interface Entry extends Destination {
  readonly key: string;
  candidates: readonly Candidate[];
  paths: readonly Candidate[];
}

export type TableListener = (entry: Entry, bestChanged: boolean) => void;

function isUsable({ accepted, nextHop }: Candidate): boolean {
  return accepted && (!nextHop || nextHop.cost !== undefined);
}

/** Every path of one family: the Adj-RIBs-In and the Loc-RIB of RFC 4271 §3.2 in one. */
export class Table {
  readonly listeners = new Set<TableListener>();
  private readonly byKey = new Map<string, Entry>();
  private readonly vpnRoutesByPrefix = new Map<string, Set<Entry>>();
  /** How many prefixes have each length. */
  private readonly lengths = new Uint32Array(129);

  constructor(
    readonly family: BgpFamily,
    private readonly nextHops: NextHops,
  ) {}

  get entries(): ReadonlyMap<string, Entry> {
    return this.byKey;
  }

  /** Replaces what its source offered before. */
  put(offer: Offer): void {
    const { source, nlri, peer, received, accepted, attributes, internal } = offer;
    const key = nlriKey(nlri);
    const entry = this.byKey.get(key) ?? this.index({ key, nlri, candidates: [], paths: [] }, true);
    const nextHop = peer && attributes.nextHop ? this.nextHops.hold(attributes.nextHop) : undefined;
    source.received++;
    if (accepted) source.accepted++;
    const candidate = { source, nlri, peer, received, accepted, attributes, internal, nextHop };
    this.select(entry, this.without(entry, source).concat([candidate]));
  }

  remove(source: Source, key: string): void {
    const entry = this.byKey.get(key);
    if (!entry?.candidates.some((candidate) => candidate.source === source)) return;
    if (entry.candidates.length === 1) this.index(entry, false);
    this.select(entry, this.without(entry, source));
  }

  /** The caller may replace or remove each as it goes. */
  *offeredBy(source: Source): Generator<readonly [key: string, candidate: Candidate]> {
    for (const { key, candidates } of this.byKey.values()) {
      if (source.received === 0) return;
      const candidate = candidates.find((other) => other.source === source);
      if (candidate) yield [key, candidate];
    }
  }

  reconsider(changed: ReadonlySet<NextHop | undefined>): void {
    for (const entry of this.byKey.values()) {
      if (entry.candidates.some(({ nextHop }) => changed.has(nextHop))) this.select(entry, entry.candidates);
    }
  }

  /** Longest first. */
  covering(address: Address): Entry[] {
    const { version, kind } = FAMILIES[this.family];
    if (familyOf(address) !== version) return [];
    const found: Entry[] = [];
    for (let length = 128; length >= 0; length--) {
      if (this.lengths[length] === 0) continue;
      const prefix = formatPrefix(networkOf({ address, length }));
      const entries = kind === 'vpn' ? this.vpnRoutesByPrefix.get(prefix) : [this.byKey.get(prefix)];
      for (const entry of entries ?? []) if (entry?.paths.length) found.push(entry);
    }
    return found;
  }

  private without({ candidates }: Entry, source: Source): readonly Candidate[] {
    const old = candidates.find((candidate) => candidate.source === source);
    if (!old) return candidates;
    source.received--;
    if (old.accepted) source.accepted--;
    if (old.nextHop) this.nextHops.release(old.nextHop);
    return candidates.filter((candidate) => candidate !== old);
  }

  private select(entry: Entry, candidates: readonly Candidate[]): void {
    const before = entry.paths;
    const paths = rankPaths(candidates.every(isUsable) ? candidates : candidates.filter(isUsable));
    entry.candidates = candidates;
    entry.paths = paths;
    if (paths.length === before.length && paths.every((path, index) => path === before[index])) return;
    for (const listener of this.listeners) listener(entry, paths[0] !== before[0]);
  }

  private index(entry: Entry, present: boolean): Entry {
    const { key, nlri } = entry;
    if (present) this.byKey.set(key, entry);
    else this.byKey.delete(key);
    if (!('prefix' in nlri)) return entry;
    this.lengths[nlri.prefix.length] = (this.lengths[nlri.prefix.length] ?? 0) + (present ? 1 : -1);
    if (nlri.type !== 'vpn') return entry;
    const prefix = formatPrefix(nlri.prefix);
    const siblings = this.vpnRoutesByPrefix.get(prefix) ?? new Set();
    if (present) this.vpnRoutesByPrefix.set(prefix, siblings.add(entry));
    else if (siblings.delete(entry) && siblings.size === 0) this.vpnRoutesByPrefix.delete(prefix);
    return entry;
  }
}
