// The Adj-RIB-Out of one family of one session. It queues destinations, never messages: a slow peer gets
// only the latest state of each, so the queue is bounded by the table however much that changes.
import type { FilterRule } from '../config/sections/bgp-filter.js';
import { Alarm } from '../util/alarm.js';
import { LargeMap } from '../util/large-map.js';
import { startSlice } from '../util/slices.js';
import { announcement, packUpdates, withdrawal, type UpdateTemplate } from './codec/encode-update.js';
import { encodeNlri } from './codec/nlri.js';
import type { Core } from './core.js';
import type { Counter } from './counters.js';
import {
  cameFrom,
  exportedAttributes,
  exportedNextHop,
  exportRule,
  linkLocalNextHop,
  type ExportTarget,
} from './export-policy.js';
import { RuleCache } from './filter.js';
import type { Entry, LocRib } from './loc-rib.js';
import type { Candidate } from './path.js';

/** The most routes in one write. */
const BATCH = 2048;
/** More than the longest NLRI, a Leaf A-D route with IPv6 throughout. */
const MIN_ROOM = 80;
/** A review that takes longer goes on with a copy of the rest of the table. */
const LIVE_REVIEW_MS = 5000;
const NO_ROUTES = Buffer.alloc(0);

interface Prepared {
  readonly template: UpdateTemplate;
  /** Equal for routes that can share a message. */
  readonly signature: string;
}

const WITHHELD = {
  'bgp-no-next-hop': 'route withheld: the neighbour takes no next hop of that family',
  'bgp-outside-bier-domain': 'route with a BIER tunnel withheld: the neighbour lacks bier-domain',
  'bgp-route-too-large': 'route withheld: its attributes do not fit in a message',
} satisfies Partial<Record<Counter, string>>;
type Withheld = keyof typeof WITHHELD;

/** Encoded routes, by the signature of their message. */
type Batch = Map<string, { readonly template: UpdateTemplate; readonly nlris: Buffer[] }>;

function addTo(batch: Batch, { template, signature }: Prepared, nlri: Buffer): void {
  if (!batch.get(signature)?.nlris.push(nlri)) batch.set(signature, { template, nlris: [nlri] });
}

export class AdjRibOut {
  private readonly pending = new Map<string, Entry>();
  /** The signature, and the label if there is one, that the peer has for each route. */
  private readonly sent = new LargeMap<string, string>();
  /** The part of the Loc-RIB that the current review has not reached. */
  private unreviewed: IterableIterator<Entry, undefined> | undefined;
  private readonly slowReview: Alarm;
  /** The current review answers a ROUTE-REFRESH, so unchanged routes are sent too. */
  private isResending = false;
  private prepared = new RuleCache<Prepared | Withheld>();
  private needsEndOfRib = true;
  private needsRefresh = false;
  private readonly withdrawals: Prepared;

  constructor(
    private readonly core: Core,
    private readonly table: LocRib,
    private readonly to: ExportTarget,
    private readonly wake: () => void,
  ) {
    this.withdrawals = { template: withdrawal(table.family), signature: '' };
    this.slowReview = new Alarm(core.clock, () => this.copyUnreviewed());
    table.listeners.add(this.changed);
    this.review();
  }

  get advertised(): number {
    return this.sent.size;
  }

  get isEmpty(): boolean {
    return this.pending.size === 0 && !this.unreviewed && !this.needsEndOfRib && !this.needsRefresh;
  }

  /** Walks the Loc-RIB, and sends whatever a new export policy has changed. */
  review(): void {
    this.prepared = new RuleCache();
    this.unreviewed = this.table.entries.values();
    this.slowReview.restart(LIVE_REVIEW_MS);
    this.wake();
  }

  /**
   * Answers a ROUTE-REFRESH (RFC 2918). One read may hold thousands of them, and they share one walk of the Loc-RIB.
   */
  resend(): void {
    this.needsRefresh = true;
    this.wake();
  }

  close(): void {
    this.table.listeners.delete(this.changed);
    this.slowReview.cancel();
  }

  /** The messages for the next batch of routes. */
  take(): Buffer[] {
    if (this.needsRefresh && !this.isResending) {
      this.needsRefresh = false;
      this.isResending = true;
      this.review();
    }
    const batch: Batch = new Map();
    const isOver = startSlice(this.core.clock);
    const changes = this.pending.values();
    for (let count = 1; count <= BATCH; count++) {
      // Changes and the review take turns, so that neither holds up the other.
      const change = changes.next().value;
      if (change) this.pending.delete(change.key);
      if (change) this.advertise(change, batch);
      if ((!this.reviewNext(batch) && !change) || isOver()) break;
    }
    const messages = [...batch.values()].flatMap(({ template, nlris }) => packUpdates(template, nlris));
    if (this.pending.size > 0 || this.unreviewed || !this.needsEndOfRib) return messages;
    this.needsEndOfRib = false;
    return [...messages, this.withdrawals.template.fill(NO_ROUTES)];
  }

