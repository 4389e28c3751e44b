import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { type LspId, type NodeId, nodeOf } from './packet/ids.js';
import { decodeLspContent, type LspContent } from './packet/lsp-content.js';
import type { Lsp, LspSummary } from './packet/pdu.js';

/** How long a purge is kept (ISO 10589 §7.3.21). */
export const ZERO_AGE_LIFETIME = 60_000;
/** Each hop takes a second off. An LSP is kept at least this long, so that it lasts until its refresh (RFC 7987). */
const LEAST_LIFETIME = 30_000;
/** Ageing reads the whole LSDB, so it runs no more often than this. */
const AGEING_STEP = 1000;

export interface StoredLsp {
  /** As received, with the remaining lifetime of that moment. */
  readonly lsp: Lsp;
  /** Flooded unchanged but for the lifetime, including unknown TLVs. */
  readonly bytes: Buffer;
  readonly content: LspContent;
  /** When the LSP is purged, or when a purge is deleted. */
  readonly expiresAt: number;
}

/** `confused`: the same sequence number on different contents (ISO 10589 §7.3.16.2). */
export type Comparison = 'newer' | 'same' | 'older' | 'confused';

export function isPurge(lsp: LspSummary): boolean {
  return lsp.lifetime === 0;
}

/** Compares a received LSP with the stored one (ISO 10589 §7.3.16). */
export function compareLsps(received: LspSummary, stored: LspSummary | undefined): Comparison {
  if (!stored) return 'newer';
  if (received.sequence !== stored.sequence) return received.sequence > stored.sequence ? 'newer' : 'older';
  if (isPurge(received) !== isPurge(stored)) return isPurge(received) ? 'newer' : 'older';
  return isPurge(received) || received.checksum === stored.checksum ? 'same' : 'confused';
}

/** The LSPs of one level, and their ageing. */
export class Lsdb {
  private readonly lsps = new Map<LspId, StoredLsp>();
  /** Each list is sorted. */
  private readonly idsByNode = new Map<NodeId, LspId[]>();
  /** Sorted only when a range is asked for, since a neighbour may send thousands of LSPs before that. */
  private ids: LspId[] = [];
  private isSorted = true;
  private readonly ageing: Alarm;

  /** `expired` must replace the LSP with a purge. */
  constructor(
    private readonly clock: Clock,
    private readonly expired: (lsp: Lsp) => void,
  ) {
    this.ageing = new Alarm(clock, () => this.age());
  }

  get size(): number {
    return this.lsps.size;
  }

  get(id: LspId): StoredLsp | undefined {
    return this.lsps.get(id);
  }

  store(lsp: Lsp, bytes: Buffer): StoredLsp {
    const lifetime = isPurge(lsp) ? ZERO_AGE_LIFETIME : Math.max(1000 * lsp.lifetime, LEAST_LIFETIME);
    const expiresAt = this.clock.now() + lifetime;
    const stored = { lsp, bytes, content: decodeLspContent(isPurge(lsp) ? [] : lsp.tlvs), expiresAt };
    if (!this.lsps.has(lsp.id)) this.addId(lsp.id);
    this.lsps.set(lsp.id, stored);
    this.ageing.ringBy(expiresAt);
    return stored;
  }

  /** In order, both ends included. */
  between(first: LspId, last: LspId): StoredLsp[] {
    if (!this.isSorted) this.ids.sort();
    this.isSorted = true;
    const end = this.positionOf(last) + (this.lsps.has(last) ? 1 : 0);
    return this.lookUp(this.ids.slice(this.positionOf(first), end));
  }

  /** The node's LSPs that are not purged, in order. */
  fragmentsOf(node: NodeId): StoredLsp[] {
    return this.lookUp(this.idsByNode.get(node) ?? []).filter(({ lsp }) => !isPurge(lsp));
  }

  /** With the lifetime that is left, rounded down so that every hop shortens it. */
  summaryOf({ lsp, expiresAt }: StoredLsp): LspSummary {
    const left = Math.max(1, Math.ceil((expiresAt - this.clock.now()) / 1000) - 1);
    return { id: lsp.id, sequence: lsp.sequence, checksum: lsp.checksum, lifetime: isPurge(lsp) ? 0 : left };
  }

  stop(): void {
    this.ageing.cancel();
  }

  private lookUp(ids: readonly LspId[]): StoredLsp[] {
    return ids.map((id) => this.lsps.get(id)).filter((stored) => stored !== undefined);
  }

  private addId(id: LspId): void {
    this.ids.push(id);
    this.isSorted = false;
    const node = nodeOf(id);
    this.idsByNode.set(node, this.idsByNode.get(node)?.concat(id).sort() ?? [id]);
  }

  /** The caller removes the id from `ids`. */
  private forget(id: LspId): void {
    this.lsps.delete(id);
    const node = nodeOf(id);
    const others = this.idsByNode.get(node)?.filter((each) => each !== id) ?? [];
    if (others.length > 0) this.idsByNode.set(node, others);
    else this.idsByNode.delete(node);
  }

  /** The index of the first id that is not below `id`. */
  private positionOf(id: LspId): number {
    let [low, high] = [0, this.ids.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.ids[middle] ?? id) < id) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  private age(): void {
    const now = this.clock.now();
    let next = Infinity;
    for (const { lsp, expiresAt } of this.lsps.values()) {
      if (expiresAt > now) next = Math.min(next, expiresAt);
      else if (isPurge(lsp)) this.forget(lsp.id);
      else this.expired(lsp);
    }
    if (this.ids.length > this.lsps.size) this.ids = this.ids.filter((id) => this.lsps.has(id));
    this.ageing.ringBy(Math.max(next, now + AGEING_STEP));
  }
}
