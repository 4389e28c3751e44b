import { isDeepStrictEqual } from 'node:util';
import type { IsisKey } from '../../config/sections/isis.js';
import { Alarm } from '../../util/alarm.js';
import { RateLimit } from '../../util/rate-limit.js';
import type { Context } from './context.js';
import { compareLsps, isPurge, ZERO_AGE_LIFETIME } from './lsdb.js';
import { type NodeDescription, packFragments, type Packing } from './fragments.js';
import { authenticationSize } from './packet/authentication.js';
import { lspId, nodeId, type LspId, type NodeId } from './packet/ids.js';
import { HEADER_SIZE, type LspSummary } from './packet/pdu.js';
import type { Tlv } from './packet/tlv.js';
import type { UpdateProcess } from './update.js';

const MAX_SEQUENCE = 0xffffffff;
const REFRESH = { share: 0.75, leastMs: 15_000, aheadMs: 64_000 };
/** A burst of changes goes out at once; lasting churn is damped (RFC 8401 §5.4). */
const RUNS = { perSecond: 5, burst: 20 };

/** A change to any of these makes a new version of an LSP. */
interface Draft {
  readonly flags: number;
  readonly tlvs: readonly Tlv[];
  readonly lifetime: number;
  readonly key: IsisKey | undefined;
}

export interface OwnNodes {
  readonly nodes: ReadonlyMap<NodeId, NodeDescription>;
  readonly maxLspSize: number;
}

/** Each hop takes a second off an LSP's lifetime, so a short one is refreshed well ahead of its end. */
function refreshInterval(lifetime: number): number {
  return Math.min(REFRESH.share * lifetime, Math.max(REFRESH.leastMs, lifetime - REFRESH.aheadMs));
}

/** Originates one level's own LSPs, refreshes them, and keeps their sequence numbers ahead of the network's. */
export class Originator {
  /** Whether a change still has to be put into LSPs. */
  isPending = false;
  private readonly issued = new Map<LspId, { readonly draft: Draft; readonly refreshAt: number }>();
  /** By LSP, a sequence number seen in the network, which the next version must exceed. */
  private readonly toExceed = new Map<LspId, number>();
  private readonly silentUntil = new Map<LspId, number>();
  private packings = new Map<NodeId, Packing>();
  private readonly alarm: Alarm;
  private readonly runs: RateLimit;
  /** More than restarts can explain point to a duplicate system id. */
  private readonly supersessions: RateLimit;

  constructor(
    private readonly context: Context,
    private readonly update: UpdateProcess,
    private readonly describe: () => OwnNodes,
  ) {
    this.alarm = new Alarm(context.clock, () => this.run());
    this.runs = new RateLimit(context.clock, RUNS.perSecond, RUNS.burst);
    this.supersessions = new RateLimit(context.clock, 0.1, 10);
  }

  schedule(): void {
    this.isPending = true;
    if (this.alarm.deadline <= this.context.clock.now()) return;
    this.alarm.ringWithin(this.runs.take() ? 0 : 1000 / RUNS.perSecond);
  }

  /** ISO 10589 §7.3.16.1: after a restart the network still holds this router's earlier LSPs. */
  supersedes(received: LspSummary): boolean {
    const issued = this.issued.get(received.id);
    const comparison = compareLsps(received, this.update.lsdb.get(received.id)?.lsp);
    if (!issued || comparison === 'older') return false;
    // An old copy can equal the new one in all but its lifetime.
    const lastsUntilRefresh = this.context.clock.now() + 1000 * received.lifetime >= issued.refreshAt;
    if (comparison === 'same' && lastsUntilRefresh) return false;
    this.context.count('isis-own-lsp-superseded');
    this.toExceed.set(received.id, Math.max(received.sequence, this.toExceed.get(received.id) ?? 0));
    this.schedule();
    return true;
  }

