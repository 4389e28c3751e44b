import { LargeMap, type ReadonlyLargeMap } from '../util/large-map.js';
import { sameList } from '../util/lists.js';
import { rankPaths } from './best-path.js';
import { type Destination, nextHopOf } from './client.js';
import type { BgpFamily } from './families.js';
import type { NextHop, NextHops } from './next-hops.js';
import type { Candidate, RibPath, PathSource } from './path.js';

export interface Entry extends Destination {
  candidates: readonly Candidate[];
  paths: readonly Candidate[];
}

/** `before` holds the paths that the entry had. */
export type TableListener = (entry: Entry, before: readonly Candidate[]) => void;

const NONE: readonly Candidate[] = [];

function isUsable({ accepted, nextHop }: Candidate): boolean {
  return accepted && (!nextHop || nextHop.cost !== undefined);
}

export function pathFrom({ candidates }: Entry, source: PathSource): Candidate | undefined {
  return candidates.find((candidate) => candidate.source === source);
}

function count({ source, accepted, epoch }: Candidate, change: number): void {
  source.received += change;
  if (accepted) source.accepted += change;
  if (epoch < source.epoch) source.stale += change;
}

/** Every path of one family: the Adj-RIBs-In and the Loc-RIB of RFC 4271 §3.2 in one. */
export class LocRib {
  readonly listeners = new Set<TableListener>();
  private readonly byKey = new LargeMap<string, Entry>();

  constructor(
    readonly family: BgpFamily,
    private readonly nextHops: NextHops,
  ) {}

  get entries(): ReadonlyLargeMap<string, Entry> {
    return this.byKey;
  }

  /** Replaces the source's earlier path to this destination. `key` is the `nlriKey`. */
  put(key: string, path: RibPath): void {
    const { source, epoch, nlri, peer, received, accepted, attributes, internal } = path;
    let entry = this.byKey.get(key);
    if (!entry) this.byKey.set(key, (entry = { key, nlri, candidates: NONE, paths: NONE }));
    const address = peer && nextHopOf(path);
    const nextHop = address ? this.nextHops.hold(address) : undefined;
    const candidate = { source, epoch, nlri, peer, received, accepted, attributes, internal, nextHop };
    count(candidate, 1);
    const others = this.without(entry, source);
    this.select(entry, others.length === 0 ? [candidate] : others.concat([candidate]));
  }

  remove(source: PathSource, key: string): void {
    const entry = this.byKey.get(key);
    if (!entry || !pathFrom(entry, source)) return;
    if (entry.candidates.length === 1) this.byKey.delete(key);
    this.select(entry, this.without(entry, source));
  }

  /** Ranks again the paths that use these next hops, and yields after each destination. */
  *reconsider(changed: ReadonlySet<NextHop | undefined>): Generator<void> {
    for (const entry of this.byKey.values()) {
      if (entry.candidates.some(({ nextHop }) => changed.has(nextHop))) this.select(entry, entry.candidates);
      yield;
    }
  }

  private without(entry: Entry, source: PathSource): readonly Candidate[] {
    const { candidates } = entry;
    const old = pathFrom(entry, source);
    if (!old) return candidates;
    count(old, -1);
    if (old.nextHop) this.nextHops.release(old.nextHop);
    return candidates.length === 1 ? NONE : candidates.toSpliced(candidates.indexOf(old), 1);
  }

  private select(entry: Entry, candidates: readonly Candidate[]): void {
    const before = entry.paths;
    const paths = rankPaths(candidates.every(isUsable) ? candidates : candidates.filter(isUsable));
    entry.candidates = candidates;
    entry.paths = paths;
    if (sameList(paths, before)) return;
    for (const listener of this.listeners) listener(entry, before);
  }
}
