// The Adj-RIB-Out of one family of one session. It queues destinations, never messages: a slow peer gets
// only the latest state of each, so the queue is bounded by the table however much that changes.
import type { FilterRule } from '../config/sections/bgp-filter.js';
import { announcement, packUpdates, withdrawal, type UpdateTemplate } from './codec/encode-update.js';
import { encodeNlri } from './codec/nlri.js';
import type { Core } from './core.js';
import type { Counter } from './counters.js';
import { exportedAttributes, exportedNextHop, exportRule, type Audience } from './export-policy.js';
import { RuleCache } from './filter.js';
import type { Candidate, Entry, Table } from './table.js';

/** Routes per turn of the event loop. */
const BATCH = 2048;
/** More than the longest NLRI, a Leaf A-D route with IPv6 throughout. */
const MIN_ROOM = 80;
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

export class Outbox {
  private readonly pending = new Map<string, Entry>();
  /** The signature, and the label if there is one, that the peer has for each route. */
  private readonly sent = new Map<string, string>();
  private owesEndOfRib = true;
  private owesEverything = false;
  private readonly withdrawals: Prepared;

  constructor(
    private readonly core: Core,
    private readonly table: Table,
    private readonly to: Audience,
    private readonly wake: () => void,
  ) {
    this.withdrawals = { template: withdrawal(table.family), signature: '' };
    table.listeners.add(this.changed);
    this.review();
  }

  get advertised(): number {
    return this.sent.size;
  }

  get isEmpty(): boolean {
    return this.pending.size === 0 && !this.owesEndOfRib && !this.owesEverything;
  }

  /** Sends what a new policy changes. */
  review(): void {
    for (const entry of this.table.entries.values()) this.changed(entry, true);
    this.wake();
  }

  /** RFC 2918. One read may hold thousands of requests, and they must not each walk the table. */
  resend(): void {
    this.owesEverything = true;
    this.wake();
  }

  close(): void {
    this.table.listeners.delete(this.changed);
  }

  /** The messages for the next batch of routes. */
  take(): Buffer[] {
    if (this.owesEverything) {
      this.owesEverything = false;
      for (const key of this.sent.keys()) this.sent.set(key, '');
      this.review();
    }
    const groups = new Map<string, { template: UpdateTemplate; nlris: Buffer[] }>();
    const add = ({ template, signature }: Prepared, nlri: Buffer): void => {
      const group = groups.get(signature) ?? { template, nlris: [] };
      groups.set(signature, group);
      group.nlris.push(nlri);
    };
    const cache = new RuleCache<Prepared | Withheld>();
    let budget = BATCH;
    for (const [key, entry] of this.pending) {
      if (budget-- === 0) break;
      this.pending.delete(key);
      const [best] = entry.paths;
      const prepared = best && this.prepare(key, best, cache);
      if (!best || !prepared) {
        if (this.sent.delete(key)) add(this.withdrawals, encodeNlri(entry.nlri, this.table.family, true));
        continue;
      }
      const state =
        best.nlri.type === 'vpn' ? `${best.nlri.label} ${prepared.signature}` : prepared.signature;
      if (this.sent.get(key) === state) continue;
      this.sent.set(key, state);
      add(prepared, encodeNlri(best.nlri, this.table.family, false));
    }
    const messages = [...groups.values()].flatMap(({ template, nlris }) => packUpdates(template, nlris));
    if (this.pending.size > 0 || !this.owesEndOfRib) return messages;
    this.owesEndOfRib = false;
    return [...messages, this.withdrawals.template.fill(NO_ROUTES)];
  }

  private readonly changed = (entry: Entry, bestChanged: boolean): void => {
    if (!bestChanged) return;
    const [best] = entry.paths;
    if ((!best || best.peer === this.to.peer) && !this.sent.has(entry.key)) {
      this.pending.delete(entry.key);
    } else {
      this.pending.set(entry.key, entry);
      this.wake();
    }
  };

  private prepare(key: string, path: Candidate, cache: RuleCache<Prepared | Withheld>): Prepared | undefined {
    const rule = exportRule(this.table.family, path, this.to);
    // Attribute 41 is rewritten with the route's own prefix in it, so routes that share it come out different.
    const shared = path.attributes.bier ? { ...path.attributes } : path.attributes;
    const result = rule && cache.get(rule, shared, () => this.encode(path, rule));
    if (typeof result !== 'string') return result;
    this.core.complain(result, { neighbor: this.to.peer.address, route: key }, WITHHELD[result]);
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
    );
    if (template.room < MIN_ROOM) return 'bgp-route-too-large';
    return { template, signature: template.fill(NO_ROUTES).toString('latin1', 16) };
  }
}