  /** Ends a graceful restart: originates the LSPs, and purges the earlier ones that are no longer needed. */
  resume(): void {
    if (!this.update.keepsOwnLsps) return;
    this.update.keepsOwnLsps = false;
    this.run();
    const { systemId } = this.context.settings;
    const [first, last] = [lspId(nodeId(systemId), 0), lspId(nodeId(systemId, 0xff), 0xff)];
    for (const { lsp } of this.update.lsdb.between(first, last)) {
      if (!this.issued.has(lsp.id) && !isPurge(lsp)) this.withdraw(lsp.id);
    }
  }

  stop(): void {
    this.alarm.cancel();
  }

  private run(): void {
    if (this.update.keepsOwnLsps) return;
    this.isPending = false;
    const now = this.context.clock.now();
    if (this.toExceed.size > 0 && !this.supersessions.take()) {
      const fields = { systemId: this.context.settings.systemId };
      this.context.warn(
        fields,
        "this router's LSPs keep being replaced; another router may have its system id",
      );
    }
    const drafts = this.draft();
    for (const [id, until] of this.silentUntil) {
      if (until > now) drafts.delete(id);
      else this.silentUntil.delete(id);
    }
    for (const [id, draft] of drafts) {
      const last = this.issued.get(id);
      const isCurrent = last && last.refreshAt > now && isDeepStrictEqual(last.draft, draft);
      if (!isCurrent || this.toExceed.has(id)) this.issue(id, draft);
    }
    for (const id of this.issued.keys()) if (!drafts.has(id)) this.withdraw(id);
    this.toExceed.clear();
    for (const { refreshAt } of this.issued.values()) this.alarm.ringBy(refreshAt);
    for (const until of this.silentUntil.values()) this.alarm.ringBy(until);
  }

  private draft(): Map<LspId, Draft> {
    const { nodes, maxLspSize } = this.describe();
    const keys = this.context.settings.keys[this.update.level];
    const lifetime = Math.floor(this.context.settings.lspLifetime / 1000);
    const room = maxLspSize - HEADER_SIZE.lsp - authenticationSize(keys);
    const drafts = new Map<LspId, Draft>();
    const packings = new Map<NodeId, Packing>();
    for (const [id, node] of nodes) {
      const packing = packFragments(node, room, this.packings.get(id));
      packings.set(id, packing);
      for (const [number, tlvs] of packing.fragments) {
        drafts.set(lspId(id, number), { flags: node.flags, tlvs, lifetime, key: keys[0] });
      }
      const leftOut = node.entries.size - packing.places.size;
      if (leftOut === 0) continue;
      this.context.count('isis-lsp-space-full');
      this.context.warn({ leftOut }, 'some prefixes do not fit in 256 LSP fragments and are not advertised');
    }
    this.packings = packings;
    return drafts;
  }

  private lastSequence(id: LspId): number {
    return Math.max(this.update.lsdb.get(id)?.lsp.sequence ?? 0, this.toExceed.get(id) ?? 0);
  }

  private issue(id: LspId, draft: Draft): void {
    const { clock, settings } = this.context;
    const sequence = this.lastSequence(id) + 1;
    if (sequence > MAX_SEQUENCE) {
      // Numbering starts again once every copy has aged out (§7.3.16.1).
      this.context.warn(
        { lsp: id },
        'an LSP has run out of sequence numbers and is withdrawn for its lifetime',
      );
      this.silentUntil.set(id, clock.now() + settings.lspLifetime + ZERO_AGE_LIFETIME);
      return this.withdraw(id);
    }
    const refreshAt = clock.now() + this.context.jitter(refreshInterval(settings.lspLifetime));
    this.issued.set(id, { draft, refreshAt });
    this.update.issue({ id, sequence, lifetime: draft.lifetime, flags: draft.flags, tlvs: draft.tlvs });
  }

  private withdraw(id: LspId): void {
    this.issued.delete(id);
    this.update.purge({ id, sequence: this.lastSequence(id) });
  }
}