  private readonly changed = (entry: Entry, before: readonly Candidate[]): void => {
    const best = this.choose(entry.paths);
    if (best === this.choose(before)) return;
    if ((!best || cameFrom(best, this.to)) && !this.sent.has(entry.key)) {
      this.pending.delete(entry.key);
    } else {
      this.pending.set(entry.key, entry);
      this.wake();
    }
  };

  /**
   * The path to advertise: the best, or this router's own C-multicast join if the best may not be passed on. A
   * standby join has a low LOCAL_PREF (RFC 9026 §4.1) and loses to another leaf's join. Without this rule the root
   * would be left with no join when that leaf withdrew.
   */
  private choose(paths: readonly Candidate[]): Candidate | undefined {
    const best = paths[0];
    if (paths.length < 2 || !best?.peer || best.source.routeReflectorClient) return best;
    if (best.nlri.type !== 'source-tree-join' && best.nlri.type !== 'shared-tree-join') return best;
    const own = paths.find(({ peer }) => !peer);
    return own && !exportRule(this.table.family, best, this.to) ? own : best;
  }

  /**
   * A paused Map iterator keeps alive every hash table that the Map outgrows meanwhile, so a slow review takes a
   * copy.
   */
  private copyUnreviewed(): void {
    this.unreviewed &&= Array.from(this.unreviewed).values();
  }

  /** Reviews one destination. Returns false at the end of the Loc-RIB. */
  private reviewNext(batch: Batch): boolean {
    const next = this.unreviewed?.next().value;
    if (!next) {
      this.unreviewed = undefined;
      this.isResending = false;
      return false;
    }
    // The copy may hold an entry that has been deleted, or replaced by a new entry with the same key.
    const entry = next.candidates.length > 0 ? next : (this.table.entries.get(next.key) ?? next);
    if (this.isResending && this.sent.has(entry.key)) this.sent.set(entry.key, '');
    this.pending.delete(entry.key);
    this.advertise(entry, batch);
    return true;
  }

  /** Adds what brings the peer up to date on a destination, if anything. */
  private advertise({ key, nlri, paths }: Entry, batch: Batch): void {
    const { family } = this.table;
    const best = this.choose(paths);
    const prepared = best && this.prepare(key, best);
    if (!best || !prepared) {
      if (this.sent.delete(key)) addTo(batch, this.withdrawals, encodeNlri(nlri, family, true));
      return;
    }
    const state = best.nlri.type === 'vpn' ? `${best.nlri.label} ${prepared.signature}` : prepared.signature;
    if (this.sent.get(key) === state) return;
    this.sent.set(key, state);
    addTo(batch, prepared, encodeNlri(best.nlri, family, false));
  }

  private prepare(key: string, path: Candidate): Prepared | undefined {
    const rule = exportRule(this.table.family, path, this.to);
    if (!rule) return undefined;
    const encode = (): Prepared | Withheld => this.encode(path, rule);
    // Attribute 41 is rewritten with the route's own prefix in it, so routes that share it come out different.
    const result = path.attributes.bier ? encode() : this.prepared.get(rule, path.attributes, encode);
    if (typeof result !== 'string') return result;
    this.core.warn(result, { neighbor: this.to.peer.address, route: key }, WITHHELD[result]);
    return undefined;
  }

  private encode(path: Candidate, rule: FilterRule): Prepared | Withheld {
    const { core, to } = this;
    const { family } = this.table;
    if (path.attributes.pmsiTunnel?.bier && !to.neighbor.bierDomain) return 'bgp-outside-bier-domain'; // RFC 8556 §2
    const nextHop = exportedNextHop(family, path, to);
    if (nextHop === undefined) return 'bgp-no-next-hop';
    const template = announcement(
      family,
      nextHop,
      exportedAttributes(core, path, to, rule),
      to.open.fourByteAs,
      linkLocalNextHop(family, nextHop, to),
    );
    if (template.room < MIN_ROOM) return 'bgp-route-too-large';
    return { template, signature: template.fill(NO_ROUTES).toString('latin1', 16) };
  }
}
